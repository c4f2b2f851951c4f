"""The base class of distributions: a sampler for simulators, and the CDF on the host."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray
from scipy import special

from jaxsim.core.spec import Spec

Sampler = Callable[[Array], Array]
"""Maps a uniform to a draw. It is a pytree with traced parameters, so it can be a field."""


class Distribution(Spec):
    """A non-negative random variable."""

    @property
    def mean(self) -> float:
        """The expected value."""
        raise NotImplementedError

    def cdf(self, x: ArrayLike) -> NDArray[np.float64]:
        """Return P(X ≤ x) for each x, on the host."""
        raise NotImplementedError

    def sampler(self) -> Sampler:
        """Return a function that maps a uniform, or an array of them, to draws by inversion.

        Store it as a field of a simulator, and call it on `stream.uniform()`.
        """
        raise NotImplementedError

    def quantile(self, probability: ArrayLike) -> NDArray[np.float64]:
        """Return the least x with P(X ≤ x) ≥ `probability`, on the host."""
        low, high = (np.full(np.shape(probability), end) for end in (-90.0, 90.0))
        for _ in range(60):  # bisect on ln(x / mean)
            middle = (low + high) / 2
            enough = self.cdf(self.mean * np.exp(middle)) >= np.asarray(probability)
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return self.mean * np.exp(high)

    def knots(self) -> NDArray[np.float64]:
        """Return ascending points from 0 to the end of the tail, with the CDF smooth between."""
        return np.unique(np.append(0, self.quantile(special.expit(np.linspace(-30, 30, 241)))))

    def excess(self, level: float, chance: float = 1.0) -> float:
        """Return the mean of max(X − level, 0) that comes from the largest `chance` of draws."""
        cut = max(level, float(self.quantile(1 - chance)) if chance < 1 else 0)
        beyond = max(0.0, self.mean - float(self.survival_integral(cut)))
        return beyond + (cut - level) * min(chance, 1 - float(self.cdf(cut * (1 - 1e-9))))

    def survival_integral(
        self, ends: ArrayLike, weight: Callable[[Any], Any] = np.ones_like
    ) -> NDArray[np.float64]:
        """Return ∫ weight(t)·P(X > t) dt from 0 to each end; with no weight, E min(X, end).

        The weight must be smooth between neighbouring `ends`.
        """
        edges = np.union1d(self.knots(), ends)
        nodes, masses = legendre.leggauss(12)
        half = np.diff(edges)[:, None] / 2
        t = edges[:-1, None] + half * (nodes + 1)
        pieces = (half * weight(t) * (1 - self.cdf(t))) @ masses
        return np.append(0, pieces.cumsum())[np.searchsorted(edges, np.asarray(ends))]
