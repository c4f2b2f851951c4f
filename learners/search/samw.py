"""Simulated annealing multiplicative weights (Chang, Fu, Hu and Marcus, IEEE TAC, 2007).

The policies are dealt into partitions (section VI; usually one), each with a distribution of its
own. Values are scores on the scale where `ends` become 0 and 1.
"""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.generator import fold_in
from jaxsim.core.pytree import static
from jaxsim.core.summation import Total
from jaxsim.random.stream import Stream
from learners.search import driver

Variant = Literal["full", "single", "stale", "threshold"]


def update(log_weights: Array, values: Array, log_beta: Array) -> Array:
    """Equation (4), φ(π) ← φ(π)·β^V(π) / Z, in logarithms and with the largest kept at 0."""
    log_weights = log_weights + log_beta * (values - values.max(-1, keepdims=True))
    return log_weights - log_weights.max(-1, keepdims=True)


def _bound_term(values: Array, expected: Array, log_beta: Array) -> Array:
    """One iteration's part of Lemma 3.1: (β − 1)/ln β · V(φ).

    Where a value leaves [0, 1], the same chord argument is made on the wider range instead.
    """
    low, high = jnp.minimum(values.min(-1), 0), jnp.maximum(values.max(-1), 1)
    stretched = log_beta * (high - low)
    factor = jnp.expm1(jnp.minimum(stretched, 80)) / stretched
    term = low + factor * (expected - low)
    return jnp.where(high - low > 1, jnp.where(stretched < 80, jnp.minimum(term, high), high), term)


class SAMWState(NamedTuple):
    key: Array
    iteration: Array  # done so far
    epoch: Array  # k of Theorem 4.1; stays 1 without restarts
    left: Array  # iterations of this epoch
    log_weights: Array  # [partitions, policies a partition] ln φ, up to a constant
    values: Array  # likewise: the last V of each policy
    value_sums: Total  # likewise
    estimate_sums: Total  # [partitions]
    bound_sums: Total  # [partitions]


