"""CMA-ES on common random numbers, for mixed, linearly constrained and unbounded spaces.

The strategy itself (Hansen and Ostermeier, Evolutionary Computation 9(2), 2001) is that of the
`cmaes` package. Its variables are coordinates along the directions that the equalities leave
free. A point is simulated at its projection, and pays for the distance to it. Rounding can fix an
integer too early, so each neighbouring value then gets a search of the real coordinates.
"""

from typing import Annotated, Any, NamedTuple

import cmaes
import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import linalg

from jaxsim.core.spec import Count
from jaxsim.problem import Space
from learners.search.search import Search

Floats = NDArray[np.floating]

_FIRST_SPREAD, _LOCAL_SPREAD, _LAST_SPREAD = 0.25, 0.1, 1e-7  # as shares of the region
_MOST_MEMBERS = 64  # by default
_GROWTH = 8  # of a member's replications, from the first generation to the last
_RANKING, _NEIGHBOURS = 0.04, 0.4  # shares of the budget
_MOST_DESCENTS, _MOST_CLIMBS = 8, 6


class _Frame(NamedTuple):
    """The points `origin + (z @ basis) × widths`."""

    origin: Floats  # [D]
    basis: Floats  # [freedom, D], orthonormal
    widths: Floats  # [D]

    @classmethod
    def of(cls, space: Space, origin: NDArray[Any]) -> "_Frame":
        low, high = space.region
        basis = space.linear.basis if space.linear else np.eye(space.dimension)[high > low]
        return cls(origin.astype(float), basis, np.where(high > low, high - low, 1))

    def points(self, variables: Floats) -> Floats:
        return self.origin + variables @ self.basis * self.widths

    def holding(self, held: NDArray[np.bool_], values: Floats) -> "_Frame":
        """Return the frame in which the `held` coordinates stay at their `values`."""
        columns, change = self.basis[:, held].T, ((values - self.origin) / self.widths)[held]
        origin = self.points(np.linalg.lstsq(columns, change)[0])
        return self._replace(origin=origin, basis=linalg.null_space(columns).T @ self.basis)


def run(search: Search, *, population: Annotated[Count, Field(ge=4)] | None = None) -> None:
    """CMA-ES, which adapts its scale and handles mixed, constrained and unbounded spaces.

    Args:
        population: decisions in a generation. By default up to 64, as the budget allows.
    """
    search.recommend(finalists(search, search.left, population)[0])


def finalists(search: Search, budget: int, population: int | None = None) -> NDArray[Any]:
    """Spend up to `budget` replications, and return where the descents ended, the best first."""
    space, floor, ranking = search.space, search.left - budget, int(_RANKING * budget)
    mixed = space.is_discrete.any() and not space.discrete
    kept = floor + ranking + int(_NEIGHBOURS * budget) * int(mixed)
    frame = _Frame.of(space, search.start)
    ends = _descend(search, frame, search.left - kept, population, local=False)
    for _ in range(_MOST_DESCENTS - 1):  # one that converged has left some budget
        if search.left - kept < budget / 8:
            break
        frame = _Frame.of(space, search.sample(1)[0])
        ends = np.vstack([ends, _descend(search, frame, search.left - kept, population, False)])
    ends = _ranked(search, ends, ranking)
    for _ in range(_MOST_CLIMBS * mixed):
        before, ends = ends[0], _climb(search, ends, (search.left - floor) // 2, population)
        if (ends[0] == before)[space.is_discrete].all():
            break
    return ends


def _climb(search: Search, ends: NDArray[Any], budget: int, population: int | None) -> NDArray[Any]:
    """Search the real coordinates again, at the best discrete values and at their neighbours."""
    space, best = search.space, ends[0]
    units = np.eye(space.dimension, dtype=int)[space.is_discrete]
    moves = np.vstack([0 * units[0], units, -units])
    values = np.unique(space.shift(np.tile(best, (len(moves), 1)), moves), axis=0)
    frames = [_Frame.of(space, best).holding(space.is_discrete, value) for value in values]
    each = int(0.8 * budget) // len(frames)
    found = [_descend(search, frame, each, population, local=True) for frame in frames]
    return _ranked(search, np.vstack([ends[:2], *found]), budget // 5)


def _ranked(search: Search, decisions: NDArray[Any], budget: int) -> NDArray[Any]:
    """Return the distinct decisions, the best first if the budget pays for a comparison."""
    decisions = decisions[np.sort(np.unique(decisions, axis=0, return_index=True)[1])]
    if len(decisions) > 1 and budget >= len(decisions):
        means = search.score(decisions, budget // len(decisions), fresh=True).mean(1)
        decisions = decisions[np.argsort(-means, kind="stable")]
    search.recommend(decisions[0])
    return decisions


def _descend(
    search: Search, frame: _Frame, budget: int, population: int | None, local: bool
) -> NDArray[Any]:
    """Run one strategy. Return the decisions at the mean of its late centres, and at its last."""
    space, freedom = search.space, len(frame.basis)
    wanted = 25 + 5 * freedom if local else 60 + 15 * freedom  # generations
    fewest = 4 + int(3 * np.log(max(1, freedom)))
    members = population or max(fewest, min(_MOST_MEMBERS, budget // (4 * wanted)))
    generations = min(wanted, budget // members) if freedom else 0
    growth, spare = np.geomspace(1, _GROWTH, generations), budget // members - generations
    counts = 1 + (growth * spare / max(1, growth.sum())).astype(int)

    centres, still, leads = [np.zeros(freedom)], 0, search.recommendation is None
    spread, seed = _LOCAL_SPREAD if local else _FIRST_SPREAD, int(search.rng.integers(2**31))
    strategy: Any = generations and cmaes.CMA(
        centres[0], spread, seed=seed, population_size=members
    )
    for count in counts.tolist():
        variables = np.array([strategy.ask() for _ in range(members)])
        points = frame.points(np.vstack([centres[-1], variables]))
        centre, *decisions = projected = space.projected(points)
        scores = search.score(decisions, count, fresh=True).mean(1)
        losses = _penalties(space, frame, points[1:], projected[1:], scores) - scores
        strategy.tell(list(zip(variables, losses, strict=True)))
        centres.append(strategy.mean.copy())
        if leads:
            search.recommend(centre)
        still = still + 1 if (projected == centre).all() else 0
        if still > 2 or not _LAST_SPREAD < variables.std(0).max() < 1e15:
            break
    late = np.mean(centres[-max(1, len(centres) // 6) :], 0)
    return space.projected(frame.points(np.array([late, centres[-1]])))


def _penalties(
    space: Space, frame: _Frame, points: Floats, decisions: NDArray[Any], scores: Floats
) -> Floats:
    """Price each point's distance from its decision, beyond rounding, in the scores' own spread."""
    rounding = np.where(space.is_discrete, space.spacing / 2, 0)
    distances = np.maximum(abs(points - decisions) - rounding, 0) / frame.widths
    spread = np.subtract(*np.percentile(scores, [75, 25])) or np.ptp(scores) or 1
    return spread * (distances**2).sum(1) / ((points / frame.widths).var(0).sum() + 1e-300)
