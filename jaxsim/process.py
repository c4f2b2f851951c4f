"""The second interface: a decision process, and the step from it to a problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import NDArray

from jaxsim.problem import (
    Exact,
    Horizon,
    Metrics,
    Objective,
    Problem,
    Ratio,
    Simulator,
    SteadyState,
    Sums,
)
from jaxsim.pytree import Pytree, static
from jaxsim.space import Space, integers
from jaxsim.stream import Stream


class Transition(NamedTuple):
    reward: Array  # larger is better; a cost is a negative reward
    duration: Array
    sums: Mapping[str, Any] = {}  # further amounts, for `DecisionProcess.metrics`


class DecisionProcess(Pytree):
    """A simulator that takes an action at each step. Actions are numbered from 0."""

    @property
    def actions(self) -> int:
        raise NotImplementedError

    def init(self, stream: Stream) -> Any:
        raise NotImplementedError

    def noise(self, stream: Stream) -> Any:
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

    def init(self, decision: Array, stream: Stream) -> Any:
        weight = None if self.discount is None else jnp.ones(())
        return self.process.init(stream), weight, tuple(decision) if self.unpack else None

    def noise(self, stream: Stream) -> Any:
        return self.process.noise(stream)

    def step(self, decision: Array, state: Any, noise: Any) -> tuple[Any, Sums]:
        inner, weight, unpacked = state
        action = self.policy(self.process, unpacked or decision, inner)
        inner, (reward, duration, sums) = self.process.step(inner, action, noise)
        if weight is not None:
            reward, weight = reward * weight, weight * self.discount
        return (inner, weight, unpacked), {**sums, "reward": reward, "time": duration}

    def metrics(self, decision: Array, state: Any, totals: Sums) -> Metrics:
        value = self.sign * totals["reward"]
        objective = Ratio(value, totals["time"]) if self.discount is None else value
        return {self.objective: objective, **self.process.metrics(totals)}

    def time_in(self, denominator: float) -> float:
        return denominator


@dataclass(frozen=True)
class Control:
    """What learners of a decision process need beyond the problem."""

    process: DecisionProcess
    discount: float = 1.0
    exact_table: Exact | None = None  # exact values of tables of actions
    tabulate: Callable[[NDArray[Any]], NDArray[Any]] | None = None  # a decision as such a table
    nearest: Callable[[NDArray[Any]], NDArray[Any]] | None = None  # and the way back, if not exact
    families: Mapping[str, Callable[[NDArray[Any]], Problem]] = field(default_factory=dict)
    """The `Problem.families` of every problem on this process."""
    table_axes: tuple[str, ...] = ()  # what the table's axes count
    action_names: tuple[str, ...] = ()


def controlled(
    control: Control | DecisionProcess,
    policy: Policy,
    space: Space,
    objective: Objective,
    length: SteadyState | Horizon,
    *,
    unpack: bool = False,
    **options: Any,
) -> Problem:
    """The problem of tuning a policy family on a process; `options` go to `Problem`.

    The objective is the reward per unit time in a steady state, and the discounted total over
    a horizon. With direction "min" it is reported as a cost. With `unpack`, the policy gets a
    short decision as a tuple of scalars, which vectorises where indexing an array does not.
    """
    if isinstance(control, DecisionProcess):
        control = Control(control)
    simulator = Controlled(
        process=control.process,
        policy=policy if isinstance(policy, Partial) else Partial(policy),
        discount=control.discount if isinstance(length, Horizon) else None,
        objective=objective.name,
        sign=objective.sign,
        unpack=unpack,
    )
    options.setdefault("families", control.families)
    return Problem(simulator, space, objective, length, control=control, **options)


def with_policy(
    problem: Problem, policy: Policy, space: Space, exact: Exact | None = None
) -> Problem:
    """The same process, on the same noise, under another policy family."""
    assert problem.control is not None
    other = controlled(problem.control, policy, space, problem.objective, problem.length)
    return replace(other, replications=problem.replications, budget=problem.budget, exact=exact)


def table_policy(process: DecisionProcess, table: Array, state: Any) -> Array:
    """Look the action up; where the table's action is not allowed, take the first that is."""
    action, allowed = table[process.cell(state)], process.allowed(state)
    return jnp.where(allowed[action], action, allowed.argmax().astype(action.dtype))


def has_table(problem: Problem) -> bool:
    return problem.control is not None and problem.control.process.table_shape is not None


def with_table(problem: Problem) -> Problem:
    """The same process under any table of actions."""
    assert problem.control is not None
    process = problem.control.process
    space = integers("actions", np.zeros(np.prod(process.table_shape or ())), process.actions - 1)
    return with_policy(
        problem, table_policy, space.replace(movable=()), problem.control.exact_table
    )
