"""Random numbers, addressed by position so that they never depend on how a batch is laid out."""

import enum

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsim.core.generator import GENERATOR, as_uniform, fold_in, threefry, uniforms
from jaxsim.random.quantile_series import standard_normal

MAX_BLOCK = 1 << 16
"""Steps that one key serves; the upper half of the counter numbers the draws within a step."""


class Purpose(enum.IntEnum):
    """A seed gives one family of streams to each purpose, so a report never sees search noise."""

    REPORT = 0
    SEARCH = 1


def root_key(seed: int, purpose: Purpose) -> Array:
    return fold_in(jax.random.key(jnp.uint32(seed), impl=GENERATOR), int(purpose))


class Stream:
    """The random numbers of one step. Each call gives a new, independent one."""

    def __init__(self, key: Array, step: ArrayLike = 0) -> None:
        self.root = key
        self._counter = jnp.astype(step, jnp.uint32)

    def _next(self) -> Array:
        self._counter += MAX_BLOCK
        return self._counter

    def key(self) -> Array:
        """A key for `jax.random`."""
        return fold_in(self.root, self._next())

    def bits(self) -> Array:
        """32 random bits."""
        return threefry(self.root, self._next())[0]

    def words(self) -> tuple[Array, Array]:
        """Twice 32 random bits, for the price of one if a single kernel uses both."""
        return threefry(self.root, self._next())

    def uniform(self, shape: int | tuple[int, ...] = ()) -> Array:
        """Draw one uniform number from (0, 1), or an array of that shape.

        The values are the interval's 2²³ midpoints, and are the same with x64 on or off.
        """
        if shape == ():
            return as_uniform(self.bits())
        return uniforms(self.key(), *(shape if isinstance(shape, tuple | list) else (shape,)))

    def normal(self, shape: int | tuple[int, ...] = ()) -> Array:
        """Draw one standard normal number, or an array of that shape. None lies beyond ±5.3."""
        return standard_normal(self.uniform(shape))
