"""Stochastic approximation on the simulator's own derivative: perturbation analysis."""

from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsim.spec import Count, Positive, Probability, Real
from learners.job import Answer, Job
from learners.search import approximation
from learners.search.approximation import Approximation, ApproximationState, Schedule


class Pathwise(Approximation):
    """Asks for one decision, and is told the gradient of its score, [1, dimension]."""

    def ask(self, state: ApproximationState) -> tuple[ApproximationState, Array]:
        return state, state.point[None]

    def gradient(self, state: ApproximationState, scores: Array) -> Array:
        return scores[0]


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
        start: moved to the nearest allowed decision. By default a random one for each run.
        schedule: "adaptive", "constant" or "decreasing", as for spsa.
        step_size: ε of a constant or decreasing schedule. By default from a pilot batch.
        replications: behind each gradient, on fresh noise.
        average: the share of the iterates, the last, whose mean is recommended.
    """
    points = approximation.starts(job, start)
    schedule, pilot = approximation.settle_schedule(schedule, step_size)
    count = approximation.sample_size(job, replications, 1)
    job.settle_budget((pilot + approximation.ITERATIONS) * count, (pilot + 1) * count)

    def slopes(decisions: NDArray[Any], active: NDArray[np.bool_]) -> Any:
        return job.gradient(decisions, count), active

    steps = approximation.step_sizes(
        job, schedule, step_size, lambda point: job.gradient(point[:, None], count)[:, 0]
    )
    learner = Pathwise(
        space=job.problem.space, iterations=job.left // count, average=average, schedule=schedule
    )
    return approximation.approximate(job, learner, slopes, points, steps)
