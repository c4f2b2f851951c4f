"""Multistage sampling: value a state by sampling actions there and valuing each next state.

The tree is walked depth first, one loop per period, so only the present node's path is held.
"""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.core.generator import fold_in
from jaxsim.core.pytree import Pytree, static
from jaxsim.problem import DecisionProcess
from jaxsim.random.stream import Stream

Estimator = Literal["best", "weighted"]
Noise = Literal["shared", "independent"]


class Tally(NamedTuple):
    """Sampled values of actions, which are the last axis."""

    counts: Array  # N_a
    means: Array  # Q

    @classmethod
    def empty(cls, *shape: int) -> "Tally":
        return cls(jnp.zeros(shape, jnp.int32), jnp.zeros(shape))

    def plus(self, counts: Array, means: Array) -> "Tally":
        share = counts.astype(float) / jnp.maximum(self.counts + counts, 1).astype(float)
        return Tally(self.counts + counts, self.means + share * (means - self.means))


def upper_confidence(node: Tally, sampled: Array, exploration: Array) -> Array:
    """Return the index of AMS, Q + √(2 ln n / N_a), which is infinite for an untried action."""
    bonus = jnp.sqrt(2 * jnp.log(sampled.astype(float)) / node.counts.astype(float))
    return jnp.where(node.counts == 0, jnp.inf, node.means + exploration * bonus)


class Tree(Pytree):
    process: DecisionProcess
    discount: Any
    samples: Any  # N, at each node
    exploration: Any  # None: the standard deviation of a node's samples so far
    adaptive: bool = static()  # AMS; NMS takes the actions in turn
    periods: int = static()
    estimator: Estimator = static()
    noise: Noise = static()

    def _choose(self, node: Tally, sampled: Array, squares: Array, allowed: Array) -> Array:
        spread = jnp.sqrt(squares / jnp.maximum(sampled - 1, 1).astype(float))
        exploration = spread if self.exploration is None else self.exploration
        index = -node.counts.astype(float)
        if self.adaptive:
            index = upper_confidence(node, sampled, exploration)
        return jnp.where(allowed, index, -jnp.inf).argmax().astype(jnp.int32)

    def _value(self, period: int, state: Any, key: Array, seen: Tally) -> tuple[Array, Tally]:
        process = self.process
        if period == self.periods:
            return jnp.zeros(()), seen

        def sample(sampled: Array, carry: Any) -> tuple[Tally, Array, Array, Tally]:
            node, mean, squares, seen = carry
            action = self._choose(node, sampled, squares, process.allowed(state))
            number = node.counts[action] if self.noise == "shared" else sampled
            stream = Stream(fold_in(key, number))
            following, transition = process.step(state, action, process.noise(stream))
            later, seen = self._value(period + 1, following, stream.key(), seen)
            value = transition.reward + self.discount * later
            node = node.plus(jax.nn.one_hot(action, process.actions, dtype=jnp.int32), value)
            moved = mean + (value - mean) / (sampled + 1).astype(float)  # Welford's recurrence
            return node, moved, squares + (value - mean) * (value - moved), seen

        start = (Tally.empty(process.actions), jnp.zeros(()), jnp.zeros(()), seen)
        node, mean, _, seen = lax.fori_loop(jnp.int32(0), self.samples, sample, start)
        place = period, process.cell(state) if process.table_shape else 0
        pooled = Tally(seen.counts[place], seen.means[place]).plus(*node)
        seen = jax.tree.map(lambda table, row: table.at[place].set(row), seen, pooled)
        if self.estimator == "best":
            return jnp.where(node.counts > 0, node.means, -jnp.inf).max(), seen
        return mean, seen

    @partial(jax.jit, static_argnames=("count", "cells"))
    def grow(self, key: Array, count: int, cells: int) -> tuple[Array, Tally]:
        """Return independent trees' values, and their samples [trees, periods, cells, actions]."""

        def one(index: Array) -> tuple[Array, Tally]:
            stream = Stream(fold_in(key, index))
            seen = Tally.empty(self.periods, cells, self.process.actions)
            return self._value(0, self.process.init(stream), stream.key(), seen)

        return jax.vmap(one)(jnp.arange(count))
