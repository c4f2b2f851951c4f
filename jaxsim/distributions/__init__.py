"""Distributions of times and demands. Each is sampled from one uniform, by its inverse CDF.

That needs no rejection loop, so it vectorises, and it keeps two systems that differ in a
parameter coupled on common noise.
"""

from jaxsim.distributions.base import Distribution, Sampler
from jaxsim.distributions.continuous import (
    Erlang,
    Exponential,
    Gamma,
    Lognormal,
    Normal,
    Triangular,
    Uniform,
    Weibull,
)
from jaxsim.distributions.discrete import Constant, Empirical, Poisson
from jaxsim.distributions.keys import Random, RandomTime, as_distribution

__all__ = [
    "Constant",
    "Distribution",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "Lognormal",
    "Normal",
    "Poisson",
    "Random",
    "RandomTime",
    "Sampler",
    "Triangular",
    "Uniform",
    "Weibull",
    "as_distribution",
]
