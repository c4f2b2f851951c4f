"""A user's own semi-Markov decision problem, as matrices indexed [action][state][next state]."""

from functools import partial
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field, model_validator

from jaxsim.core.spec import Probability, Real
from jaxsim.models.tabular import transient
from jaxsim.models.tabular.exact import Matrices
from jaxsim.problem import (
    TABLE,
    Control,
    DecisionProcess,
    Effort,
    Exact,
    Model,
    Objective,
    Problem,
    SteadyState,
    Transition,
    controlled,
    integers,
    table_policy,
)
from jaxsim.random.stream import Stream

_MAX_ENTRIES = 1_000_000


class TabularProcess(DecisionProcess):
    edges: Any  # [actions, states, states] cumulative probabilities
    rewards: Any
    times: Any

    @property
    def actions(self) -> int:
        return len(self.edges)

    @property
    def table_shape(self) -> tuple[int]:
        return (self.edges.shape[1],)

    def init(self, stream: Stream) -> Array:
        return jnp.int32(0)

    def noise(self, stream: Stream) -> Array:
        return stream.uniform()

    def cell(self, state: Array) -> Array:
        return state

    def step(self, state: Array, action: Array, noise: Array) -> tuple[Array, Transition]:
        edges, rewards, times = map(jnp.asarray, (self.edges, self.rewards, self.times))
        low, high = jnp.int32(0), jnp.int32(edges.shape[1] - 1)
        for _ in range((edges.shape[1] - 1).bit_length()):  # bisect, without fetching the row
            middle = (low + high) >> 1
            beyond = noise > edges[action, state, middle]
            low, high = jnp.where(beyond, middle + 1, low), jnp.where(beyond, high, middle)
        return high, Transition(rewards[action, state, high], times[action, state, high])


class Tabular(Model):
    """The decision is an action for each state, counted from 0. The system starts in state 0."""

    model: Literal["tabular"] = "tabular"
    transitions: tuple[tuple[tuple[Probability, ...], ...], ...] = Field(min_length=1)
    rewards: tuple[tuple[tuple[Real, ...], ...], ...]
    times: tuple[tuple[tuple[Real, ...], ...], ...] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        actions, states = len(self.transitions), len(self.transitions[0])
        if not 0 < actions * states**2 <= _MAX_ENTRIES:
            raise ValueError(
                f"transitions: {actions} actions × {states} states² must be between 1 and "
                f"{_MAX_ENTRIES:,} entries; write a larger system as a DecisionProcess"
            )
        for key in ("transitions", "rewards", "times"):
            if (matrices := getattr(self, key)) is not None:
                _check_shape(key, matrices, actions, states)
        sums = np.sum(self.transitions, -1)
        for a, s in np.argwhere(abs(sums - 1) > 1e-6):
            raise ValueError(
                f"transitions[{a}][{s}]: the row of action {a} in state {s} sums to "
                f"{sums[a, s]:.7g}; make it sum to 1"
            )
        probabilities, _, times = self._matrices()
        for a, s, z in np.argwhere((times <= 0) & (probabilities > 0)):
            raise ValueError(
                f"times[{a}][{s}][{z}]: is {times[a, s, z]:g}, but that transition can happen; "
                "give it a positive duration"
            )
        return self

    def _matrices(self) -> Matrices:
        probabilities = np.array(self.transitions)
        times = np.ones_like(probabilities) if self.times is None else np.array(self.times)
        probabilities /= probabilities.sum(-1, keepdims=True)
        return Matrices(probabilities, np.array(self.rewards), times)

    def problem(self) -> Problem:
        matrices = self._matrices()
        probabilities, rewards, times = matrices
        actions, states, _ = probabilities.shape
        process = TabularProcess(edges=probabilities.cumsum(-1), rewards=rewards, times=times)
        exact = Exact(matrices.value, matrices.optimum, transient=partial(transient.bias, matrices))
        # The slowest state to leave sets the warm-up, with room for a walk through all states.
        leaving = 1 - probabilities.diagonal(axis1=1, axis2=2)
        warmup = min(1e6, 200 + 5 * states**2 + 20 / leaving[leaving > 1e-9].min(initial=1))
        steps, pace = max(10_000, 5 * warmup), 1 / (probabilities * times).sum(-1).mean()
        rare = partial(transient.rare_transitions, matrices)
        return controlled(
            Control(
                process,
                exact_table=exact,
                tabulate=np.asarray,
                nearest=np.asarray,
                table_axes=("state",),
                action_names=tuple(f"action {a}" for a in range(actions)),
            ),
            table_policy,
            integers(TABLE.name, [0] * states, actions - 1, natural="both"),
            Objective("reward_rate", "max", "per unit time"),
            SteadyState(steps / pace, warmup / pace, pace, set_by="transitions", rare_events=rare),
            effort=Effort(step_nanoseconds=3 * states.bit_length()),
            exact=exact,
            family=TABLE,
        )


def _check_shape(key: str, matrices: Any, actions: int, states: int) -> None:
    if len(matrices) != actions:
        raise ValueError(f"{key}: has {len(matrices)} matrices; give {actions}, one an action")
    for a, matrix in enumerate(matrices):
        if len(matrix) != states:
            raise ValueError(f"{key}[{a}]: has {len(matrix)} rows; give {states}, one a state")
        for s, row in enumerate(matrix):
            if len(row) != states:
                raise ValueError(f"{key}[{a}][{s}]: has {len(row)} entries; give {states}")
