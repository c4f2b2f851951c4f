"""SMART: average-reward Q-learning for semi-Markov problems (Mahadevan et al., 1997)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.pytree import static
from jaxsim.core.spec import Count, Fraction
from jaxsim.core.summation import Total
from jaxsim.problem import with_table
from learners.answer import Answer
from learners.control import training
from learners.control.interface import ControlLearner, best_allowed, choose
from learners.control.tables import with_row
from learners.job import Job


def search_then_converge(start: Array, epoch: Array, delay: Array) -> Array:
    """Darken and Moody's schedule, θ₀/(1 + n²/(θ_τ + n))."""
    n = epoch.astype(float)
    return start / (1 + n * (n / (delay + n)))


def delay_for(epochs: int, fall: float = 10) -> float:
    """The θ_τ at which a rate falls to about 1/`fall` of its start over `epochs`."""
    return epochs**2 / (fall - 1)


def explore(
    values: list[Array], allowed: Array, rate: Array, uniform: Array
) -> tuple[Array, Array]:
    """Choose a random allowed action with probability `rate`, and otherwise the best.

    Returns:
        The action, and whether the step is greedy. A random step is not, even where it happens
        to pick the best action.
    """
    best, _ = best_allowed(values, allowed)
    anything = choose([allowed[a].astype(float) for a in range(len(values))], uniform / rate)
    greedy = uniform >= rate
    return jnp.where(greedy, best, anything), greedy


class RewardRate(NamedTuple):
    """ρ, from the reward and the time of greedy steps."""

    value: Array
    reward: Total
    time: Total

    @classmethod
    def zero(cls) -> "RewardRate":
        return cls(jnp.zeros(()), Total.zero(), Total.zero())

    def faded(self, factor: Array) -> "RewardRate":
        """The same ratio, with less weight against what is still to come."""
        return self._replace(
            reward=Total(*(factor * part for part in self.reward)),
            time=Total(*(factor * part for part in self.time)),
        )

    def after(self, reward: Array, duration: Array, relaxation: Array | None) -> "RewardRate":
        earned, elapsed = self.reward.plus(reward), self.time.plus(duration)
        ratio = jnp.where(elapsed.value > 0, earned.value / elapsed.value, 0)
        if relaxation is not None:
            ratio = self.value + relaxation * (ratio - self.value)
        return RewardRate(ratio, earned, elapsed)


class SMARTState(NamedTuple):
    values: Array  # [states × actions] Q
    rate: RewardRate
    epoch: Array  # n
    last: Array  # the place in `values` of the last state and action
    greedy: Array  # whether that action was chosen as the best, and not at random


class SMART(ControlLearner):
    states: int = static()
    actions: int = static()
    step_size: Any = 0.01  # α₀
    exploration: Any = 0.1  # p₀
    delay: Any = 1e11  # θ_τ of both
    relaxation: Any = None  # the first step of ρ towards its ratio, in relaxed SMART

    def init(self, key: Array) -> SMARTState:
        values, zero = jnp.zeros(self.states * self.actions), jnp.int32(0)
        return SMARTState(values, RewardRate.zero(), zero, zero, jnp.array(False))

    def _row(self, state: SMARTState, observation: Array) -> list[Array]:
        return [state.values[observation * self.actions + a] for a in range(self.actions)]

    def act(
        self, state: SMARTState, observation: Array, allowed: Array, uniform: Array
    ) -> tuple[SMARTState, Array]:
        rate = search_then_converge(self.exploration, state.epoch, self.delay)
        action, greedy = explore(self._row(state, observation), allowed, rate, uniform)
        return state._replace(last=observation * self.actions + action, greedy=greedy), action

    def update(
        self, state: SMARTState, reward: Array, duration: Array, observation: Array, allowed: Array
    ) -> SMARTState:
        decay = search_then_converge(jnp.ones(()), state.epoch, self.delay)
        _, best = best_allowed(self._row(state, observation), allowed)
        value = state.values[state.last]
        error = reward - state.rate.value * duration + best - value
        values = with_row(state.values, state.last, value + self.step_size * decay * error)
        earned, elapsed = (jnp.where(state.greedy, amount, 0) for amount in (reward, duration))
        relaxation = None if self.relaxation is None else self.relaxation * decay
        rate = state.rate.after(earned, elapsed, relaxation)
        return state._replace(values=values, rate=rate, epoch=state.epoch + 1)

    def recommend(self, state: SMARTState) -> Array:
        """An action that was never tried in a state has no value to go by, and is not chosen."""
        values = state.values.reshape(self.states, self.actions)
        return jnp.where(values == 0, -jnp.inf, values).argmax(1).astype(jnp.int32)


def _run(
    job: Job,
    runs: int | None,
    step_size: float | None,
    exploration: float | None,
    relaxation: float | None,
    simplify: bool,
) -> list[Answer]:
    plan = training.plan(job, runs, usual_runs=48, usual_epochs=2_000_000)
    states, actions = training.table_size(job)
    learner = SMART(
        states=states,
        actions=actions,
        step_size=step_size or np.resize([0.01, 0.003, 0.03, 0.1], plan.runs),
        exploration=exploration or np.resize([0.1, 0.03, 0.3], plan.runs),
        delay=delay_for(plan.epochs),
        relaxation=relaxation,
    )
    return training.train_and_select(job, learner, plan, with_table(job.problem), simplify)


def run(
    job: Job,
    *,
    runs: Count | None = None,
    step_size: Fraction | None = None,
    exploration: Fraction | None = None,
    simplify: bool = True,
) -> list[Answer]:
    """SMART: average-reward Q-learning in a table.

    Args:
        runs: trained side by side, of which the best is selected. By default 48.
        step_size: α at the start. By default the runs spread from 0.003 to 0.1.
        exploration: the chance of a random action at the start. By default the runs spread from
            0.03 to 0.3. Both rates fall tenfold over the budget.
        simplify: as for mcat.
    """
    return _run(job, runs, step_size, exploration, None, simplify)


def run_relaxed(
    job: Job,
    *,
    runs: Count | None = None,
    step_size: Fraction | None = None,
    exploration: Fraction | None = None,
    relaxation: Fraction = 0.001,
    simplify: bool = True,
) -> list[Answer]:
    """SMART whose reward rate follows its ratio by a small step of its own.

    Args:
        relaxation: that step, at the start. The other settings are those of smart.
    """
    return _run(job, runs, step_size, exploration, relaxation, simplify)
