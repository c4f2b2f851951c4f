"""Learners as a user would write them, and some that break their contract."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def random_search(search, *, batch: int = 64):
    """Settings are keyword arguments, as for the shipped learners."""
    best = -np.inf
    while search.left >= 4 * batch:
        decisions = search.sample(batch)
        means = search.score(decisions, replications=4).mean(1)
        if means.max() > best:
            best = means.max()
            search.recommend(decisions[means.argmax()])


@dataclass
class Shrinking:
    """An ask/tell learner: samples around the best point so far, ever more closely."""

    space: object = None
    batch: int = 16
    decay: float = 0.85

    def init(self, key):
        return key, self.space.sample(key).astype(float), jnp.float32(8)

    def ask(self, state):
        key, centre, spread = state
        key, draw = jax.random.split(key)
        points = centre[None] + spread * jax.random.normal(draw, (self.batch, len(centre)))
        return (key, centre, spread), jax.vmap(self.space.project)(points.at[0].set(centre))

    def tell(self, state, decisions, scores):
        key, _, spread = state
        return key, decisions[scores.mean(1).argmax()].astype(float), spread * self.decay

    def recommend(self, state):
        return self.space.project(state[1])


class Averages(NamedTuple):
    """A control learner: acts at random, and recommends the best mean reward in each state."""

    states: int
    actions: int

    def init(self, key):
        table = jnp.zeros((self.states, self.actions))
        return table, table, jnp.int32(0), jnp.int32(0)

    def act(self, state, observation, allowed, uniform):
        action = (uniform * self.actions).astype(jnp.int32)
        return (*state[:2], observation, action), action

    def update(self, state, reward, duration, observation, allowed):
        sums, counts, *last = state
        return sums.at[*last].add(reward), counts.at[*last].add(1), *last

    def recommend(self, state):
        return (state[0] / jnp.maximum(state[1], 1)).argmax(1)


def overspends(search):
    search.score(search.sample(search.left + 1))


def recommends_nothing(search):
    search.score(search.sample(2))


def leaves_the_space(search):
    search.recommend(search.space.high + 1)


def raises(search):
    return {}["gain"]


MISBEHAVING = {
    overspends: r"overspends overspent its budget of 512: it asked for 513 .* `search.left`",
    recommends_nothing: r"recommends_nothing recommended nothing .* call search.recommend",
    leaves_the_space: r"leaves_the_space recommended what the space does not allow: .* between",
    raises: r"the learner raises raised KeyError: 'gain'",
}
