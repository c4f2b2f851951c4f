"""The ask/tell interface, and the loop that runs it for every run of a job at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsim.core.pytree import Pytree
from jaxsim.problem import Space
from learners.job import Job

_PATIENCE = 200  # iterations in a row that ask for nothing new
_REPEATS = 2  # budgets' worth of known decisions that may ride along in simulated batches


class SearchLearner(Pytree):
    """An ask/tell learner. Fields are hyperparameters; what changes is in the state.

    Scores are maximised. `optimize` and `compare` set `space`, and `vmap` the methods over runs.
    """

    space: Space = None  # type: ignore[assignment]

    def init(self, key: Array, *pilot: Any, **named: Any) -> Any:
        """The first state, from a key and whatever a pilot batch has found."""
        raise NotImplementedError

    def ask(self, state: Any) -> tuple[Any, Array]:
        """The next decisions to simulate, [batch, dimension]."""
        raise NotImplementedError

    def tell(self, state: Any, decisions: Array, scores: Array) -> Any:
        """Learn from their scores, [batch, replications], on noise that they share."""
        raise NotImplementedError

    def recommend(self, state: Any) -> Array:
        raise NotImplementedError

    def done(self, state: Any) -> Array:
        """Whether the learner's own stopping rule is met."""
        return jnp.array(False)


Scorer = Callable[[NDArray[Any], NDArray[np.bool_]], tuple[NDArray[Any], NDArray[np.bool_]]]
"""(decisions, which runs go on) → (scores, which of those could pay for them)."""


@jax.jit
def start(learner: SearchLearner, keys: Array, *pilot: Any) -> Any:
    """The initial state of every run."""
    return jax.vmap(learner.init)(keys, *pilot)


@jax.jit
def _ask(learner: SearchLearner, states: Any) -> tuple[Any, Array]:
    return jax.vmap(learner.ask)(states)


@jax.jit
def _tell(
    learner: SearchLearner, states: Any, decisions: Array, scores: Array, active: Array
) -> Any:
    def tell(state: Any, decisions: Array, scores: Array, active: Array) -> Any:
        told = learner.tell(state, decisions, scores)
        state = jax.tree.map(lambda new, old: jnp.where(active, new, old), told, state)
        return state, learner.recommend(state), learner.done(state)

    return jax.vmap(tell)(states, decisions, scores, active)


def drive(
    job: Job, learner: SearchLearner, states: Any, scorer: Scorer
) -> tuple[Any, NDArray[Any]]:
    """Ask and tell until every run stops or cannot pay. Returns states and recommendations."""
    active = np.ones(len(job.runs), bool)
    while active.any():
        states, decisions = _ask(learner, states)
        scores, active = scorer(np.asarray(decisions), active)
        states, best, done = _tell(learner, states, decisions, scores, active)
        job.record(best)
        active &= ~np.asarray(done)
    return states, np.asarray(best)


def simulating(job: Job, replications: int, streams: Array | None = None) -> Scorer:
    """Score every decision that is asked for, on fresh noise or on the given streams."""

    def scorer(decisions: NDArray[Any], active: NDArray[np.bool_]) -> Any:
        batch = decisions.shape[1]
        if job.left < batch * replications:
            return np.zeros((*decisions.shape[:2], replications)), np.zeros_like(active)
        return job.score(decisions, replications, streams, batch * active), active

    return scorer


def always(score: Callable[[NDArray[Any]], NDArray[Any]]) -> Scorer:
    """Score every batch, for a learner that stops by itself before the budget ends."""
    return lambda decisions, active: (score(decisions), active)


def remembering(job: Job, replications: int, streams: Array) -> Scorer:
    """Score on the same streams throughout, and charge only for decisions not seen before.

    A batch with one new decision takes as long as a full one, so a run that has come to ask for
    little else than what it knows is stopped.
    """
    memos: list[dict[bytes, NDArray[Any]]] = [{} for _ in job.runs]
    idle, repeated = np.zeros((2, len(job.runs)), int)

    def scorer(decisions: NDArray[Any], active: NDArray[np.bool_]) -> Any:
        asked = [
            [decision.tobytes() for decision in batch] if goes_on else []
            for batch, goes_on in zip(decisions, active, strict=True)
        ]
        unseen = [
            {name: place for place, name in enumerate(names) if name not in memo}
            for names, memo in zip(asked, memos, strict=True)
        ]
        new = np.array([len(places) for places in unseen])
        idle[:] = np.where(new > 0, 0, idle + 1)
        spent = np.array([run.spent for run in job.runs])
        active = active & (spent + new * replications <= job.budget) & (idle < _PATIENCE)
        repeated[:] += np.where(new > 0, decisions.shape[1] - new, 0) * replications
        active &= repeated <= _REPEATS * (job.budget or 0)
        scores = np.zeros((*decisions.shape[:2], replications))
        if (new * active).any():
            batch = decisions.copy()
            for run, places in enumerate(unseen):
                batch[run, : new[run]] = decisions[run, [*places.values()]]
            scores = job.score(batch, replications, streams, new * active)
        for run in np.flatnonzero(active).tolist():
            memos[run].update(zip(unseen[run], scores[run].copy(), strict=False))
            scores[run] = [memos[run][name] for name in asked[run]]
        return scores, active

    return scorer


def sample_size(job: Job, replications: int | None, batch: int, iterations: int) -> int:
    """Replications of each candidate: as given, else the model's, cut to fit a small budget."""
    usual = job.effort.per_candidate
    if replications or job.budget is None:
        return replications or usual
    return max(1, min(usual, job.left // (batch * iterations)))


def batch_size(job: Job, batch: int | None, usual: int, iterations: int) -> int:
    """Candidates of one iteration: as given, else `usual`, halved to fit a small budget."""
    if not job.vectorised:  # a batch is no cheaper then, so it is cut before the replications
        iterations *= job.effort.per_candidate
    while batch is None and job.budget is not None and usual > max(1, job.left // iterations):
        usual //= 2
    return batch or usual


def random_decisions(job: Job, count: int) -> Array:
    """[runs, count, dimension], spread over the space."""
    return _random_decisions(job.problem.space, job.keys(), count)


@jax.jit(static_argnames="count")
def _random_decisions(space: Space, keys: Array, count: int) -> Array:
    return jax.vmap(lambda key: jax.vmap(space.sample)(jax.random.split(key, count)))(keys)
