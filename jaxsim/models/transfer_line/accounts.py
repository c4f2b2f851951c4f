"""The line's profit, the same for both simulators and the exact solver."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsim.core.pytree import Pytree, static


class Accounts(Pytree):
    profit_per_part: Any  # π
    holding_cost: Any  # h
    adds_parts_in_work: bool = static(default=False)
    """Whether the unfinished part on each machine but the first is held, beside those waiting."""

    def amounts(self, finished: Any, held: Any) -> dict[str, Any]:
        """Return the metrics from parts finished and part-time held, over a period or as rates."""
        profit = self.profit_per_part * finished - self.holding_cost * held
        return {"profit_rate": profit, "throughput": finished, "work_in_progress": held}


SPACE = "buffer_space"


def buffer_space(sizes: Array, like: Array) -> Array:
    """Return the sum of sizes [buffers, …] in the shape of a metric, whose first axes it shares."""
    total = sizes.sum(0, dtype=like.dtype)
    return jnp.broadcast_to(jnp.expand_dims(total, range(total.ndim, like.ndim)), like.shape)
