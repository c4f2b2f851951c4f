"""The default learner. It enumerates a small space, and searches any other in four stages.

1. A survey tries the starts, and points all over the space.
2. CMA-ES descends from the best of them, on two scales and with restarts. In a box of a few
   discrete coordinates the cross-entropy method does that work, and CMA-ES only refines it.
3. Discrete coordinates are polished, and under constraints a ladder leads to a safe decision.
4. Ranking and selection chooses among the finalists, with the starts among them.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsim.core.spec import Fraction, Positive
from jaxsim.problem import MAX_ENUMERATED
from jaxsim.problem.space.builders import narrowed
from learners.answer import Answer
from learners.job import Job, Run, run_by_run
from learners.pace import FULL_LENGTH
from learners.search import (
    cma,
    convergence,
    cross_entropy,
    feasibility,
    guarantee,
    pathwise,
    polish,
    select,
)
from learners.search.descent import Descent, Pace
from learners.search.frame import Frame
from learners.search.search import Search
from learners.search.survey import survey
from learners.search.trial import distinct

_LEAST_BUDGET = 24
_FINALISTS = 64
_REFINING = 0.65  # the share of the descent's budget that goes to gradient steps
_REACH = 3  # how far those steps may go, in the descent's standard deviations
_AVERAGE = 0.6  # the final share of those steps whose mean is the result


class _Shares(NamedTuple):
    """Each stage's share of the budget. The selection has the rest, and what a stage leaves."""

    survey: float = 0.08
    descent: float = 0.8
    polish: float = 0.0
    cross_entropy: float = 0.0
    ladder: float = 0.0
    signs: float = 0.04  # for the checks of convergence


_REAL, _DISCRETE = _Shares(), _Shares(0.06, 0.52, polish=0.2, signs=0.03)
_CONSTRAINED = _Shares(0.05, 0.42, ladder=0.13, signs=0.01)
_CONSTRAINED_DISCRETE = _Shares(0.05, 0.37, polish=0.12, ladder=0.05, signs=0.01)
_DISCRETE_AND_WIDE = _Shares(0.03, 0.1, polish=0.24, cross_entropy=0.42, signs=0.01)
_SMALL_BUDGET = _Shares(0.6, 0.2, signs=0)  # where a descent would have too few generations
_UNSETTLED = 0.1  # goes to a descent, with the polish's share, while it still spans many steps
_FEWEST_GENERATIONS = 12
_MOST_FOR_CROSS_ENTROPY = 24  # variables


