"""The act/update interface, and the arithmetic that its learners share."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.pytree import Pytree
from jaxsim.problem import DecisionProcess, Problem, with_table

DIVERGED = (
    "training has diverged (a value or a weight is huge, infinite or NaN): lower step_size, and "
    "check that the process gives finite rewards and durations"
)


class ControlLearner(Pytree):
    """Fields are hyperparameters; what changes is in the state. Rewards are maximised.

    At each decision epoch call `act`, take the action, and call `update` at the next epoch.
    """

    def init(self, key: Array) -> Any:
        raise NotImplementedError

    def act(
        self, state: Any, observation: Array, allowed: Array, uniform: Array
    ) -> tuple[Any, Array]:
        """Choose among the `allowed` actions ([actions] booleans), by a number from (0, 1)."""
        raise NotImplementedError

    def update(
        self, state: Any, reward: Array, duration: Array, observation: Array, allowed: Array
    ) -> Any:
        """Learn from what the last action brought, and the state that it led to."""
        raise NotImplementedError

    def recommend(self, state: Any) -> Array:
        """The policy learned so far: an action for each state, or a network's weights."""
        raise NotImplementedError

    def family(self, problem: Problem) -> Problem:
        """The problem whose decisions `recommend` gives: by default that of tables of actions."""
        return with_table(problem)

    def faults(self, state: Any) -> dict[str, Array]:
        """Messages, each with a flag that says whether training must stop with it."""
        finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(state)]
        return {DIVERGED: ~jnp.stack(finite).all()}

    def shown(self) -> Any:
        """Which copies of the system the learning curve counts, where there are several."""
        return True

    def observe(self, process: DecisionProcess, state: Any) -> Array:
        """The observation that this learner takes: by default the number of the state."""
        return process.cell(state)


def choose(weights: list[Array], uniform: Array) -> Array:
    """An action with probability in proportion to its weight; never one of weight 0.

    Actions are listed, here and in the learners, because a short array axis does not vectorise.
    """
    action, left = jnp.int32(0), uniform * sum(weights)
    for candidate, weight in enumerate(weights):
        action = jnp.where((left >= 0) & (weight > 0), candidate, action)
        left -= weight
    return action


def best_allowed(values: list[Array], allowed: Array) -> tuple[Array, Array]:
    """The first allowed action of greatest value, and that value."""
    action, best = jnp.int32(0), jnp.where(allowed[0], values[0], -jnp.inf)
    for candidate, value in enumerate(values[1:], 1):
        better = allowed[candidate] & (value > best)
        action, best = jnp.where(better, candidate, action), jnp.where(better, value, best)
    return action, best
