"""The likelihood of a log under censoring and truncation, for one family."""

from typing import Any, NamedTuple

import numpy as np

from experiments.fitting.families import Family
from experiments.fitting.log import Floats, Log

_GROUPS = 2048


class Counted(NamedTuple):
    times: Floats  # [1 or 2, rows]
    counts: Floats


class Terms(NamedTuple):
    """A log as the four kinds of term in its likelihood."""

    exact: Counted
    survived: Counted  # every lower end, exact times apart
    between: Counted  # both ends of the intervals
    entered: Counted

    @classmethod
    def of(cls, log: Log) -> "Terms":
        def counted(rows: Any, *times: Floats) -> Counted:
            """Equal rows are merged. A pair is one complex number, which sorts fast."""
            keys = times[0][rows] + (1j * times[1][rows] if times[1:] else 0)
            keys, codes = np.unique(keys, return_inverse=True)
            parts = np.array([keys.real, keys.imag][: len(times)])
            return Counted(parts, np.bincount(codes, log.units[rows], len(keys)))

        return cls(
            counted(log.exact, log.low),
            counted(~log.exact & (log.low > 0), log.low),
            counted(~log.exact & log.failed, log.low, log.high),
            counted(log.entry > 0, log.entry),
        )

    @property
    def rows(self) -> int:
        return sum(len(part.counts) for part in self)

    def grouped(self, knots: Floats) -> "Terms":
        """Merge near neighbours, so that a long log is searched quickly.

        No group spans a knot. It would move failures across, which the test of fit would detect.
        """
        return Terms(*(_grouped(terms, knots) for terms in self))


def _grouped(terms: Counted, knots: Floats) -> Counted:
    if len(terms.counts) <= _GROUPS:
        return terms
    logs = np.log(np.maximum(terms.times, 1e-300))
    axes, bins = logs, _GROUPS
    if len(logs) == 2:  # by the upper end and by the width
        width = np.log(np.minimum(logs[1] - logs[0], 30))
        axes, bins = np.array([logs[1], width]), _GROUPS // 16
    codes = np.zeros(len(terms.counts), int)
    for axis in axes:
        codes = codes * (bins + 1) + (bins * (axis - axis.min()) / (np.ptp(axis) or 1)).astype(int)
    for pieces in np.searchsorted(knots, terms.times):
        codes = codes * (len(knots) + 1) + pieces
    _, codes = np.unique(2 * codes + (terms.times[0] == 0), return_inverse=True)
    counts = np.bincount(codes, terms.counts)
    means = np.exp([np.bincount(codes, terms.counts * row) / counts for row in logs])
    return Counted(np.where(means < 1e-299, 0, means), counts)


class Likelihood(NamedTuple):
    """A point is the log of the cumulative hazard at the pivot, and then that of any shape.

    With the pivot among the failures, these two barely depend on each other under any censoring.
    """

    family: Family
    terms: Terms
    pivot: float

    def scale_and_shape(self, points: Floats) -> tuple[Any, Any]:
        """Each has the shape of `points`, with an axis of size 1 in place of the last."""
        shape = np.exp(points[..., 1:2]) if self.family.start else np.ones_like(points[..., :1])
        return self.pivot / self.family.time_at(np.exp(points[..., :1]), shape), shape

    def __call__(self, points: Floats, knots: Any = (), steps: Any = ()) -> Any:
        """Return the log-likelihood of each of some points, [..., parameters].

        From each of `knots` on, the family's hazard rate is multiplied by the exponential of its
        entry in `steps`. That is the alternative of the test of fit.
        """
        family, (exact, survived, between, entered) = self.family, self.terms
        with np.errstate(all="ignore"):
            scale, shape = self.scale_and_shape(points)
            logs = np.append(0, steps)

            def plain(times: Any) -> Any:
                return family.hazard(times / scale, shape)

            def hazard(times: Floats) -> Any:
                if not len(knots):
                    return plain(times)
                piece, starts = np.searchsorted(knots, times), np.append(0, plain(knots))
                before = np.append(0, (np.exp(logs[:-1]) * np.diff(starts)).cumsum())
                return before[piece] + np.exp(logs[piece]) * (plain(times) - starts[piece])

            density = family.log_density(exact.times[0] / scale, shape) - np.log(scale)
            if len(knots):
                times = exact.times[0]
                density += logs[np.searchsorted(knots, times)] + plain(times) - hazard(times)
            within = np.log(-np.expm1(hazard(between.times[0]) - hazard(between.times[1])))
            total = density @ exact.counts + within @ between.counts
            total += hazard(entered.times[0]) @ entered.counts
            total -= hazard(survived.times[0]) @ survived.counts
        return np.where(np.isfinite(total), total, -np.inf)
