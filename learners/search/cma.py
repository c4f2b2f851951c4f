"""CMA-ES as a learner: descents on a linear and on a logarithmic scale, and restarts."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from jaxsim.core.spec import Count
from learners.answer import Answer
from learners.job import Job, run_by_run
from learners.search import feasibility, polish
from learners.search.descent import Descent, Pace, Stop
from learners.search.frame import Frame
from learners.search.search import Search

_SPREAD, _MEDIUM, _NARROW = 0.25, 0.08, 0.03  # initial standard deviations, in a frame's units
_OPENING, _COMPARING = 0.1, 0.02  # shares of the budget: for each scale at first, and to compare
_SCANNING = 0.05
_LEAST_OPENING = 8  # generations, without which two scales cannot be compared
_CLIMBING = 0.35  # the share for a mixed space's neighbours
_MOST_DESCENTS = 8
_AGREEMENT = 1e-3  # the relative difference within which two descents agree


class Found(NamedTuple):
    ends: NDArray[Any]  # [N, D] the best descent's guesses, the likeliest first
    descents: list[Descent]  # the best first


@run_by_run
def run(job: Job, *, population: Annotated[Count, Field(ge=4)] | None = None) -> Answer:
    """CMA-ES on linear and logarithmic scales, with restarts, for any space and constraints.

    Args:
        population: the decisions per generation. By default up to 64, as the budget and the
            dimension allow.
    """
    job.settle_budget(job.usual_budget, least=24)
    search = Search(job)
    freedom = Frame.linear(search.space, search.start).freedom

    def end(budget: int) -> NDArray[Any]:
        pace = Pace.of(budget, freedom, bool(search.constraints), population)
        return descend(search, search.start[None], budget, pace).ends[0]

    return feasibility.secured(job, end)


def descend(search: Search, leads: NDArray[Any], budget: int, pace: Pace) -> Found:
    """Descend from the first of `leads` on both scales, and let the better descent go on.

    Where that one converges, others follow with larger generations, until two of them agree.
    """
    space, floor = search.space, search.left - budget
    frames = [Frame.logarithmic(space, leads[0]), Frame.linear(space, leads[0])]
    opening = int(_OPENING * budget)
    affordable = opening >= _LEAST_OPENING * pace.members * max(pace.first, pace.multiple)
    frames = frames if affordable and not frames[0].is_linear else frames[:1]
    descents = [Descent(search, frame, _SPREAD, pace) for frame in frames]
    for descent in descents:
        descent.run(opening if len(descents) > 1 else 3 * opening, leads=len(descents) == 1)
    # A wide descent can step over a narrow peak at its start, so a narrow one competes too.
    descents.append(Descent(search, frames[0], _NARROW, pace))
    descents, _ = _compared(search, descents, int(_COMPARING * budget))

    mixed = bool(space.is_discrete.any()) and not space.discrete
    kept = floor + int(_CLIMBING * budget) * mixed
    descents[0].run((search.left - kept) // 3, leads=True)
    descents = _scanned(search, descents, min(int(_SCANNING * budget), search.left // 2))
    descents[0].run(search.left - kept, leads=True)
    if mixed and not descents[0].coarse.any():
        descents[0].run(search.left - floor, leads=True)
    while descents[0].stop and search.left - kept > budget / 8:
        waiting = next((descent for descent in descents if descent.stop is None), None)
        if waiting is None and len(descents) < _MOST_DESCENTS:
            descents.append(waiting := _restart(search, descents, leads))
        if waiting is None:
            break
        waiting.run(search.left - kept - int(_COMPARING * budget))
        descents, agreed = _compared(search, descents, int(_COMPARING * budget))
        if agreed:
            break

    ends, held = descents[0].ends(), descents[0].coarse
    if mixed and held.any():
        ends = polish.climb(search, ends, held, search.left - floor)
    return Found(ends, descents)


def refine(search: Search, leads: NDArray[Any], budget: int, pace: Pace) -> Found:
    """Descend narrowly from the first of `leads`, which a wider search has found."""
    frame = Frame.logarithmic(search.space, leads[0])
    descent = Descent(search, frame, _MEDIUM, pace._replace(first=2 * pace.first))
    descent.run(budget)
    return Found(descent.ends(), [descent])


def _scanned(search: Search, descents: list[Descent], budget: int) -> list[Descent]:
    """Return the descents, led by a new one if a scan finds a better place than the first's."""
    best = descents[0]
    end, spreads = best.end(), best.spreads
    found = polish.scan(search, end, np.argsort(-spreads / (abs(end) + 1e-30)), budget)
    if (found == end).all():
        return descents
    rival = Descent(search, Frame.logarithmic(search.space, found), _MEDIUM, best.pace)
    rival.run(min(budget, search.left // 4))
    (first, second), _ = _compared(search, [best, rival], budget // 3)
    return [first, second, *descents[1:]]


def _restart(search: Search, descents: list[Descent], leads: NDArray[Any]) -> Descent:
    """Return a new descent from the next lead or a random point, with up to twice the members."""
    number, pace = len(descents), descents[-1].pace
    point = leads[number - 1] if number <= len(leads) else search.sample(1)[0]
    frame = (Frame.linear if number % 2 else Frame.logarithmic)(search.space, point)
    if pace.members < 64 or 2 * descents[-1].spent < search.left / 2:
        pace = pace._replace(members=min(2 * pace.members, 256), first=pace.first / 2)
    return Descent(search, frame, _SPREAD, pace)


def _compared(search: Search, descents: list[Descent], budget: int) -> tuple[list[Descent], bool]:
    """Return the descents, best first, and whether the first two have converged to one value."""
    ends = np.array([descent.end() for descent in descents])
    if search.left < len(ends):
        return descents, False
    trial = search.trial(ends, max(1, search.affordable(budget, len(ends))), fresh=True)
    first, second = trial.scores.mean(1)[trial.order[:2]]
    descents = [descents[index] for index in trial.order]
    search.recommend(ends[trial.order[0]])
    converged = all(descent.stop is Stop.CONVERGED for descent in descents[:2])
    return descents, converged and abs(first - second) <= _AGREEMENT * abs(first)
