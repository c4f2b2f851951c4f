"""The counter-based generator behind every random number, written so that it fuses."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsim.core.pytree import Pytree, static

GENERATOR = "threefry2x32"


def wrap_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl=GENERATOR)


def key_words(keys: Array) -> tuple[Array, Array]:
    """Return the two 32-bit words of each key, as two arrays of the keys' shape."""
    words = jax.random.key_data(keys)
    return words[..., 0], words[..., 1]


@jax.jit(inline=True)
def threefry(key: Array, counter: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., SC 2011), which is JAX's default generator.

    On a CPU, JAX runs the rounds as a loop with a pass over memory in each. Written out, they
    fuse into one kernel that is about three times as fast. The bits are the same.
    """
    return threefry_words(*key_words(key), counter)


def threefry_words(first: Array, second: Array, counter: Array) -> tuple[Array, Array]:
    """Apply Threefry-2x32 to a key that is given as its two words."""
    return threefry_rounds(first, second, 0, counter)


def threefry_rounds(first: Any, second: Any, x: Any, y: Any) -> tuple[Any, Any]:
    """Encrypt the two words x and y. Any type with the operators of 32-bit words will do."""
    schedule = (first, second, first ^ second ^ 0x1BD11BDA)
    x, y = first + x, second + y
    for group in range(1, 6):
        for rotation in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x = x + y
            y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        x, y = x + schedule[group % 3], y + (schedule[(group + 1) % 3] + group)
    return x, y


@jax.jit(inline=True)
def fold_in(key: Array, counter: ArrayLike) -> Array:
    """`jax.random.fold_in`, without its inner loop."""
    words = threefry(key, jnp.astype(counter, jnp.uint32))
    return wrap_key(jnp.stack(words, -1))


def as_uniform(bits: Array) -> Array:
    """Map 32 random bits to one of the 2²³ midpoints of (0, 1)."""
    return ((bits >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


def uniforms(key: Array, *shape: int) -> Array:
    """Draw an array of uniforms. `jax.random` takes seconds to compile one with a short axis."""
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return as_uniform(threefry(key, counters)[0])


class _KeyData(Pytree):
    """An array of keys as plain integers, which NumPy and the kernel can hold."""

    words: Any
    generator: Any = static()


def without_keys(tree: Any) -> Any:
    def plain(leaf: Any) -> Any:
        if not jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
            return leaf
        return _KeyData(words=jax.random.key_data(leaf), generator=jax.random.key_impl(leaf))

    return jax.tree.map(plain, tree)


def with_keys(tree: Any) -> Any:
    def typed(x: Any) -> Any:
        return jax.random.wrap_key_data(x.words, impl=x.generator) if isinstance(x, _KeyData) else x

    return jax.tree.map(typed, tree, is_leaf=lambda x: isinstance(x, _KeyData))
