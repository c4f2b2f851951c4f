"""The cross-entropy method with a normal distribution for each discrete coordinate.

It covers the whole box in a few large generations, and never lets a coordinate's spread fall below
a step. That suits a simulator on which a wide batch is cheap. One population is on a linear scale,
and one on a logarithmic scale.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from learners.search.frame import Frame
from learners.search.search import Search

MEMBERS = 128  # of each population

_GENERATIONS = 32
_GROWTH = 16  # the factor by which replications grow from the first generation to the last
_ELITE, _SMOOTHING = 0.2, 0.7
_LEAST_SPREAD = 0.4  # the least standard deviation, in steps to the next value


def centres(search: Search, budget: int, members: int) -> NDArray[Any]:
    """Spend up to `budget`, and return the decision at the mean of each population, [2, D]."""
    space, batch = search.space, 2 * members
    frames = Frame.linear(space, search.start), Frame.logarithmic(space, search.start)
    low, high = (np.array([frame.warped(end) for frame in frames]) for end in space.region)
    means, spreads = (low + high) / 2, (high - low) / 2

    def decisions_at(places: NDArray[Any]) -> NDArray[Any]:
        return space.projected(np.vstack(list(map(Frame.unwarped, frames, places))))

    growth = np.geomspace(1, _GROWTH, min(_GENERATIONS, budget // batch))
    for count in 1 + (growth * (budget // batch - len(growth)) / growth.sum()).astype(int):
        steps = search.rng.standard_normal((2, members, space.dimension))
        decisions = decisions_at(means[:, None] + spreads[:, None] * steps)
        losses = search.trial(decisions, count, fresh=True).losses.reshape(2, members)
        for i, (frame, own) in enumerate(zip(frames, np.split(decisions, 2), strict=True)):
            elite = frame.warped(own[np.argsort(losses[i])[: round(_ELITE * members)]])
            # Measured from the old mean, the spread stays wide for as long as the mean is moving.
            fitted = np.sqrt(((elite - means[i]) ** 2).mean(0))
            step = frame.warped(frame.unwarped(means[i]) + space.spacing) - means[i]
            spreads[i] += _SMOOTHING * (np.maximum(fitted, _LEAST_SPREAD * step) - spreads[i])
            means[i] += _SMOOTHING * (elite.mean(0) - means[i])
        search.recommend(decisions_at(means[:, None])[losses.mean(1).argmin()])
    return decisions_at(means[:, None])
