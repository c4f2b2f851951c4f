"""The families that are fitted, each as the law of a time over its scale.

They are written on `scipy.special`, since a fit makes thousands of small calls.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxsim.random.distributions import Distribution, Exponential, Gamma, Lognormal, Weibull

Function = Callable[[Any, Any], Any]


class Family(NamedTuple):
    """Each function takes the shape second."""

    log_density: Function
    hazard: Function  # cumulative: −log of the survival function
    time_at: Function  # the inverse of `hazard`
    start: Callable[[float], float] | None  # a shape from the spread of log times, if it has one
    keys: Callable[[Any, Any], dict[str, Any]]  # of (scale, shape); `mean` is always among them
    build: Callable[..., Distribution]  # from those keys


def _gamma_hazard(x: Any, shape: Any) -> Any:
    """Beyond the range of floats, the tail is the first term of its asymptotic series."""
    below, above = special.gammainc(shape, x), special.gammaincc(shape, x)
    far = x - special.xlogy(shape, x) + special.gammaln(shape) + np.log(x - shape + 1)
    return np.where(below < 0.5, -np.log1p(-below), np.where(above > 1e-300, -np.log(above), far))


def _gamma_time(hazard: Any, shape: Any) -> Any:
    early = special.gammaincinv(shape, -np.expm1(-hazard))
    return np.where(hazard < 1, early, special.gammainccinv(shape, np.exp(-hazard)))


def _lognormal_keys(scale: Any, shape: Any) -> dict[str, Any]:
    mean = scale * np.exp(shape**2 / 2)
    return {"mean": mean, "sd": mean * np.sqrt(np.expm1(shape**2))}


FAMILIES = {
    "exponential": Family(
        lambda x, _: -x,
        lambda x, _: x,
        lambda hazard, _: hazard,
        None,
        lambda scale, _: {"mean": scale},
        Exponential,
    ),
    "gamma": Family(
        lambda x, shape: special.xlogy(shape - 1, x) - x - special.gammaln(shape),
        _gamma_hazard,
        _gamma_time,
        lambda spread: spread**-2,
        lambda scale, shape: {"shape": shape, "scale": scale, "mean": shape * scale},
        lambda shape, scale, mean: Gamma(shape=shape, scale=scale),
    ),
    "weibull": Family(
        lambda x, shape: np.log(shape) + special.xlogy(shape - 1, x) - x**shape,
        lambda x, shape: x**shape,
        lambda hazard, shape: hazard ** (1 / shape),
        lambda spread: 1 / spread,
        lambda scale, shape: {
            "shape": shape,
            "scale": scale,
            "mean": scale * special.gamma(1 + 1 / shape),
        },
        lambda shape, scale, mean: Weibull(shape=shape, scale=scale),
    ),
    "lognormal": Family(
        lambda x, shape: -((np.log(x) / shape) ** 2) / 2 - np.log(x * shape * np.sqrt(2 * np.pi)),
        lambda x, shape: -special.log_ndtr(-np.log(x) / shape),
        lambda hazard, shape: np.exp(-shape * special.ndtri_exp(-hazard)),
        lambda spread: spread,
        _lognormal_keys,
        Lognormal,
    ),
}
