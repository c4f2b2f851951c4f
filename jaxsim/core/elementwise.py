"""Forms of small operations that stay cheap inside a vectorised step."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array


def larger(a: Any, b: Any) -> Array:
    """One instruction, where `jnp.maximum` takes several to pass a NaN on."""
    return jnp.where(a > b, a, b)


def smaller(a: Any, b: Any) -> Array:
    return jnp.where(a < b, a, b)


def pick(options: Sequence[Any], index: Array) -> Array:
    """`options[index]` as a chain of selections, which vectorises. The ends extend outwards."""
    picked = options[0]
    for position, option in enumerate(options[1:], 1):
        picked = jnp.where(index >= position, option, picked)
    return picked
