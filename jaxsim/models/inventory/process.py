"""One period of the inventory: order, receive at once, meet what demand the stock allows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsim.core.pytree import static
from jaxsim.problem import DecisionProcess, Metrics, Sums, Transition
from jaxsim.random.distributions import Sampler
from jaxsim.random.stream import Stream


class Shelf(NamedTuple):
    period: Array
    stock: Array


class Ordering(DecisionProcess):
    """An action is a place in `orders`."""

    orders: Any  # [actions], rising from 0
    largest_within: Any  # [capacity + 1] the action of the largest order of at most so many units
    demand: Sampler
    initial_stock: Any
    holding_cost: Any
    shortage_cost: Any
    order_cost: Any
    horizon: int = static()

    @property
    def capacity(self) -> int:
        return len(self.largest_within) - 1

    @property
    def actions(self) -> int:
        return len(self.orders)

    @property
    def table_shape(self) -> tuple[int, int]:
        return self.horizon, self.capacity + 1

    def cell(self, state: Shelf) -> Array:
        period = jnp.minimum(state.period, self.horizon - 1)  # the end has no row of its own
        return period * (self.capacity + 1) + state.stock

    def init(self, stream: Stream) -> Shelf:
        return Shelf(jnp.int32(0), jnp.int32(self.initial_stock))

    def noise(self, stream: Stream) -> Array:
        return self.demand(stream.uniform()).astype(jnp.int32)

    def allowed(self, state: Shelf) -> Array:
        return state.stock + self.orders <= self.capacity

    def step(self, state: Shelf, action: Array, noise: Array) -> tuple[Shelf, Transition]:
        surplus = state.stock + jnp.asarray(self.orders)[action] - noise
        stock = jnp.maximum(surplus, 0)
        left, lost, ordered = (x.astype(float) for x in (stock, stock - surplus, action > 0))
        cost = self.holding_cost * left + self.shortage_cost * lost + self.order_cost * ordered
        sums = {"left": left, "lost": lost, "ordered": ordered}
        return Shelf(state.period + 1, stock), Transition(-cost, jnp.ones(()), sums)

    def metrics(self, totals: Sums) -> Metrics:
        return {
            "mean_stock": totals["left"] / self.horizon,
            "lost_sales": totals["lost"],
            "orders_placed": totals["ordered"],
        }


def order_up_to(process: Ordering, levels: Array, state: Shelf) -> Array:
    """The largest allowed order that does not take the stock past this period's level."""
    room = jnp.minimum(levels[state.period], process.capacity) - state.stock
    return jnp.asarray(process.largest_within)[jnp.maximum(room, 0)]
