"""A first sample of the whole space, which finds points at which to begin a descent."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from learners.search.frame import Frame
from learners.search.search import Search
from learners.search.trial import distinct

_SHARES = (0.5, 0.5, 1)  # of the budget that is left, in each round of successive halving
_KEPT = 4  # a round keeps one point in so many
_FEWEST, _MOST = 6, 512  # points


class Survey(NamedTuple):
    leads: NDArray[Any]  # [N, D] the best points, best first
    safest: NDArray[Any]  # [D] the point that meets the constraints with most to spare


def survey(search: Search, starts: NDArray[Any], budget: int, replications: int) -> Survey:
    """Try the starts and points all over the space, and give the better ones more replications."""
    count = int(np.clip(budget // (2 * replications), _FEWEST, _MOST))
    points = distinct(np.vstack([starts, _spread(search, count)]))[: min(count, budget // 2)]
    floor, safest = search.left - budget, None
    for share in _SHARES:
        if (each := int(share * (search.left - floor)) // len(points)) < 1:
            break
        each = max(1, search.affordable(each * len(points), len(points)))
        trial = search.trial(points, each, fresh=True)
        if safest is None:
            # Of those that seem as safe, the worst scorer is the likeliest to be truly safe.
            spare = trial.slacks.mean(1) / (trial.slacks.std((0, 1)) + 1e-300)
            safest = points[np.lexsort((trial.scores.mean(1), -spare.min(1, initial=np.inf)))[0]]
        points = points[trial.order[: max(2, len(points) // _KEPT)]]
        search.recommend(points[0])
    return Survey(points, points[0] if safest is None else safest)


def _spread(search: Search, count: int) -> NDArray[Any]:
    """Return points on the diagonal and at random, on both scales, mixed so any prefix has each.

    On the diagonal all coordinates rise together, as stocks, limits and capacities often should.
    Random points never lie there when there are many coordinates.
    """
    space, (low, high) = search.space, search.space.region
    frames = Frame.linear(space, search.start), Frame.logarithmic(space, search.start)
    along = max(3, count // (8 if space.dimension > 1 else 2))
    halving = [int(f"{i:b}"[::-1], 2) / 2 ** i.bit_length() for i in range(1, along)]
    diagonal = np.array([1, halving[0], 0, *halving[1:]])[:, None] + np.zeros(space.dimension)
    points = np.empty((count, 4, space.dimension))
    for column, frame in enumerate(frames):
        first, last = frame.warped(low), frame.warped(high)
        shares = np.vstack([diagonal, search.rng.random((count, space.dimension))])[:count]
        points[:, column] = frame.unwarped(first + shares * (last - first))
        shares = search.rng.random((count, space.dimension))
        points[:, 2 + column] = frame.unwarped(first + shares * (last - first))
    if space.linear:  # projection would put most points on the faces
        points[:, 2] = search.sample(count)
    return space.projected(points.reshape(-1, space.dimension)[: 2 * count])
