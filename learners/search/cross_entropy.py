"""The cross-entropy method with a normal distribution for each coordinate.

It pools the whole batch into a mean and a spread, so it copes with far noisier scores than a
method that keeps the best point seen.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.pytree import static
from jaxsim.quantile_series import standard_normal
from jaxsim.stream import uniforms
from learners.search.driver import SearchLearner


class CrossEntropyState(NamedTuple):
    key: Array
    mean: Array  # [dimension]
    spread: Array  # [dimension]


class CrossEntropy(SearchLearner):
    batch: int = static(default=256)
    elite: float = static(default=0.2)  # the share of the batch that the next one is fitted to
    smoothing: Any = 0.7

    def init(self, key: Array) -> CrossEntropyState:
        low, high = jnp.astype(self.space.low, float), jnp.astype(self.space.high, float)
        return CrossEntropyState(key, (low + high) / 2, (high - low) / 2)

    def ask(self, state: CrossEntropyState) -> tuple[CrossEntropyState, Array]:
        key, draw = jax.random.split(state.key)
        steps = standard_normal(uniforms(draw, self.batch, self.space.dimension))
        points = state.mean[None] + state.spread[None] * steps
        return state._replace(key=key), jax.vmap(self.space.project)(points)

    def tell(self, state: CrossEntropyState, decisions: Array, scores: Array) -> CrossEntropyState:
        _, best = jax.lax.top_k(scores.mean(1), max(1, round(self.elite * self.batch)))
        elite = decisions[best].astype(float)
        # Measured from the old mean, the spread stays wide for as long as the mean is moving.
        spread = jnp.sqrt(((elite - state.mean[None]) ** 2).mean(0))
        spread = jnp.maximum(spread, 0.4 * self.space.spacing)
        return state._replace(
            mean=state.mean + self.smoothing * (elite.mean(0) - state.mean),
            spread=state.spread + self.smoothing * (spread - state.spread),
        )

    def recommend(self, state: CrossEntropyState) -> Array:
        return self.space.project(state.mean)
