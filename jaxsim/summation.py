"""A compensated sum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Total(NamedTuple):
    value: Array
    error: Array

    def plus(self, amount: Array) -> "Total":
        amount += self.error
        value = self.value + amount
        return Total(value, amount - (value - self.value))
