"""The default learner: race a small space whole; search a large one, polish, and then race."""

import itertools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsim.core.spec import Fraction, Positive
from jaxsim.problem import MAX_ENUMERATED, Plan, Space
from learners.answer import Answer
from learners.job import Job, Run, run_by_run
from learners.search import cma, driver, guarantee, pathwise, select, spsa
from learners.search.cross_entropy import CrossEntropy
from learners.search.search import Search

_SEARCH, _POLISH = 0.45, 0.25  # shares of the budget; the race has the rest
_POPULATION = 256
_GENERATIONS = 32
_STARTS = 4
_FINALISTS = 64
_POLISH_ROUNDS = 6
_LEAST_BUDGET = 24

_centres = jax.jit(jax.vmap(CrossEntropy.centres, (None, 0)))


def _cross_entropy(job: Job, share: int) -> NDArray[Any]:
    """Where its populations end. Later generations lie closer, and get more replications."""
    batch = min(_POPULATION, max(4, 2 * (share // 24)))
    learner = CrossEntropy(space=job.problem.space, batch=batch)
    generations = min(_GENERATIONS, share // batch)
    growth = np.geomspace(1, 16, generations)
    spare = share // batch - generations
    counts = iter(1 + (growth * spare / growth.sum()).astype(int))

    def scorer(decisions: NDArray[Any], active: NDArray[np.bool_]) -> Any:
        if (count := next(counts, 0)) == 0:
            return np.zeros((1, batch, 1)), ~active
        return job.score(decisions, count, varying=True).mean(-1, keepdims=True), active

    states, _ = driver.drive(job, learner, driver.start(learner, job.keys()), scorer)
    return np.asarray(_centres(learner, states)[0])


def _gradient_steps(job: Job, share: int) -> NDArray[Any]:
    """Where pathwise or spsa ends from several starts, which run side by side."""
    starts = [Run(job.keys()[0]) for _ in range(min(_STARTS, max(1, share // 256)))]
    report = job.progress and (lambda done: job.progress(_SEARCH * done))  # type: ignore[misc]
    side = replace(job, runs=starts, budget=share // len(starts), progress=report)
    points: Any = np.array(driver.random_decisions(side, 1)[:, 0])
    points[0] = points[0] if job.problem.start is None else job.problem.start
    answers = (pathwise if job.problem.differentiable else spsa).run(side, start=points)
    spent = sum(run.spent for run in starts)
    job.charge(spent, sum(run.steps for run in starts) / spent)
    return np.array([answer.plan.decision for answer in answers])


def _search(job: Job, share: int) -> NDArray[Any]:
    """Return a few good decisions, by the search that suits the space."""
    space = job.problem.space
    if space.linear or not space.bounded or space.is_discrete.any() != space.discrete:
        return cma.finalists(Search(job), share)
    return (_cross_entropy if space.discrete else _gradient_steps)(job, share)


def neighbours(space: Space, centre: NDArray[Any]) -> NDArray[Any]:
    """Allowed decisions near `centre`, the most telling first, beginning with itself."""
    units = np.eye(space.dimension, dtype=int)
    singles = [sign * unit for unit in units for sign in (1, -1)]
    pairs = itertools.islice(itertools.combinations(singles, 2), 4 * _FINALISTS)
    moves = [0 * units[0], *singles, units.sum(0), -units.sum(0), *(2 * move for move in singles)]
    moves += [*(a + b for a, b in pairs), *(k * move for k in (3, 4, 6, 8) for move in singles)]
    points = space.shift(np.tile(centre, (len(moves), 1)), np.array(moves))
    points = space.projected(points) if space.linear else points.astype(space.dtype)
    points[0] = centre
    return _distinct(points[space.contains(points)])


def _distinct(decisions: NDArray[Any]) -> NDArray[Any]:
    return decisions[np.sort(np.unique(decisions, axis=0, return_index=True)[1])]


def _polish(job: Job, leads: NDArray[Any], share: int, width: int) -> NDArray[Any]:
    """Move to the best neighbour while that helps. Returns the finalists, around the last point."""
    space = job.problem.space
    count = max(1, share // (_POLISH_ROUNDS * width))

    def around(leads: NDArray[Any]) -> NDArray[Any]:
        return _distinct(np.vstack([leads, neighbours(space, leads[0])]).astype(space.dtype))[
            :width
        ]

    for _ in range(min(_POLISH_ROUNDS, share // (count * width))):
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
    budget = job.settle_budget(job.effort.budget, least=_LEAST_BUDGET)
    first_stage = select.FIRST_STAGE * job.effort.per_observation
    raceable = budget / 3 / first_stage
    # Constraints can leave a small part of a large box.
    if space.size <= min(MAX_ENUMERATED, 100 * raceable) and len(space.enumerate()) <= raceable:
        candidates, covers = space.enumerate(), guarantee.WHOLE_SPACE
    else:
        leads = np.vstack([_search(job, int(_SEARCH * budget)), *job.problem.starts()])
        width = int(np.clip(budget // 256, 2, _FINALISTS))
        candidates = _polish(job, leads, int(_POLISH * budget), width)
        covers = f"{len(candidates)} finalists and neighbours (not the whole space)"
    # A few survivors leave most of a batch empty, so they may not spend a full batch's budget.
    most = max(job.left / min(len(candidates), _FINALISTS // 2), 2 * first_stage)
    race = select.race_candidates(job, candidates, tolerance, confidence, most)
    plan = Plan(job.problem, candidates[race.alive[0]])
    return Answer(plan, guarantee=guarantee.of(race, covers))
