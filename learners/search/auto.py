"""The default learner: race a small space whole; search a large one, polish, and then race."""

import itertools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsim.problem import Plan
from jaxsim.space import MAX_ENUMERATED, Space
from jaxsim.spec import Fraction, Positive
from learners.job import Answer, Job, Run, run_by_run
from learners.search import driver, guarantee, pathwise, select, spsa
from learners.search.cross_entropy import CrossEntropy

_SEARCH, _POLISH = 0.45, 0.25  # shares of the budget; the race has the rest
_POPULATION = 256
_GENERATIONS = 32
_STARTS = 4
_FINALISTS = 64
_POLISH_ROUNDS = 4
_LEAST_BUDGET = 24

_centres = jax.jit(jax.vmap(CrossEntropy.centres, (None, 0)))


def _power_of_two(number: float) -> int:
    """The largest that is at most `number`, or 1. Few distinct sizes mean few compilations."""
    return 1 << (max(1, int(number)).bit_length() - 1)


def _cross_entropy(job: Job, share: int) -> NDArray[Any]:
    """Where its populations end. Later generations lie closer, and get more replications."""
    batch = min(_POPULATION, max(4, _power_of_two(share / 12)))
    learner = CrossEntropy(space=job.problem.space, batch=batch)
    generations = min(_GENERATIONS, share // batch)
    growth = np.geomspace(1, 16, generations)
    spare = share // batch - generations
    counts = iter(1 + (growth * spare / growth.sum()).astype(int))

    def scorer(decisions: NDArray[Any], active: NDArray[np.bool_]) -> Any:
        if (count := next(counts, 0)) == 0:
            return np.zeros((1, batch, 1)), ~active
        count -= count % max(min(count, 2), _power_of_two(count / 4))  # few sizes, all even
        return job.score(decisions, count).mean(-1, keepdims=True), active

    states, _ = driver.drive(job, learner, driver.start(learner, job.keys()), scorer)
    return np.asarray(_centres(learner, states)[0])


def _gradient_steps(job: Job, share: int) -> NDArray[Any]:
    """Where pathwise or spsa ends from several starts, which run side by side."""
    starts = [Run(job.keys()[0]) for _ in range(min(_STARTS, max(1, share // 256)))]
    report = job.progress and (lambda done: job.progress(_SEARCH * done))  # type: ignore[misc]
    side = replace(job, runs=starts, budget=share // len(starts), progress=report)
    answers = pathwise.run(side) if job.problem.differentiable else spsa.run(side)
    spent = sum(run.spent for run in starts)
    job.charge(spent, sum(run.steps for run in starts) / spent)
    return np.array([answer.plan.decision for answer in answers])


def neighbours(space: Space, centre: NDArray[Any]) -> NDArray[Any]:
    """Allowed decisions near `centre`, the most telling first, beginning with itself."""
    units = np.eye(space.dimension, dtype=int)
    singles = [sign * unit for unit in units for sign in (1, -1)]
    pairs = itertools.islice(itertools.combinations(singles, 2), 4 * _FINALISTS)
    moves = [0 * units[0], *singles, units.sum(0), -units.sum(0), *(2 * move for move in singles)]
    moves += [*(a + b for a, b in pairs), *(k * move for k in (3, 4, 6, 8) for move in singles)]
    if space.values is None:
        points = centre + np.array(moves) * np.asarray(space.spacing)
    else:
        places = np.searchsorted(space.values.astype(centre.dtype), centre) + np.array(moves)
        points = space.values[np.clip(places, 0, len(space.values) - 1)]
    points = np.clip(points, space.low, space.high).astype(space.dtype)
    return _distinct(points[space.contains(points)])


def _distinct(decisions: NDArray[Any]) -> NDArray[Any]:
    return decisions[np.sort(np.unique(decisions, axis=0, return_index=True)[1])]


def _polish(job: Job, leads: NDArray[Any], share: int, width: int) -> NDArray[Any]:
    """Move to the best neighbour while that helps. Returns the finalists, around the last point."""
    space = job.problem.space
    count = _power_of_two(share / (_POLISH_ROUNDS * width))

    def around(leads: NDArray[Any]) -> NDArray[Any]:
        return _distinct(np.vstack([leads, neighbours(space, leads[0])]).astype(space.dtype))[
            :width
        ]

    for _ in range(min(2 * _POLISH_ROUNDS, share // (count * width))):
        candidates = around(leads)
        ranking = np.argsort(-select.mean_scores(job, candidates, 1, count)[:, 0], kind="stable")
        leads = candidates[ranking[: max(1, width // 8)]]
        job.record(leads[:1])
        if ranking[0] == 0:
            break
    return around(leads)


@run_by_run
def run(job: Job, *, tolerance: Positive | None = None, confidence: Fraction = 0.95) -> Answer:
    """The default: search, polish and select, with no tuning and a stated guarantee.

    Args:
        tolerance: of the final selection, in the objective's unit. By default 0.1% of the value.
        confidence: the probability that the answer is within the tolerance of the best finalist.
    """
    space = job.problem.space
    budget = job.settle_budget(job.engine.budget, least=_LEAST_BUDGET)
    first_stage = select.FIRST_STAGE * select.group_size(job)
    raceable = budget / 3 / first_stage
    # Constraints can leave a small part of a large box.
    if space.size <= min(MAX_ENUMERATED, 100 * raceable) and len(space.enumerate()) <= raceable:
        candidates, covers = space.enumerate(), "the whole space"
    else:
        search = _cross_entropy if space.discrete else _gradient_steps
        leads = np.vstack([search(job, int(_SEARCH * budget)), *driver.heuristic_decisions(job)])
        width = int(np.clip(_power_of_two(budget / 256), 2, _FINALISTS))
        candidates = _polish(job, leads, int(_POLISH * budget), width)
        covers = f"{len(candidates)} finalists and neighbours (not the whole space)"
    # A few survivors leave most of a batch empty, so they may not spend a full batch's budget.
    most = max(job.left / min(len(candidates), _FINALISTS // 2), 2 * first_stage)
    race = select.race_candidates(job, candidates, tolerance, confidence, most)
    return Answer(Plan(job.problem, candidates[race.alive[0]]), *guarantee.conclusion(race, covers))