class SAMW(driver.SearchLearner):
    """Each replication that `tell` is given is one iteration, except with stale estimates."""

    policies: Any  # [policies, dimension]
    ends: Any = (0.0, 1.0)  # the scores that count as 0 and 1
    log_beta: Any = None  # None: β = 1 + 1/k for k² iterations, and then a restart
    threshold: Any = 0.0  # ε: a policy with no more weight keeps its last value
    variant: Variant = static(default="full")
    partitions: int = static(default=1)

    @property
    def _members(self) -> Array:
        """The policy in each place. A partition that is one short ends with a number too high."""
        size = -(-len(self.policies) // self.partitions)
        return jnp.arange(size * self.partitions).reshape(size, self.partitions).T

    @property
    def _uniform(self) -> Array:
        return jnp.where(self._members < len(self.policies), 0, -jnp.inf).astype(float)

    def _dealt(self, by_policy: Array) -> Array:
        padded = jnp.pad(by_policy, (0, -len(by_policy) % self.partitions), "edge")
        return padded.reshape(-1, self.partitions).T

    def _gathered(self, dealt: Array) -> Array:
        return dealt.T.ravel()[: len(self.policies)]

    def _scaled(self, scores: Array) -> Array:
        return (jnp.asarray(scores, float) - self.ends[0]) / (self.ends[1] - self.ends[0])

    def _unscaled(self, value: Array) -> Array:
        return self.ends[0] + value * (self.ends[1] - self.ends[0])

    def init(self, key: Array, scores: Array | None = None) -> SAMWState:
        """Stale estimates start from `scores`, one for each policy."""
        by_place, by_partition = jnp.zeros(self._uniform.shape), jnp.zeros(self.partitions)
        values = by_place if scores is None else self._dealt(self._scaled(scores))
        sums = [Total.of(zeros) for zeros in (by_place, by_partition, by_partition)]
        zero, one = jnp.int32(0), jnp.int32(1)
        return SAMWState(key, zero, one, one, self._uniform, values, *sums)

    def _weights(self, state: SAMWState) -> Array:
        """The φ of the next iteration."""
        return jax.nn.softmax(jnp.where(state.left == 0, self._uniform, state.log_weights))

    def _sampled(self, state: SAMWState) -> Array:
        """The place in each partition of the policy drawn for the next iteration."""
        key = fold_in(state.key, state.iteration)
        uniform = jax.vmap(lambda part: Stream(key, part).uniform())(jnp.arange(self.partitions))
        below = self._weights(state).cumsum(-1)
        return (below < uniform[:, None] * below[:, -1:]).sum(-1, keepdims=True)

    def wanted(self, state: SAMWState) -> Array:
        """Which policies are above the threshold, [policies]. Other scores will be ignored."""
        return self._gathered(self._weights(state) > self.threshold)

    def ask(self, state: SAMWState) -> tuple[SAMWState, Array]:
        policies = jnp.asarray(self.policies)
        if self.variant != "stale":
            return state, policies
        return state, policies[jnp.take_along_axis(self._members, self._sampled(state), 1)[:, 0]]

    def iterate(self, state: SAMWState, scores: Array) -> SAMWState:
        """One iteration, from one score for each policy that was asked for."""
        weights, fresh = self._weights(state), self._scaled(scores)
        if self.variant == "stale":
            is_sampled = jnp.arange(weights.shape[1])[None] == self._sampled(state)
            values = jnp.where(is_sampled, fresh[:, None], state.values)
        elif self.variant == "threshold":
            values = jnp.where(weights > self.threshold, self._dealt(fresh), state.values)
        else:
            values = self._dealt(fresh)
        estimate = expected = (weights * values).sum(-1)  # V(φ)
        if self.variant in ("single", "stale"):
            estimate = jnp.take_along_axis(values, self._sampled(state), 1)[:, 0]

        restarts = state.left == 0
        epoch = state.epoch + restarts.astype(jnp.int32)
        log_beta, left = self.log_beta, state.left
        if log_beta is None:
            log_beta = jnp.log1p(1 / epoch.astype(float))
            left = jnp.where(restarts, epoch**2, left) - 1
        ignorance = jnp.log(jnp.exp(self._uniform).sum(-1)) / log_beta  # ln|Π| / ln β
        bound = _bound_term(values, expected, log_beta)
        bound += jnp.where(restarts | (state.iteration == 0), ignorance, 0)
        log_weights = jnp.where(restarts, self._uniform, state.log_weights)
        return state._replace(
            iteration=state.iteration + 1,
            epoch=epoch,
            left=left,
            log_weights=update(log_weights, values, log_beta),
            values=values,
            value_sums=state.value_sums.plus(values),
            estimate_sums=state.estimate_sums.plus(estimate),
            bound_sums=state.bound_sums.plus(bound),
        )

    def learn(self, state: SAMWState, scores: Array) -> tuple[SAMWState, Array]:
        """`tell`, with the estimate of the optimal score after each iteration."""

        def iterate(state: SAMWState, scores: Array) -> tuple[SAMWState, Array]:
            state = self.iterate(state, scores)
            return state, self.estimate(state)

        scores = scores.mean(1, keepdims=True) if self.variant == "stale" else scores
        return jax.lax.scan(iterate, state, scores.T)

    def tell(self, state: SAMWState, decisions: Array, scores: Array) -> SAMWState:
        return self.learn(state, scores)[0]

    def recommend(self, state: SAMWState) -> Array:
        """The policy with the best sample mean; without restarts, its partition's heaviest."""
        return jnp.asarray(self.policies)[self._gathered(state.value_sums.value).argmax()]

    def distribution(self, state: SAMWState) -> Array:
        """φ, [policies], of the partition that holds the recommendation; 0 outside it."""
        chosen = self._gathered(state.value_sums.value).argmax() % self.partitions
        holds = (np.arange(self.partitions) == chosen)[:, None]
        return self._gathered(jnp.where(holds, jax.nn.softmax(state.log_weights), 0))

    def _best_mean(self, state: SAMWState, sums: Array) -> Array:
        return self._unscaled(sums.max() / state.iteration.astype(float))

    def estimate(self, state: SAMWState) -> Array:
        """Of the optimal score: the mean so far of V(φ), or of the sampled policy's V."""
        return self._best_mean(state, state.estimate_sums.value)

    def lemma(self, state: SAMWState) -> tuple[Array, Array]:
        """The two sides of Lemma 3.1 as scores: the best sample mean, and its upper bound."""
        best = self._best_mean(state, self._gathered(state.value_sums.value))
        return best, self._best_mean(state, state.bound_sums.value)
