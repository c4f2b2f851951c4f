"""The second interface: a decision process, which a policy turns into a simulator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsim.core.pytree import Pytree, static
from jaxsim.problem.simulator import Metrics, Ratio, Simulator, Sums
from jaxsim.problem.solver import Exact


class Transition(NamedTuple):
    reward: Array  # larger is better; a cost is a negative reward
    duration: Array
    sums: Mapping[str, Any] = {}  # further amounts, for `DecisionProcess.metrics`


class DecisionProcess(Pytree):
    """A simulator that takes an action at each step. Actions are numbered from 0."""

    @property
    def actions(self) -> int:
        raise NotImplementedError

    def init(self, stream: Any) -> Any:
        raise NotImplementedError

    def noise(self, stream: Any) -> Any:
        """The randomness of one step, whatever the state and the action."""
        raise NotImplementedError

    def step(self, state: Any, action: Array, noise: Any) -> tuple[Any, Transition]:
        raise NotImplementedError

    def allowed(self, state: Any) -> Array:
        """Which actions may be taken, [actions]. `step` is never given another."""
        return jnp.ones(self.actions, bool)

    @property
    def table_shape(self) -> tuple[int, ...] | None:
        """The shape of a table with a cell for each observable state, if there is one."""
        return None

    def cell(self, state: Any) -> Array:
        """The state's position in the flattened table."""
        raise NotImplementedError

    def features(self, state: Any) -> Array:
        """What a network may see of the state, [features]. By default, the cell."""
        cells = int(np.prod(self.table_shape or ()))
        return (jnp.arange(cells) == self.cell(state)).astype(float)

    def metrics(self, totals: Sums) -> Metrics:
        """Results beside the objective, from the summed `Transition.sums`, `reward` and `time`."""
        return {}


Policy = Callable[[Any, Any, Any], Array]
"""A policy family: (process, decision, state) → an allowed action."""


class Controlled(Simulator):
    """A process under a policy family. The decision picks the member of the family."""

    process: DecisionProcess
    policy: Policy
    discount: Any  # None for a reward rate; else the factor a step, for a total reward
    objective: str = static()
    sign: int = static()
    unpack: bool = static()

    def init(self, decision: Array, stream: Any) -> Any:
        weight = None if self.discount is None else jnp.ones(())
        return self.process.init(stream), weight, tuple(decision) if self.unpack else None

    def noise(self, stream: Any) -> Any:
        return self.process.noise(stream)

    def step(self, decision: Array, state: Any, noise: Any) -> tuple[Any, Sums]:
        inner, weight, unpacked = state
        action = self.policy(self.process, unpacked or decision, inner)
        inner, (reward, duration, sums) = self.process.step(inner, action, noise)
        if weight is not None:
            reward, weight = jnp.astype(reward, float) * weight, weight * self.discount
        return (inner, weight, unpacked), {**sums, "reward": reward, "time": duration}

    def metrics(self, decision: Array, state: Any, totals: Sums) -> Metrics:
        value = self.sign * totals["reward"]
        objective = Ratio(value, totals["time"]) if self.discount is None else value
        return {self.objective: objective, **self.process.metrics(totals)}

    def mistakes(self, decision: Array, state: Any) -> dict[str, Array]:
        process, (inner, _, unpacked) = self.process, state
        action = jnp.astype(self.policy(process, unpacked or decision, inner), int)
        allowed = jnp.asarray(process.allowed(inner))
        taken = allowed & (jnp.arange(process.actions, dtype=int) == action)
        flags = {
            "no action is allowed: allow at least one in every state": ~allowed.any(),
            "the policy takes an action that is not allowed: choose from 0 to "
            f"{process.actions - 1}, where `allowed` is true": ~taken.any(),
        }
        if process.table_shape is not None:
            cell, cells = process.cell(inner), int(np.prod(process.table_shape))
            message = f"`cell` is outside the table: keep it from 0 to {cells - 1}"
            flags[message] = jnp.asarray((cell < 0) | (cell >= cells))
        return flags

    def time_in(self, denominator: float) -> float:
        return denominator


@dataclass(frozen=True)
class Control:
    """What learners of a decision process need beyond the problem."""

    process: DecisionProcess
    discount: float = 1.0  # per step, or per unit time under a horizon in time
    exact_table: Exact | None = None  # exact values of tables of actions
    tabulate: Callable[[NDArray[Any]], NDArray[Any]] | None = None  # a decision as such a table
    nearest: Callable[[NDArray[Any]], NDArray[Any]] | None = None  # and the way back, if not exact
    table_axes: tuple[str, ...] = ()  # what the table's axes count
    action_names: tuple[str, ...] = ()
