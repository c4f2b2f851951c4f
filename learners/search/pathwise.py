"""Stochastic approximation on the simulator's own derivative: perturbation analysis."""

from jax import Array

from jaxsim.core.spec import Count, Positive, Probability, Real
from learners.answer import Answer
from learners.job import Job
from learners.search import approximation, driver
from learners.search.approximation import Approximation, ApproximationState, Schedule


class Pathwise(Approximation):
    """Asks for one decision, and is told the gradient of its score, [1, dimension]."""

    def ask(self, state: ApproximationState) -> tuple[ApproximationState, Array]:
        return state, state.point[None]

    def gradient(self, state: ApproximationState, scores: Array) -> Array:
        return scores[0]

    def run_on(
        self,
        job: Job,
        *,
        start: tuple[Real, ...] | Real | None = None,
        step_size: Positive | None = None,
        replications: Count | None = None,
    ) -> list[Answer]:
        """Run within the job's budget. The settings are those of `run`."""
        points = approximation.starts(job, start)
        schedule, pilot = approximation.settle_schedule(self.schedule, step_size)
        count = approximation.sample_size(job, replications, 1)
        self.settle_budget(job, pilot, count)
        steps = approximation.step_sizes(
            job, schedule, step_size, lambda point: job.gradient(point[:, None], count)[:, 0]
        )
        slopes = driver.always(lambda decisions: job.gradient(decisions, count))
        return approximation.approximate(job, self.within(job, count), slopes, points, steps)


def run(
    job: Job,
    *,
    start: tuple[Real, ...] | Real | None = None,
    schedule: Schedule | None = None,
    step_size: Positive | None = None,
    replications: Count | None = None,
    average: Probability = 0.25,
) -> list[Answer]:
    """Projected gradient steps, with the gradient found by differentiating the simulator.

    Args:
        start: moved to the nearest allowed decision. By default the problem's, or else random.
        schedule: "adaptive", "constant" or "decreasing", as for spsa.
        step_size: ε of a constant or decreasing schedule. By default from a pilot batch.
        replications: behind each gradient, on fresh noise.
        average: the share of the iterates, the last, whose mean is recommended.
    """
    space, (schedule, _) = job.problem.space, approximation.settle_schedule(schedule, step_size)
    learner = Pathwise(space=space, iterations=None, average=average, schedule=schedule)
    return learner.run_on(job, start=start, step_size=step_size, replications=replications)
