"""A small decision process of the kind that a user would write."""

import jax.numpy as jnp

import jaxsim


class Shop(jaxsim.DecisionProcess):
    """Action 0 waits for a customer, who buys if there is stock. Action 1 refills the shelf."""

    shelf: int = jaxsim.static(default=3)
    price: float = 5.0

    @property
    def actions(self):
        return 2

    @property
    def table_shape(self):
        return (self.shelf + 1,)

    def cell(self, stock):
        return stock

    def allowed(self, stock):
        return jnp.array([True, stock < self.shelf])

    def init(self, stream):
        return self.shelf

    def noise(self, stream):
        return -2 * jnp.log(stream.uniform())

    def step(self, stock, action, gap):
        reward = jnp.where(action == 1, -4.0, jnp.where(stock > 0, self.price, 0.0))
        stock = jnp.where(action == 1, self.shelf, jnp.maximum(stock - 1, 0))
        return stock, jaxsim.Transition(reward, jnp.where(action == 1, 0.5, gap))


def refill_at(process, decision, stock):
    return (stock <= decision[0]).astype(int)


def shop(process=None, policy=refill_at, length=None):
    space, objective = jaxsim.integers("refill_at", 0, 2), jaxsim.Objective("profit", "max")
    length = length or jaxsim.SteadyState(200, 20)
    return jaxsim.controlled(process or Shop(), policy, space, objective, length)
