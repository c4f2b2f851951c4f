"""SMART with a network for each action in place of the table (Mahadevan et al., 1997)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxsim.process import DecisionProcess
from jaxsim.pytree import static
from jaxsim.spec import Count, Fraction, Positive
from learners.control import training
from learners.control.interface import ControlLearner, best_allowed
from learners.control.network import Networks, feature_count, with_network
from learners.control.smart import RewardRate, delay_for, explore, search_then_converge
from learners.job import Answer, Job


class NeuralSMARTState(NamedTuple):
    networks: Networks
    optimiser: Any
    rate: RewardRate
    epoch: Array
    features: Array  # [copies, features] of the last state
    action: Array  # [copies]
    greedy: Array  # [copies]


class NeuralSMART(ControlLearner):
    """With `copies`, arguments have that leading axis: one update learns from as many systems."""

    features: int = static()
    actions: int = static()
    hidden: int = static(default=16)
    copies: int | None = static(default=None)
    optimiser: optax.GradientTransformation = static(default=optax.scale_by_adam())
    step_size: Any = 0.003
    exploration: Any = 0.02
    delay: Any = 1e11  # θ_τ of both, in updates
    reward_scale: Any = 1.0  # the networks give values in this unit

    def observe(self, process: DecisionProcess, state: Any) -> Array:
        return process.features(state)

    def _batch(self, *arguments: Array) -> list[Array]:
        return [jnp.asarray(x) if self.copies else jnp.asarray(x)[None] for x in arguments]

    def init(self, key: Array) -> NeuralSMARTState:
        networks = Networks.random(key, self.features, self.actions, self.hidden)
        copies = self.copies or 1
        return NeuralSMARTState(
            networks,
            self.optimiser.init(networks),
            RewardRate.zero(),
            jnp.int32(0),
            jnp.zeros((copies, self.features)),
            jnp.zeros(copies, jnp.int32),
            jnp.zeros(copies, bool),
        )

    def act(
        self, state: NeuralSMARTState, observation: Array, allowed: Array, uniform: Array
    ) -> tuple[NeuralSMARTState, Array]:
        features, allowed, uniform = self._batch(observation, allowed, uniform)
        rate = search_then_converge(self.exploration, state.epoch, self.delay)
        values = jax.vmap(state.networks.values)(features)
        action, greedy = jax.vmap(explore, (0, 0, None, 0))(values, allowed, rate, uniform)
        state = state._replace(features=features, action=action, greedy=greedy)
        return state, action if self.copies else action[0]

    def update(
        self,
        state: NeuralSMARTState,
        reward: Array,
        duration: Array,
        observation: Array,
        allowed: Array,
    ) -> NeuralSMARTState:
        reward, duration, features, allowed = self._batch(reward, duration, observation, allowed)
        _, best = jax.vmap(best_allowed)(jax.vmap(state.networks.values)(features), allowed)
        target = (reward - state.rate.value * duration) / self.reward_scale + best

        def loss(networks: Networks) -> Array:
            values = jax.vmap(networks.values)(state.features)
            return optax.l2_loss(jnp.choose(state.action, values, mode="clip"), target).mean()

        direction, optimiser = self.optimiser.update(
            jax.grad(loss)(state.networks), state.optimiser
        )
        step = search_then_converge(self.step_size, state.epoch, self.delay)
        earned, elapsed = (amount.sum(where=state.greedy) for amount in (reward, duration))
        return state._replace(
            networks=optax.tree.add_scale(state.networks, -step, direction),
            optimiser=optimiser,
            rate=state.rate.after(earned, elapsed, None),
            epoch=state.epoch + 1,
        )

    def recommend(self, state: NeuralSMARTState) -> Array:
        return state.networks.flatten()


def run(
    job: Job,
    *,
    runs: Count | None = None,
    step_size: Positive = 0.001,
    exploration: Fraction = 0.02,
    hidden: Count = 16,
    copies: Count = 128,
) -> list[Answer]:
    """SMART with one network an action, for states too many for a table.

    Args:
        runs: trained side by side, of which the best is selected. By default 4.
        step_size: of Adam at the start.
        exploration: the chance of a random action at the start. Both rates fall over the budget.
        hidden: units of each network.
        copies: of the system that feed each update; 1 is the published form.
    """
    assert job.problem.control is not None
    process = job.problem.control.process
    plan = training.plan(job, runs, usual_runs=4, usual_epochs=100_000 * copies, copies=copies)
    features = feature_count(process)
    learner = NeuralSMART(
        features=features,
        actions=process.actions,
        hidden=hidden,
        copies=plan.copies,
        step_size=step_size,
        exploration=exploration,
        delay=delay_for(plan.epochs, fall=100),
        reward_scale=training.pilot(job, plan).reward,
    )
    family = with_network(job.problem, process.actions * (hidden * (features + 2) + 1))
    return training.train_and_select(job, learner, plan, family, simplify=False)
