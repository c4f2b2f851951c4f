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
    """The optional base class of a control learner, which learns inside a decision process.

    At each decision epoch call `act`, take the action, and call `update` at the next epoch. That
    can be in your own loop or scan, or inside another simulator; `optimize` and `compare` take a
    subclass or an instance too. The learner is a pytree of hyperparameters, with pure methods
    that pass a state along. Rewards are maximised.

    Examples:
        >>> class FirstAllowed(learners.ControlLearner):
        ...     states: int = jaxsim.static()
        ...     def init(self, key):
        ...         return jnp.zeros(self.states, int)
        ...     def act(self, state, observation, allowed, uniform):
        ...         return state.at[observation].set(allowed.argmax()), allowed.argmax()
        ...     def update(self, state, reward, duration, observation, allowed):
        ...         return state
        ...     def recommend(self, state):
        ...         return state
        >>> learner, allowed = FirstAllowed(states=3), jnp.array([False, True])
        >>> state, action = learner.act(learner.init(jax.random.key(0)), 2, allowed, 0.5)
        >>> learner.recommend(state).tolist()
        [0, 0, 1]
    """

    def init(self, key: Array) -> Any:
        """Return the learner's initial state, from a JAX random key."""
        raise NotImplementedError

    def act(
        self, state: Any, observation: Array, allowed: Array, uniform: Array
    ) -> tuple[Any, Array]:
        """Return the learner's new state and the action that it chooses.

        Args:
            state: the learner's state.
            observation: what `observe` gives; by default the index of the process's state.
            allowed: a flag per action, shape [actions].
            uniform: a random number from (0, 1).
        """
        raise NotImplementedError

    def update(
        self, state: Any, reward: Array, duration: Array, observation: Array, allowed: Array
    ) -> Any:
        """Return the learner's state after it learns from the last action's transition.

        Args:
            state: the learner's state, as `act` returned it.
            reward: the reward earned since that action.
            duration: the time that has passed since that action.
            observation: that of the process's new state.
            allowed: a flag per action in the new state, shape [actions].
        """
        raise NotImplementedError

    def recommend(self, state: Any) -> Array:
        """Return the policy learned so far: an action per state, or a network's weights."""
        raise NotImplementedError

    def family(self, problem: Problem) -> Problem:
        """Return the problem whose decisions `recommend` gives; by default, tables of actions."""
        return with_table(problem)

    def faults(self, state: Any) -> dict[str, Array]:
        """Return error messages, each with a flag that says whether training must stop."""
        finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(state)]
        return {DIVERGED: ~jnp.stack(finite).all()}

    def shown(self) -> Any:
        """Return which copies of the system the learning curve counts; by default all."""
        return True

    def observe(self, process: DecisionProcess, state: Any) -> Array:
        """Return this learner's observation of a process's state; by default its index."""
        return process.cell(state)


def choose(weights: list[Array], uniform: Array) -> Array:
    """Draw an action with probability in proportion to its weight; never one of weight 0.

    Actions are listed, here and in the learners, because a short array axis does not vectorise.
    """
    action, left = jnp.int32(0), uniform * sum(weights)
    for candidate, weight in enumerate(weights):
        action = jnp.where((left >= 0) & (weight > 0), candidate, action)
        left -= weight
    return action


def best_allowed(values: list[Array], allowed: Array) -> tuple[Array, Array]:
    """Return the first allowed action of greatest value, and that value."""
    action, best = jnp.int32(0), jnp.where(allowed[0], values[0], -jnp.inf)
    for candidate, value in enumerate(values[1:], 1):
        better = allowed[candidate] & (value > best)
        action, best = jnp.where(better, candidate, action), jnp.where(better, value, best)
    return action, best
