"""The cross-entropy method with a normal distribution for each coordinate.

It pools many scores into a mean and a spread, so it copes with far noisier ones than a method
that keeps the best point seen.

Bounds are often generous, and a population spread evenly over them hardly ever tries several
small values together. So half of the batch is a second population, on a logarithmic scale.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.generator import uniforms
from jaxsim.core.pytree import static
from jaxsim.random.quantile_series import standard_normal
from learners.search.driver import SearchLearner

_LEAST_SPREAD = 0.4  # of the move to the next value


class Population(NamedTuple):
    """Its scale counts moves up from the lower bounds, or the logarithm of one more than that."""

    logarithmic: Array
    mean: Array  # [dimension]
    spread: Array  # [dimension]
    score: Array  # the mean of its last elite


class CrossEntropyState(NamedTuple):
    key: Array
    populations: Population  # two, on a leading axis


class CrossEntropy(SearchLearner):
    batch: int = static(default=256)  # even
    elite: float = static(default=0.2)  # the share of a population that its next is fitted to
    smoothing: Any = 0.7

    def _place(self, logarithmic: Array, decision: Array) -> Array:
        offsets = jnp.astype(decision, float) - self.space.region[0]
        moves = offsets / jnp.maximum(self.space.spacing, 1e-30)  # one listed value has no spacing
        return jnp.where(logarithmic, jnp.log1p(moves), moves)

    def _decision(self, logarithmic: Array, place: Array) -> Array:
        place = jnp.minimum(place, self._place(logarithmic, self.space.high))
        moves = jnp.where(logarithmic, jnp.expm1(place), place)
        return self.space.project(jnp.astype(self.space.low, float) + moves * self.space.spacing)

    def init(self, key: Array) -> CrossEntropyState:
        def population(logarithmic: Array) -> Population:
            middle = self._place(logarithmic, self.space.high) / 2
            return Population(logarithmic, middle, middle, jnp.zeros(()))

        return CrossEntropyState(key, jax.vmap(population)(jnp.array([False, True])))

    def ask(self, state: CrossEntropyState) -> tuple[CrossEntropyState, Array]:
        def member(population: Population, step: Array) -> Array:
            place = population.mean + population.spread * step
            return self._decision(population.logarithmic, place)

        key, draw = jax.random.split(state.key)
        steps = standard_normal(uniforms(draw, 2, self.batch // 2, self.space.dimension))
        decisions = jax.vmap(jax.vmap(member, (None, 0)))(state.populations, steps)
        return state._replace(key=key), decisions.reshape(self.batch, -1)

    def _refit(self, population: Population, decisions: Array, scores: Array) -> Population:
        logarithmic, mean, spread, _ = population
        scores, best = jax.lax.top_k(scores, max(1, round(self.elite * len(scores))))
        elite = jax.vmap(self._place, (None, 0))(logarithmic, decisions[best])
        # Measured from the old mean, the spread stays wide for as long as the mean is moving.
        fitted = jnp.sqrt(((elite - mean[None]) ** 2).mean(0))
        fitted = jnp.maximum(fitted, _LEAST_SPREAD * jnp.where(logarithmic, jnp.exp(-mean), 1))
        return Population(
            logarithmic,
            mean + self.smoothing * (elite.mean(0) - mean),
            spread + self.smoothing * (fitted - spread),
            scores.mean(),
        )

    def tell(self, state: CrossEntropyState, decisions: Array, scores: Array) -> CrossEntropyState:
        halves = decisions.reshape(2, self.batch // 2, -1), scores.mean(1).reshape(2, -1)
        return state._replace(populations=jax.vmap(self._refit)(state.populations, *halves))

    def centres(self, state: CrossEntropyState) -> Array:
        """The decision at the mean of each population, the better first."""
        logarithmic, mean, _, score = state.populations
        return jax.vmap(self._decision)(logarithmic, mean)[jnp.argsort(-score)]

    def recommend(self, state: CrossEntropyState) -> Array:
        return self.centres(state)[0]
