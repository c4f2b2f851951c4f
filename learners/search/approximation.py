"""Projected stochastic approximation: the loop that `spsa` and `pathwise` share."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpy.typing import NDArray

from jaxsim.core.errors import InputError
from jaxsim.core.pytree import static
from jaxsim.problem import Space, show
from learners.answer import Answer
from learners.job import Job
from learners.search import driver

Schedule = Literal["adaptive", "constant", "decreasing"]

ITERATIONS = 128  # on the default budget
PILOT_POINTS = 6  # at which a pilot estimates the gradient
_MOST_ITERATIONS = 512  # a budget for more goes into replications
_FIRST_MOVE = 0.25  # of an adaptive schedule, as a share of the range


class ApproximationState(NamedTuple):
    key: Array
    iteration: Array  # n, from 0
    point: Array  # θ, [dimension]; real even where decisions are integers
    average: Array  # [dimension] of the late iterates
    step_size: Array  # ε at the start; for an adaptive schedule, a share of the range
    perturbation: Array  # δ at the start, [dimension]
    optimizer: optax.OptState


def widths(space: Space) -> Array:
    """Return the range of each coordinate in the region, or 1 where it is fixed."""
    low, high = space.region
    return jnp.where(high > low, high - low, 1).astype(float)


class Approximation(driver.SearchLearner):
    """Projected gradient ascent, for which a subclass defines `ask` and `gradient`."""

    iterations: Any = ITERATIONS  # None: as many as a job's budget pays for
    average: Any = 0.25  # the share of the iterations, the last, whose mean is recommended
    schedule: Schedule = static(default="adaptive")

    def gradient(self, state: ApproximationState, scores: Array) -> Array:
        """Return the estimate of the score's gradient, [D], from what `tell` was given."""
        raise NotImplementedError

    def _gain(self, step_size: Array, iteration: Array) -> Array:
        """Return this iteration's ε. An adaptive one falls further in a longer search."""
        n, iterations = iteration.astype(float), jnp.asarray(self.iterations, float)
        if self.schedule != "adaptive":
            return step_size / (n + 1) if self.schedule == "decreasing" else step_size
        last = iterations**-2
        if self.space.discrete:  # much finer moves than the spacing would change nothing
            last = jnp.maximum(last, jnp.min(self.space.spacing / widths(self.space)) / 20)
        return step_size * jnp.minimum(last / step_size, 1) ** jnp.minimum(n / iterations, 1)

    def _optimizer(self, step_size: Array) -> optax.GradientTransformation:
        gain = optax.scale_by_schedule(lambda iteration: self._gain(step_size, iteration))
        if self.schedule != "adaptive":
            return gain
        in_ranges = optax.scale(widths(self.space))
        normalised = optax.scale_by_rms(0.85, eps=1e-30, bias_correction=True)
        return optax.chain(in_ranges, normalised, in_ranges, gain)

    def _feasible_part(self, state: ApproximationState, gradient: Array) -> Array:
        """Return the gradient without its push against a constraint.

        Scaled coordinate by coordinate, that push would hide the slope along the constraint.
        """
        steepest = jnp.max(abs(gradient) / widths(self.space))
        reach = self._gain(state.step_size, state.iteration) / jnp.maximum(steepest, 1e-30)
        trial = state.point + reach * gradient
        allowed = self.space.constrain(trial)
        return jnp.where(allowed == trial, gradient, (allowed - state.point) / reach)

    def init(
        self, key: Array, start: Array, step_size: Any = _FIRST_MOVE, perturbation: Any = 0.0
    ) -> ApproximationState:
        """Return the initial state.

        Args:
            key: a JAX random key.
            start: the first iterate θ, shape [D].
            step_size: the initial ε; under the adaptive schedule, a share of the range.
            perturbation: the initial δ, a number or shape [D]. `SPSA` needs it to be positive
                for a real coordinate, and `Pathwise` ignores it.
        """
        point, step_size = self.space.constrain(jnp.asarray(start)), jnp.asarray(step_size, float)
        perturbation = jnp.broadcast_to(jnp.asarray(perturbation, float), point.shape)
        optimizer = self._optimizer(step_size).init(point)
        return ApproximationState(
            key, jnp.int32(0), point, point, step_size, perturbation, optimizer
        )

    def tell(self, state: ApproximationState, decisions: Array, scores: Array) -> Any:
        """Take one projected gradient step, and return the new state.

        For `SPSA`, `scores` is [2 × pairs, replications]. For `Pathwise` it is the gradient of
        the score, [1, D].
        """
        gradient = self.gradient(state, scores)
        if self.schedule == "adaptive":
            gradient = self._feasible_part(state, gradient)
        with jax.numpy_dtype_promotion("standard"):  # optax raises a float to an integer power
            step, optimizer = self._optimizer(state.step_size).update(gradient, state.optimizer)
        point = self.space.constrain(state.point + step)  # θ ← Π(θ + ε·gradient)

        iteration = state.iteration + 1
        skipped = jnp.floor((1 - self.average) * jnp.asarray(self.iterations, float))
        averaged = iteration.astype(float) - skipped
        average = optax.incremental_update(point, state.average, 1 / jnp.maximum(averaged, 1))
        return state._replace(
            iteration=iteration, point=point, average=average, optimizer=optimizer
        )

    def recommend(self, state: ApproximationState) -> Array:
        """Return the allowed decision nearest to the mean of the last iterates, [D]."""
        return self.space.project(state.average)

    def done(self, state: ApproximationState) -> Array:
        """Return whether all the `iterations` have been made."""
        return state.iteration >= self.iterations

    def settle_budget(self, job: Job, pilot: int, each: int) -> None:
        """Fix the budget for `pilot` estimates and the iterations, at `each` replications."""
        job.settle_budget((pilot + (self.iterations or ITERATIONS)) * each, (pilot + 1) * each)

    def within(self, job: Job, each: int) -> Self:
        """Return this learner with no more iterations than the rest of the budget pays for."""
        return self.replace(iterations=min(job.left // each, self.iterations or job.left))


def sample_size(job: Job, replications: int | None, batch: int) -> int:
    """Return the replications per decision: fewer on a small budget, more on a large one."""
    usual = driver.sample_size(job, replications, batch, iterations=ITERATIONS // 2)
    if replications or job.budget is None:
        return usual
    return max(usual, job.left // (batch * _MOST_ITERATIONS))


def starts(job: Job, start: Any) -> NDArray[Any]:
    """Return the user's start, the problem's, or else random ones, [runs, dimension]."""
    space, start = job.problem.space, job.problem.start if start is None else start
    if start is None:
        return np.asarray(driver.random_decisions(job, 1), float)[:, 0]
    points = np.atleast_2d(np.array(start, float))
    if points.shape[1] != space.dimension:
        raise InputError(
            f"start: [{show(points)}] has {points.size} values: "
            f"give {space.dimension} ({space.name})"
        )
    return np.resize(points, (len(job.runs), space.dimension))


def settle_schedule(schedule: Schedule | None, step_size: float | None) -> tuple[Schedule, int]:
    """Return the schedule to use, and how many gradients `step_sizes` will estimate for it."""
    if schedule == "adaptive" and step_size is not None:
        raise InputError(
            "step_size: the adaptive schedule sets its own; leave it out, "
            'or give schedule "constant" or "decreasing"'
        )
    schedule = schedule or ("adaptive" if step_size is None else "constant")
    return schedule, PILOT_POINTS if schedule != "adaptive" and step_size is None else 0


def step_sizes(
    job: Job, schedule: Schedule, step_size: float | None, gradient: Callable[[Any], Any]
) -> NDArray[Any]:
    """Return each run's initial ε, from a pilot's estimate of the curvature if need be."""
    if schedule == "adaptive" or step_size is not None:
        return np.full(len(job.runs), step_size or _FIRST_MOVE)
    points = np.asarray(driver.random_decisions(job, PILOT_POINTS), float).swapaxes(0, 1)
    slopes = np.array([gradient(point) for point in points], float)
    spread = points.var(0).sum(-1) ** 0.5
    # Where the objective is nearly linear, the size of the gradient limits the step.
    change = np.maximum(slopes.var(0).sum(-1), (slopes**2).mean(0).sum(-1) / 16) ** 0.5
    newton = spread / np.where(change > 0, change, 1)
    return newton * (2 if schedule == "decreasing" else 0.25)


def approximate(
    job: Job, learner: Approximation, scorer: driver.Scorer, start: NDArray[Any], *gains: Any
) -> list[Answer]:
    """Run every run of `job` from its start, with its gains, for the learner's iterations."""
    states = driver.start(learner, job.keys(), start, *gains)
    first = np.asarray(_recommend(learner, states))
    job.record(first)
    _, best = driver.drive(job, learner, states, scorer)
    answers = []
    for answer, given, used in zip(job.answers(best), start, first, strict=True):
        moved = f"The start [{show(given)}] is not allowed, so it became [{show(used)}]."
        answers.append(
            answer._replace(
                notes=() if learner.space.contains(given) else (moved,),
                details={"start": used.tolist(), "iterations": learner.iterations},
            )
        )
    return answers


@jax.jit
def _recommend(learner: Approximation, states: ApproximationState) -> Array:
    return jax.vmap(learner.recommend)(states)
