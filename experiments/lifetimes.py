"""Maximum likelihood for times of which some are right-censored."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, stats

from jaxsim.core.errors import InputError
from jaxsim.random.distributions import Distribution, Exponential, Gamma, Lognormal, Weibull

_GROUPS = 8192
_Counted = tuple[NDArray[Any], NDArray[Any]]  # different times, and how often each occurs


class Fit(NamedTuple):
    distribution: Distribution
    log_likelihood: float
    aic: float  # Akaike's criterion; smaller is better


class _Family(NamedTuple):
    law: Any  # SciPy's, with a shape and a scale
    start: Callable[[float], float]  # a shape, from the spread of the logarithms
    build: Callable[..., Distribution]


def _lognormal(shape: float, scale: float) -> Distribution:
    mean = scale * np.exp(shape**2 / 2)
    return Lognormal(mean=mean, sd=mean * np.sqrt(np.expm1(shape**2)))


_SHAPED = {
    "gamma": _Family(stats.gamma, lambda spread: spread**-2, Gamma),
    "weibull": _Family(stats.weibull_min, lambda spread: 1 / spread, Weibull),
    "lognormal": _Family(stats.lognorm, lambda spread: spread, _lognormal),
}
FAMILIES = ("exponential", *_SHAPED)


def maximum_likelihood(name: str, times: NDArray[Any], failed: NDArray[np.bool_]) -> Fit:
    """The best member of a family, or an `InputError` that says why there is none."""
    if name == "exponential":
        mean = times.sum() / failed.sum()
        log_likelihood = float(-failed.sum() * (np.log(mean) + 1))
        return Fit(Exponential(mean=mean), log_likelihood, 2 - 2 * log_likelihood)
    if np.ptp(times[failed]) == 0:
        raise InputError("it needs at least two different failure times")
    law, start, build = _SHAPED[name]

    def parameters(point: NDArray[Any]) -> tuple[float, float]:
        """From the logarithms of the shape and the median, which barely depend on each other."""
        shape, median = np.exp(point)
        return shape, median / law.median(shape)

    def loss(point: NDArray[Any], ends: _Counted, cuts: _Counted) -> float:
        shape, scale = parameters(point)
        total = (ends[1] * law.logpdf(ends[0], shape, scale=scale)).sum()
        total += (cuts[1] * law.logsf(cuts[0], shape, scale=scale)).sum()
        return -total / failed.sum() if np.isfinite(total) else np.inf

    ends, cuts = (
        np.unique(times[rows], return_counts=True) for rows in (failed, ~failed & (times > 0))
    )
    grouped = _grouped(*ends), _grouped(*cuts)
    # Censored times count at the start too, so that none lies beyond the reach of floats.
    logs = np.log(times[times >= times[failed].min()])
    spread = max(logs.std(), np.ptp(logs) / 6)
    first = np.array([np.log(start(spread)), logs.mean()])
    simplex = first + np.array([[0, 0], [0.5, 0], [0, spread / 2]])
    options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-9, "maxfev": 1000}
    with np.errstate(all="ignore"):
        best = optimize.minimize(loss, first, grouped, method="Nelder-Mead", options=options)
        if not (best.success and np.isfinite(best.fun)):
            raise InputError("its likelihood has no maximum that could be found")
        shape, scale = parameters(best.x)
        try:
            distribution = build(shape=shape, scale=scale)
        except InputError as error:
            raise InputError(f"its best fit cannot be simulated ({error})") from None
        log_likelihood = float(-loss(best.x, ends, cuts) * failed.sum())
    return Fit(distribution, log_likelihood, 4 - 2 * log_likelihood)


def _grouped(times: NDArray[Any], counts: NDArray[Any]) -> _Counted:
    """Merge near neighbours at their geometric mean, so that a long log is searched quickly."""
    if len(times) <= _GROUPS:
        return times, counts
    logs = np.log(times)
    sizes, sums = (np.histogram(logs, _GROUPS, weights=w)[0] for w in (counts, counts * logs))
    return np.exp(sums[sizes > 0] / sizes[sizes > 0]), sizes[sizes > 0]


def kaplan_meier(times: NDArray[Any], failed: NDArray[np.bool_]) -> Any:
    """The survival function that the data give without a family (SciPy's)."""
    return stats.ecdf(stats.CensoredData.right_censored(times, ~failed)).sf
