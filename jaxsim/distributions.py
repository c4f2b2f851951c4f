"""Distributions of times and demands. Each is sampled from one uniform, by its inverse CDF.

That needs no rejection loop, so it vectorises, and it keeps two systems that differ in a
parameter coupled on common noise.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Annotated, Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray
from pydantic import AfterValidator, BeforeValidator, Field, model_validator
from scipy import special

from jaxsim import quantile_series
from jaxsim.errors import unknown
from jaxsim.spec import NonNegative, Positive, Real, Spec

Sampler = Callable[[Array], Array]
"""Maps a uniform to a draw. It is a pytree with traced parameters, so it can be a field."""


class Distribution(Spec):
    """A non-negative random variable."""

    @property
    def mean(self) -> float:
        raise NotImplementedError

    def cdf(self, x: ArrayLike) -> NDArray[np.float64]:
        """P(X ≤ x), on the host."""
        raise NotImplementedError

    def sampler(self) -> Sampler:
        raise NotImplementedError

    def quantile(self, probability: ArrayLike) -> NDArray[np.float64]:
        """The least x with P(X ≤ x) ≥ `probability`, on the host."""
        low, high = (np.full(np.shape(probability), end) for end in (-90.0, 90.0))
        for _ in range(60):  # bisect on ln(x / mean)
            middle = (low + high) / 2
            enough = self.cdf(self.mean * np.exp(middle)) >= np.asarray(probability)
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return self.mean * np.exp(high)

    def knots(self) -> NDArray[np.float64]:
        """Rising points from 0 to the end of the tail, between which the CDF is smooth."""
        return np.unique(np.append(0, self.quantile(special.expit(np.linspace(-30, 30, 241)))))

    def survival_integral(
        self, ends: ArrayLike, weight: Callable[[Any], Any] = np.ones_like
    ) -> NDArray[np.float64]:
        """∫ weight(t)·P(X > t) dt from 0 to each of `ends`. With no weight, E min(X, end).

        The weight must be smooth between neighbouring `ends`.
        """
        edges = np.union1d(self.knots(), ends)
        nodes, masses = legendre.leggauss(12)
        half = np.diff(edges)[:, None] / 2
        t = edges[:-1, None] + half * (nodes + 1)
        pieces = (half * weight(t) * (1 - self.cdf(t))) @ masses
        return np.append(0, pieces.cumsum())[np.searchsorted(edges, np.asarray(ends))]


def _exactly_one(**given: float | None) -> None:
    present = [name for name, value in given.items() if value is not None]
    if len(present) != 1:
        found = f"got both {' and '.join(present)}" if present else "got none"
        raise ValueError(f"give exactly one of {', '.join(given)}; {found}")


class Exponential(Distribution):
    dist: Literal["exponential"] = "exponential"
    given_rate: Positive | None = Field(default=None, alias="rate")
    given_mean: Positive | None = Field(default=None, alias="mean")

    @model_validator(mode="after")
    def _check(self) -> Self:
        _exactly_one(rate=self.given_rate, mean=self.given_mean)
        return self

    @property
    def rate(self) -> float:
        return self.given_rate or 1 / self.mean

    @property
    def mean(self) -> float:
        return self.given_mean or 1 / self.rate

    def cdf(self, x: ArrayLike) -> NDArray[np.float64]:
        return -np.expm1(-self.rate * np.maximum(x, 0))

    def sampler(self) -> Sampler:
        return Partial(self._quantile, self.mean)

    @staticmethod
    def _quantile(mean: Array, uniform: Array) -> Array:
        return -mean * jnp.log(1 - uniform)


@cache
def _log_gamma_series(shape: float) -> NDArray[np.float64]:
    return quantile_series.fit(lambda u: np.log(special.gammaincinv(shape, u) / shape))


class Gamma(Distribution):
    dist: Literal["gamma"] = "gamma"
    shape: Annotated[Real, Field(ge=0.05, le=1e6)]
    given_rate: Positive | None = Field(default=None, alias="rate")
    given_scale: Positive | None = Field(default=None, alias="scale")
    given_mean: Positive | None = Field(default=None, alias="mean")

    @model_validator(mode="after")
    def _check(self) -> Self:
        _exactly_one(rate=self.given_rate, scale=self.given_scale, mean=self.given_mean)
        return self

    @property
    def rate(self) -> float:
        return self.given_rate or self.shape / self.mean

    @property
    def mean(self) -> float:
        return self.given_mean or self.shape * (self.given_scale or 1 / self.rate)

    def cdf(self, x: ArrayLike) -> NDArray[np.float64]:
        return special.gammainc(self.shape, self.rate * np.maximum(x, 0))

    def sampler(self) -> Sampler:
        return Partial(self._quantile, self.mean, _log_gamma_series(self.shape))

    @staticmethod
    def _quantile(mean: Array, series: Array, uniform: Array) -> Array:
        return mean * jnp.exp(quantile_series.evaluate(series, uniform))


class Weibull(Distribution):
    dist: Literal["weibull"] = "weibull"
    shape: Annotated[Real, Field(ge=0.2)]
    scale: Positive

    @property
    def mean(self) -> float:
        return self.scale * math.gamma(1 + 1 / self.shape)

    def cdf(self, x: ArrayLike) -> NDArray[np.float64]:
        with np.errstate(over="ignore"):
            return -np.expm1(-((np.maximum(x, 0) / self.scale) ** self.shape))

    def sampler(self) -> Sampler:
        return Partial(self._quantile, self.shape, self.scale)

    @staticmethod
    def _quantile(shape: Array, scale: Array, uniform: Array) -> Array:
        return scale * jnp.exp(jnp.log(-jnp.log(1 - uniform)) / shape)


class Lognormal(Distribution):
    """`mean` and `sd` are those of the variable itself, not of its logarithm."""

    dist: Literal["lognormal"] = "lognormal"
    given_mean: Positive = Field(alias="mean")
    sd: Positive

    @property
    def mean(self) -> float:
        return self.given_mean

    @property
    def _log_moments(self) -> tuple[float, float]:
        variance = math.log1p((self.sd / self.mean) ** 2)
        return math.log(self.mean) - variance / 2, math.sqrt(variance)

    def cdf(self, x: ArrayLike) -> NDArray[np.float64]:
        location, spread = self._log_moments
        with np.errstate(divide="ignore"):
            return special.ndtr((np.log(np.maximum(x, 0)) - location) / spread)

    def sampler(self) -> Sampler:
        return Partial(self._quantile, *self._log_moments)

    @staticmethod
    def _quantile(location: Array, spread: Array, uniform: Array) -> Array:
        return jnp.exp(location + spread * quantile_series.standard_normal(uniform))


class Uniform(Distribution):
    dist: Literal["uniform"] = "uniform"
    low: NonNegative
    high: Positive

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.low >= self.high:
            raise ValueError(
                f"low ({self.low:g}) must be below high ({self.high:g}); "
                'for one value use dist = "constant"'
            )
        return self

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2

    def cdf(self, x: ArrayLike) -> NDArray[np.float64]:
        return np.clip((np.asarray(x, float) - self.low) / (self.high - self.low), 0, 1)

    def sampler(self) -> Sampler:
        return Partial(self._quantile, self.low, self.high)

    @staticmethod
    def _quantile(low: Array, high: Array, uniform: Array) -> Array:
        return low + (high - low) * uniform


class Constant(Distribution):
    dist: Literal["constant"] = "constant"
    value: NonNegative

    @property
    def mean(self) -> float:
        return self.value

    def cdf(self, x: ArrayLike) -> NDArray[np.float64]:
        return (np.asarray(x, float) >= self.value).astype(float)

    def sampler(self) -> Sampler:
        return Partial(self._quantile, self.value)

    @staticmethod
    def _quantile(value: Array, uniform: Array) -> Array:
        return jnp.full_like(uniform, value)


class Empirical(Distribution):
    """A list of values, equally likely unless `weights` (in any scale) say otherwise."""

    dist: Literal["empirical"] = "empirical"
    values: tuple[NonNegative, ...] = Field(min_length=1, max_length=100_000)
    weights: tuple[NonNegative, ...] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.weights is not None and len(self.weights) != len(self.values):
            raise ValueError(
                f"{len(self.weights)} for {len(self.values)} values: give one weight a value"
            )
        if self.weights is not None and sum(self.weights) == 0:
            raise ValueError("the weights are all 0: make at least one positive")
        return self

    def masses(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The values in rising order, and their probabilities."""
        order = np.argsort(self.values)
        weights = np.asarray(self.weights or np.ones(len(self.values)))
        return np.asarray(self.values)[order], weights[order] / weights.sum()

    def knots(self) -> NDArray[np.float64]:
        return np.unique((0, *self.values))

    @property
    def mean(self) -> float:
        return float(np.dot(*self.masses()))

    def cdf(self, x: ArrayLike) -> NDArray[np.float64]:
        values, masses = self.masses()
        return np.append(0, masses.cumsum())[np.searchsorted(values, np.asarray(x), side="right")]

    def sampler(self) -> Sampler:
        values, masses = self.masses()
        return Partial(self._quantile, values, masses.cumsum()[:-1])

    @staticmethod
    def _quantile(values: Array, edges: Array, uniform: Array) -> Array:
        return jnp.asarray(values)[jnp.searchsorted(edges, uniform, method="scan_unrolled")]


_KINDS: dict[str, type[Distribution]] = {
    kind.model_fields["dist"].default: kind
    for kind in (Exponential, Gamma, Weibull, Lognormal, Uniform, Constant, Empirical)
}


def _from_table(given: Any) -> Any:
    if isinstance(given, Distribution):
        return given
    if not isinstance(given, Mapping) or "dist" not in given:
        raise ValueError(
            f'must be a distribution such as {{ dist = "exponential", mean = 2 }}, not {given!r}'
        )
    if str(given["dist"]) not in _KINDS:
        raise unknown("dist", given["dist"], _KINDS)
    return _KINDS[given["dist"]].model_validate(given)


def _takes_time(distribution: Distribution) -> Distribution:
    if distribution.mean == 0:
        raise ValueError("is always 0, so no time would pass: give it a positive mean")
    return distribution


Random = Annotated[Distribution, BeforeValidator(_from_table)]
"""The type of a model's key that holds any distribution."""

RandomTime = Annotated[Random, AfterValidator(_takes_time)]
"""The same, with a positive mean."""
