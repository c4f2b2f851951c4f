"""Fully sequential ranking and selection on common noise, after Kim and Nelson (2001).

A first stage of n observations gives the variance S² of each difference, with ν = n − 1. For any
slope λ, let

    a = (ν/4)(β^(−2/ν) − 1)·S²/λ.

For normal observations, the chance that the mean difference between two candidates ever strays
above its true value by a/t + λ, after any number t of observations, is then at most β. (A
Brownian motion crosses a + λt with probability exp(−2aλ/σ²); average that over S².) We take the
tightest of six slopes, and share 1 − confidence among them and the k − 1 rivals of the best. One
slope is δ/2, as in Kim and Nelson's triangle. Steeper ones drop poor candidates early, and keep
the bound useful when the budget ends first.

A candidate that trails another by more than that margin is not the best, and the leader is
within max(margin − its lead) of the best. The race ends when that is at most δ. Unlike an
indifference-zone guarantee, this holds however many candidates are nearly as good as the best.

Each round compares everyone with a few leaders only, which keeps memory linear in k.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsim.errors import InputError
from jaxsim.problem import Plan
from jaxsim.spec import Fraction, Positive, Real
from learners.job import Answer, Job, run_by_run

FIRST_STAGE = 32  # observations
_LEADERS = 4
_TIGHTEST_AT = 2 * 12.0 ** np.arange(5)  # first stages
_RELATIVE_TOLERANCE = 1e-3
_BATCHES = (4, 16, 64, 256)  # and multiples of the next
_TILE = 1024
_FULL = 128  # replications that fill the tiles of the smallest batch
_MAX_SCORES = 1 << 23  # held at once


class Race(NamedTuple):
    """What is known. Scores are larger for better candidates."""

    first: NDArray[np.float64]  # [candidates, n] the first stage
    sums: NDArray[np.float64]  # [candidates] of all observations so far
    counts: NDArray[np.int_]  # [candidates] of those observations
    alive: NDArray[np.int_]  # the candidates still in the race, best first
    tolerance: float  # δ
    confidence: float
    within: float = np.inf  # how far the leader may be from the best

    @property
    def means(self) -> NDArray[np.float64]:
        return self.sums / self.counts

    @property
    def finished(self) -> bool:
        return self.within <= self.tolerance


def start(first: NDArray[np.float64], tolerance: float | None, confidence: float) -> Race:
    """Begin with a first stage. The default tolerance is 0.1% of the best mean."""
    if tolerance is None:
        best = first[first.mean(1).argmax()]  # near 0, a share of the value would mean nothing
        tolerance = _RELATIVE_TOLERANCE * float(max(abs(best.mean()), best.std(), 1e-30))
    count, stage = first.shape
    counts, everyone = np.full(count, stage), np.arange(count)
    return _screen(Race(first, first.sum(1), counts, everyone, tolerance, confidence))


def observe(race: Race, observations: NDArray[np.float64]) -> Race:
    """Add [survivors, any number] of observations, in the order of `race.alive`."""
    sums, counts = race.sums.copy(), race.counts.copy()
    sums[race.alive] += observations.sum(1)
    counts[race.alive] += observations.shape[1]
    return _screen(race._replace(sums=sums, counts=counts))


def _screen(race: Race) -> Race:
    alive = race.alive[np.argsort(-race.means[race.alive], kind="stable")]
    means, first, seen = race.means[alive], race.first[alive], race.counts[alive[0]]
    freedom = first.shape[1] - 1
    error = (1 - race.confidence) / max(1, len(race.first) - 1) / (len(_TIGHTEST_AT) + 1)
    variances = np.array([(first - leader).var(1, ddof=1) for leader in first[:_LEADERS]])
    area = freedom / 4 * (error ** (-2 / freedom) - 1) * variances  # aλ
    triangle = area / (race.tolerance / 2) / seen + race.tolerance / 2
    times = _TIGHTEST_AT * first.shape[1]  # the slope √(aλ/t) is the best at time t
    others = np.sqrt(area) * (np.sqrt(times) / seen + 1 / np.sqrt(times)).min()
    margins = np.minimum(triangle, others) - (means[:_LEADERS, None] - means)
    stays = (margins >= 0).all(0)
    within = margins[0, 1:][stays[1:]].max(initial=0)
    return race._replace(alive=alive[stays], within=float(within))


def group_size(job: Job) -> int:
    """Replications averaged into one observation, so that it is nearly normal."""
    return 1 << (max(1, job.engine.replications // 512).bit_length() - 1)


def mean_scores(job: Job, candidates: NDArray[Any], observations: int, group: int) -> NDArray[Any]:
    """[candidates, observations] on fresh common noise, in batches of a few fixed sizes."""
    streams, parts = job.keys(), []
    at_once = max(_TILE, _MAX_SCORES // (observations * group) // _TILE * _TILE)
    for begin in range(0, len(candidates), at_once):
        part = candidates[begin : begin + at_once]
        size = next((n for n in _BATCHES if n >= len(part)), len(part) + -len(part) % _TILE)
        if len(candidates) > _TILE:
            size = max(size, _TILE)
        padded = part[np.minimum(np.arange(size), len(part) - 1)]
        scores = job.score(padded[None], observations * group, streams, len(part))[0, : len(part)]
        parts.append(scores.reshape(len(part), observations, group).mean(-1, dtype=float))
    return np.concatenate(parts)


def race_candidates(
    job: Job,
    candidates: NDArray[Any],
    tolerance: float | None = None,
    confidence: float = 0.95,
    most: float = np.inf,
) -> Race:
    """Race to the end, or until the budget, or `most` replications a candidate, would be passed.

    `job` has one run. Each round doubles the survivors' observations while the budget allows.
    """
    group, stage = group_size(job), FIRST_STAGE
    while len(candidates) * stage * group > job.left and (group > 1 or stage > 2):
        group, stage = (group // 2, stage) if group > 1 else (group, stage // 2)
    race = start(mean_scores(job, candidates, stage, group), tolerance, confidence)
    while not race.finished:
        job.record(candidates[race.alive[:1]])
        seen, survivors = race.counts[race.alive[0]], len(race.alive)
        more = int(
            min(max(seen, _FULL // group), job.left // (survivors * group), most / group - seen)
        )
        if more < max(1, seen // 8, min(seen, _FULL // group // 4)):
            break
        more = min(1 << (more.bit_length() - 1), max(1, _MAX_SCORES // (64 * group)))
        more = min(more, max(FIRST_STAGE, _MAX_SCORES // survivors))
        race = observe(race, mean_scores(job, candidates[race.alive], more, group))
    return race


def conclusion(
    race: Race, covers: str, budgeted: bool = True
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The guarantee, for a person and for a program. `covers` names the set of candidates,
    and `budgeted` says whether the user's budget paid for the race."""
    within = race.tolerance if race.finished else race.within
    note = (
        f"With probability {race.confidence:.4g} it is within {within:.3g} of the best of {covers}."
    )
    if budgeted and not race.finished:
        note += (
            f" The budget ran out before the tolerance of {race.tolerance:.3g} was reached, with "
            f"{len(race.alive):,} candidates still in the race: a larger budget tightens this."
        )
    guarantee = {
        "covers": covers,
        "candidates": len(race.first),
        "survivors": len(race.alive),
        "confidence": race.confidence,
        "tolerance": race.tolerance,
        "within": within,
        "reached": race.finished,
    }
    return (note,), {"guarantee": guarantee}


