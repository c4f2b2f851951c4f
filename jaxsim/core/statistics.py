"""Estimates with 95% intervals."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special


class Estimate(NamedTuple):
    """A mean and its 95% interval. All three are equal for an exact value."""

    mean: Any
    low: Any
    high: Any

    @classmethod
    def of(cls, samples: ArrayLike, axis: int = -1) -> "Estimate":
        """Student's interval from independent samples along `axis`."""
        mean, error = mean_and_error(samples, axis)
        half_width = special.stdtrit(np.shape(samples)[axis] - 1, 0.975) * error
        return cls(mean, mean - half_width, mean + half_width)

    @classmethod
    def over_runs(cls, samples: NDArray[Any]) -> "Estimate":
        """The mean of samples [runs, replications], with the error of both axes.

        The runs share their replications, so the spread between runs alone would miss the noise
        of the scoring, and would be zero where they all agree.
        """
        scoring = cls.of(samples.mean(0))
        between = cls.of(samples.mean(1)).half_width if len(samples) > 1 else 0.0
        half_width = np.hypot(scoring.half_width, between)
        return cls(scoring.mean, scoring.mean - half_width, scoring.mean + half_width)

    @property
    def half_width(self) -> Any:
        return (self.high - self.low) / 2

    def at(self, index: Any) -> "Estimate":
        """The estimate of one candidate, or of a slice of them."""
        return Estimate(*(part[index] for part in self))

    def to_dict(self) -> dict[str, Any]:
        return {name: np.asarray(part).tolist() for name, part in self._asdict().items()}

    def __str__(self) -> str:
        """The mean ± the half width, to the digits that the interval supports."""
        if np.ndim(self.mean) > 0:
            return ", ".join(str(self.at(i)) for i in range(len(self.mean)))
        if not self.half_width > 1e-7 * abs(self.mean):
            return f"{self.mean:.7g}"
        digits = max(0, 1 - int(np.floor(np.log10(self.half_width))))
        return f"{self.mean:.{digits}f} ± {self.half_width:.{digits}f}"


def mean_and_error(samples: ArrayLike, axis: int = -1) -> tuple[NDArray[Any], NDArray[Any]]:
    """The mean and its standard error, summed in float64."""
    values = np.asarray(samples)
    spread = values.std(axis, ddof=1, dtype=float)
    return values.mean(axis, dtype=float), spread / np.sqrt(values.shape[axis])


def all_equal(samples: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether the samples along the last axis differ by no more than float32's rounding."""
    return np.ptp(samples, axis=-1) <= 2.0**-22 * abs(samples).max(-1)


def rarest_seen(replications: int, confidence: float = 0.95) -> int:
    """The N for which an event of 1 in N shows in so many replications, with that confidence."""
    return max(1, int(1 / -np.expm1(np.log1p(-confidence) / replications)))


def linearise(numerator: NDArray[Any], denominator: NDArray[Any], axis: int) -> NDArray[Any]:
    """Samples whose mean is the ratio of the sums and whose spread is its error (delta method).

    A ratio of nothing to nothing, such as the share served of no demand, is 0.
    """
    scale = denominator.mean(axis, keepdims=True, dtype=float)
    scale = np.where((scale == 0) & ~numerator.any(axis, keepdims=True), 1, scale)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = numerator.mean(axis, keepdims=True, dtype=float) / scale
        return ratio + (numerator - ratio * denominator) / scale
