"""The peak of a quadratic that is fitted to many noisy batches.

A strategy that ranks each batch forgets it at once, and under skewed noise its ranks lean to the
median. A regression pools all batches, and estimates the mean.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]

_MOST_VARIABLES, _MOST_POINTS = 14, 6000
_POINTS_PER_TERM = 4
_REACH = 1.5  # standard deviations of the points, along each axis of the quadratic


class Batch(NamedTuple):
    """Points that shared their random numbers, so that only their differences count."""

    variables: Floats  # [points, freedom]
    means: Floats  # [points]
    replications: int


def peak(batches: Sequence[Batch]) -> Floats | None:
    """Return the variables of the fitted peak, kept among the points; None if they are too few."""
    if not batches or (freedom := batches[0].variables.shape[1]) > _MOST_VARIABLES:
        return None
    batches = batches[-max(1, _MOST_POINTS // len(batches[0].means)) :]
    upper = np.triu_indices(freedom)
    if sum(len(b.means) - 1 for b in batches) < _POINTS_PER_TERM * (freedom + len(upper[0])):
        return None
    points = np.vstack([batch.variables for batch in batches])
    weights = np.concatenate([np.full(len(b.means), b.replications) for b in batches])
    centre = np.average(points, 0, weights)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T, aweights=weights)))
    if variances[0] <= 1e-14 * variances[-1]:
        return None

    rows = []
    for variables, means, replications in batches:
        z = (variables - centre) @ axes / np.sqrt(variances)
        row = np.column_stack([z, z[:, upper[0]] * z[:, upper[1]], means])
        # A far point says little of the peak, and much of the terms that a quadratic lacks.
        weight = replications / (1 + (z**2).mean(1)) ** 2
        rows.append((row - np.average(row, 0, weight)) * np.sqrt(weight)[:, None])
    table = np.vstack(rows)
    terms = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    squares = np.zeros((freedom, freedom))
    squares[upper] = terms[freedom:]
    curvatures, turns = np.linalg.eigh(-squares - squares.T)
    slopes = terms[:freedom] @ turns
    steps = slopes / np.maximum(curvatures, abs(slopes) / _REACH + 1e-300)
    return centre + axes @ (np.sqrt(variances) * (turns @ steps))
