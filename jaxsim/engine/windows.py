"""Simulations that run on from one call to the next, while their decisions change."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsim.core.errors import InputError
from jaxsim.core.generator import fold_in
from jaxsim.engine.batch import Engine
from jaxsim.engine.evaluator import raise_faults, samples_of
from jaxsim.engine.replication import Outcome, replicate
from jaxsim.engine.schedule import Length, schedule
from jaxsim.problem import Metrics, Simulator, Sums, Wrapper
from jaxsim.random.stream import Stream


class _Resumed(Wrapper):
    """Starts from `state` if there is one, and hands its last state back among the metrics."""

    state: Any

    def init(self, decision: Array, stream: Stream) -> Any:
        return self.inner.init(decision, stream) if self.state is None else self.state

    def metrics(self, decision: Array, state: Any, totals: Sums) -> Metrics:
        return {**self.inner.metrics(decision, state, totals), "last state": state}


@partial(jax.jit, static_argnames=("replications", "block", "objective"))
def _run_window(
    simulator: Simulator,
    decisions: Array,
    keys: Array,
    states: Any,
    length: Length,
    *,
    replications: int,
    block: int,
    objective: str,
) -> tuple[Outcome, Any]:
    def lane(decision: Array, key: Array, index: Array, state: Any) -> tuple[Outcome, Any]:
        resumed = _Resumed(inner=simulator, state=state)
        metrics, _, faults = replicate(resumed, decision, fold_in(key, index), None, length, block)
        return Outcome({objective: metrics[objective]}, {}, faults), metrics["last state"]

    candidate = jax.vmap(lane, (None, None, 0, 0))
    group = jax.vmap(candidate, (0, None, None, 0))
    return jax.vmap(group, (0, 0, None, 0))(decisions, keys, jnp.arange(replications), states)


class Windows:
    """Successive stretches of the same replications. Only the first has a warm-up."""

    def __init__(self, engine: Engine, duration: float, replications: int) -> None:
        if not engine.problem.resumable:
            raise InputError(
                "window: this model cannot change its decision in the middle of a run; leave "
                "window out, and give a duration for shorter replications"
            )
        self._engine, self._duration, self._replications = engine, duration, replications
        self._states: Any = None

    def _schedule(self, decisions: NDArray[Any]) -> Any:
        warmup = self._engine.warmup if self._states is None else 0.0
        return schedule(self._engine.problem, decisions, self._duration, warmup)

    def steps(self, decisions: NDArray[Any]) -> int:
        """The steps that each replication takes in the next window."""
        return self._schedule(decisions).steps

    def sample(self, decisions: NDArray[Any], keys: Array) -> NDArray[Any]:
        """Sample as `Engine.sample` does, continuing each replication from the last call."""
        problem = self._engine.problem
        block, length, _ = self._schedule(decisions)
        outcome, self._states = _run_window(
            problem.runnable,
            np.asarray(decisions, problem.space.dtype),
            keys,
            self._states,
            length,
            replications=self._replications,
            block=block,
            objective=problem.objective.name,
        )
        outcome = jax.device_get(outcome)
        raise_faults(outcome, decisions)
        return samples_of(outcome.metrics[problem.objective.name])
