"""Simulated annealing (report SOPTL-05-02, section 3.3), in many independent chains at once."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.generator import uniforms
from jaxsim.core.pytree import static
from jaxsim.core.spec import Count, Positive, Real
from jaxsim.problem import Space
from learners.answer import Answer
from learners.job import Job
from learners.search import driver


def neighbour(space: Space, key: Array, decision: Array, lowest_move: Any) -> Array:
    """Move each coordinate by one of `lowest_move`, …, +1 places."""
    move = lowest_move + ((2 - lowest_move) * uniforms(key, len(decision))).astype(jnp.int32)
    return space.project(space.shift(decision, move))


class AnnealingState(NamedTuple):
    key: Array
    iteration: Array  # m
    temperature: Array  # T·ln(1 + m)
    current: Array  # [chains, dimension]
    scores: Array  # [chains]
    best: Array  # [dimension]
    best_score: Array


class Annealing(driver.SearchLearner):
    """Scores of different iterations are compared, so give them all the same noise."""

    lowest_move: int = static(default=-1)  # 0 is the printed move, which never goes down

    def init(self, key: Array, starts: Array, temperature: Array) -> AnnealingState:
        starts, unseen = jnp.asarray(starts), jnp.full(len(starts), -jnp.inf, float)
        temperature = jnp.asarray(temperature, float)
        return AnnealingState(key, jnp.int32(0), temperature, starts, unseen, starts[0], unseen[0])

    def ask(self, state: AnnealingState) -> tuple[AnnealingState, Array]:
        keys = jax.random.split(state.key, len(state.current) + 1)
        moved = _neighbours(self.space, keys[1:], state.current, self.lowest_move)
        return state._replace(key=keys[0]), jnp.where(state.iteration > 0, moved, state.current)

    def tell(self, state: AnnealingState, decisions: Array, scores: Array) -> AnnealingState:
        key, draw = jax.random.split(state.key)
        score = scores.mean(1)
        temperature = state.temperature / jnp.log1p(jnp.maximum(state.iteration, 1).astype(float))
        loss = state.scores - score  # Δ
        accept = uniforms(draw, len(loss)) < jnp.exp(-loss / temperature)
        return state._replace(
            key=key,
            iteration=state.iteration + 1,
            current=jnp.where(accept[:, None], decisions, state.current),
            scores=jnp.where(accept, score, state.scores),
            best=jnp.where(score.max() > state.best_score, decisions[score.argmax()], state.best),
            best_score=jnp.maximum(score.max(), state.best_score),
        )

    def recommend(self, state: AnnealingState) -> Array:
        return state.best

    def run_on(
        self,
        job: Job,
        *,
        chains: Count | None = None,
        replications: Count | None = None,
        temperature: Positive | None = None,
        start: tuple[Real, ...] | None = None,
    ) -> list[Answer]:
        """Spend the job's budget. The settings are those of `run`."""
        space = self.space
        chains = driver.batch_size(job, chains, 128, iterations=64)
        replications = driver.sample_size(job, replications, chains, iterations=64)
        pilot = 0 if temperature else max(chains, 4)
        job.settle_budget(
            max(150 * chains, 1000) * replications, (2 * pilot + chains) * replications
        )
        streams = job.keys()
        temperatures = np.full(len(job.runs), temperature or 1.0)
        if temperature is None:
            here = driver.random_decisions(job, pilot)
            there = _one_move_on(space, job.keys(), here)
            before, after = (job.score(x, replications, streams).mean(-1) for x in (here, there))
            temperatures[:] = [
                np.median(x[x > 0]) / 3 if x.any() else 1 for x in abs(after - before)
            ]

        starts = np.array(driver.random_decisions(job, chains))
        if start is not None:
            starts[:] = space.check(start)
        else:
            for chain, decision in enumerate(job.problem.starts()[:chains]):
                starts[:, chain] = decision
        states = driver.start(self, job.keys(), starts, temperatures)
        _, best = driver.drive(job, self, states, driver.simulating(job, replications, streams))
        return job.answers(best)


_neighbours = jax.vmap(neighbour, (None, 0, 0, None))


@jax.jit
def _one_move_on(space: Space, keys: Array, points: Array) -> Array:
    def one_run(key: Array, points: Array) -> Array:
        return _neighbours(space, jax.random.split(key, len(points)), points, -1)

    return jax.vmap(one_run)(keys, points)


def run(
    job: Job,
    *,
    chains: Count | None = None,
    replications: Count | None = None,
    temperature: Positive | None = None,
    moves: Literal["both", "up"] = "both",
    start: tuple[Real, ...] | None = None,
) -> list[Answer]:
    """Simulated annealing with a logarithmic schedule.

    Args:
        chains: run side by side; 1 is the published form. By default 128.
        replications: of each solution. All solutions meet the same noise.
        temperature: c in T = c / ln(1 + m); the report prints 10000 for lines and 1000 for
            flights. By default a third of the typical change of one move, from a pilot batch.
        moves: −1, 0 or +1 in each coordinate; "up" is the printed 0 or +1.
        start: of every chain. By default the problem's start and heuristics, and random points.
    """
    learner = Annealing(space=job.problem.space, lowest_move=-1 if moves == "both" else 0)
    return learner.run_on(
        job, chains=chains, replications=replications, temperature=temperature, start=start
    )