@run_by_run
def run(
    job: Job,
    *,
    candidates: tuple[tuple[Real, ...], ...] | None = None,
    tolerance: Positive | None = None,
    confidence: Fraction = 0.95,
) -> Answer:
    """Ranking and selection: the best of a set, to a stated tolerance and confidence.

    Args:
        candidates: a list of decisions. By default the whole space.
        tolerance: in the objective's unit. By default 0.1% of the best first-stage mean.
        confidence: the probability that the answer is within the tolerance of the best.
    """
    space = job.problem.space
    rows = space.enumerate() if candidates is None else np.unique(space.check(candidates), axis=0)
    if job.budget is None and FIRST_STAGE * len(rows) > 20 * job.engine.budget:
        raise InputError(
            f"a first look at all {len(rows):,} candidates takes {FIRST_STAGE * len(rows):,} "
            "replications: give a budget above that, give fewer candidates, or use auto"
        )
    usual = max(job.engine.budget, 2 * FIRST_STAGE * len(rows))
    job.settle_budget(usual, least=2 * len(rows))
    most = np.inf if job.budget != usual else max(usual / 16, 4 * FIRST_STAGE * group_size(job))
    race = race_candidates(job, rows, tolerance, confidence, most)
    covers = "the whole space" if candidates is None else "the candidates given"
    return Answer(Plan(job.problem, rows[race.alive[0]]), *conclusion(race, covers))