@run_by_run
def run(job: Job, *, tolerance: Positive | None = None, confidence: Fraction = 0.95) -> Answer:
    """The default: survey, descend, polish and select, with no tuning and a stated guarantee.

    A small space is enumerated. Any other is searched, mainly by CMA-ES, and sequential ranking
    and selection then chooses among the finalists.

    Args:
        tolerance: the distance from the best that the final selection accepts, in the objective's
            unit. By default 0.1% of the value.
        confidence: the probability that the answer is within the tolerance of the best finalist.
    """
    space, length = job.problem.space, 1.0 if job.budget else job.affordable_share
    budget = job.settle_budget(job.usual_budget, least=_LEAST_BUDGET)
    first_stage = select.FIRST_STAGE * job.effort.per_observation
    most_candidates = (budget if length == 1 else FULL_LENGTH) / 3 / first_stage
    # Constraints can leave a small part of a large box.
    if (
        space.size <= min(MAX_ENUMERATED, 100 * most_candidates)
        and len(space.enumerate()) <= most_candidates
    ):
        candidates = space.enumerate()
        job, _ = job.batched(min(len(candidates), _FINALISTS), first_stage)
        return _selected(job, candidates, guarantee.WHOLE_SPACE, tolerance, confidence).answer

    job, finalists, signs = _search(job, budget, length)
    if length < 1:
        job = replace(job, budget=budget - job.left + min(job.left, FULL_LENGTH))
    finalists = finalists[: max(2, job.left // (2 if length == 1 else 32))]
    covers = f"{len(finalists)} finalists (not the whole space)"
    answer, upset = _selected(job, finalists, covers, tolerance, confidence, not space.discrete)
    signs |= convergence.overturned(upset)
    details = {**answer.details, "convergence_warnings": list(signs)}
    return answer._replace(notes=(*signs.values(), *answer.notes), details=details)


def _selected(
    job: Job,
    candidates: NDArray[Any],
    covers: str,
    tolerance: float | None,
    confidence: float,
    favours_first: bool = False,
) -> select.Selected:
    # A few survivors leave most of a batch empty, so they may not spend a full batch's budget.
    most = job.affordable(job.left, 1) * (2 if job.problem.constraints else 1)
    most = max(most, 2 * select.FIRST_STAGE * job.effort.per_observation)
    return select.best_of(job, candidates, covers, tolerance, confidence, most, favours_first)


def _shares(job: Job, budget: int, freedom: int) -> _Shares:
    space, constrained = job.problem.space, bool(job.problem.constraints)
    shares = _DISCRETE if space.discrete else _REAL
    if constrained:
        shares = _CONSTRAINED_DISCRETE if space.discrete else _CONSTRAINED
    pace = Pace.of(int(shares.descent * budget), freedom, constrained)
    if pace.budget < _FEWEST_GENERATIONS * pace.members:
        return _SMALL_BUDGET
    boxed = space.bounded and not space.linear and freedom <= _MOST_FOR_CROSS_ENTROPY
    wide = _DISCRETE_AND_WIDE.cross_entropy * budget >= 16 * cross_entropy.MEMBERS
    return _DISCRETE_AND_WIDE if shares is _DISCRETE and boxed and wide else shares


def _search(job: Job, budget: int, length: float) -> tuple[Job, NDArray[Any], dict[str, str]]:
    """Return the job with its batches fixed, the finalists, and any signs of no convergence."""
    problem, space, constrained = job.problem, job.problem.space, bool(job.problem.constraints)
    given = [job.baseline] * (job.baseline is not None) + problem.starts()
    starts = distinct(np.array(given, space.dtype).reshape(-1, space.dimension))
    freedom = Frame.linear(space, space.middle()).freedom
    shares = _shares(job, budget, freedom)
    pace = Pace.of(int((shares.descent + shares.cross_entropy) * budget), freedom, constrained)
    job, batch = job.batched(pace.members, max(1, int(pace.first)))
    pace = pace._replace(
        members=batch.candidates,
        first=pace.first * pace.members / batch.candidates,
        multiple=batch.replications,
    )

    early = job.shortened(length)
    search, first = Search(early), max(batch.replications, round(pace.first))
    leads, safest = survey(search, starts, max(12, int(shares.survey * budget)), first)
    descending = int(shares.descent * budget)
    if shares.cross_entropy:
        # Where a candidate's first replications come together, its number alone sets the time.
        members = cross_entropy.MEMBERS // (2 if job.replications_at_once > 1 else 1)
        found = cross_entropy.centres(search, int(shares.cross_entropy * budget), members)
        leads = polish.ranked(search, np.vstack([found, leads[:2]]), budget // 100)
    smooth = problem.differentiable and not (constrained or space.is_discrete.any() or space.linear)
    refining = int(_REFINING * descending) * smooth
    descending = min(descending, job.left - 8) - refining
    local = bool(shares.cross_entropy)
    ends, descents = (cma.refine if local else cma.descend)(search, leads, descending, pace)
    earlier = None
    if refining >= _LEAST_BUDGET and descents[0].stop is None:
        end, earlier = _gradient_steps(early, descents[0], refining)
        ends = np.vstack([end, ends])
    if shares.polish and not local and descents[0].stop is None and descents[0].coarse.mean() < 0.5:
        descents[0].run(int((shares.polish + _UNSETTLED) * budget), leads=True)
        ends, shares = descents[0].ends(), shares._replace(polish=0)
    ends = np.vstack([ends, *(descent.end() for descent in descents[1:]), leads[:2]])
    width = int(np.clip(budget // 256, 2, max(_FINALISTS, batch.candidates)))
    if shares.polish:
        ends = polish.polish(search, distinct(ends), int(shares.polish * budget), width)
    earlier = descents[0].end(convergence.EARLIER) if earlier is None else earlier
    signs = convergence.warnings(
        early, np.array([ends[0], earlier]), descents, int(shares.signs * budget)
    )
    if shares.ladder:
        rungs = feasibility.ladder(early, ends[0], safest, int(shares.ladder * budget))
        ends = np.vstack([rungs[::-1], ends[:1], safest])
    finalists = distinct(np.vstack([ends[:1], starts, ends[1:]]))
    if space.discrete:
        near = polish.neighbours(space, ends[0], width)
        finalists = distinct(np.vstack([finalists, near]))[: max(len(finalists), width)]
    return job, finalists, signs


def _gradient_steps(job: Job, descent: Descent, budget: int) -> NDArray[Any]:
    """Follow the derivative on the descent's scale. Return the end, and an earlier point."""
    end = descent.end()
    reach = _REACH * np.maximum(descent.spreads, abs(end - descent.end(0.5)))
    near = replace(job.problem, space=narrowed(job.problem.space, end - reach, end + reach))
    side = replace(job.on(near), runs=[Run(job.keys()[0])], budget=budget, progress=None)
    [answer] = pathwise.run(side, start=tuple(end), average=_AVERAGE)
    job.charge(side.runs[0].spent, side.runs[0].steps / side.runs[0].spent)
    earlier = next(
        plan for spent, plan in side.runs[0].trace[::-1] if spent <= convergence.EARLIER * budget
    )
    return job.problem.space.projected([answer.plan.decision, earlier.decision])
