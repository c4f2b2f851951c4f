"""A user's own models, written against release 0.1.0. Do not edit: stored folders hash them."""

import random

import jax
import jax.numpy as jnp

import jaxsim


class Queue(jaxsim.Simulator):
    arrival_rate: float
    patient: bool = jaxsim.static(default=True)

    def init(self, decision, stream: jaxsim.Stream):
        return jax.random.uniform(stream.key()) * (stream.bits() % 2).astype(float)

    def noise(self, stream):
        return -jnp.log(stream.uniform()) / self.arrival_rate, -jnp.log(stream.uniform())

    def step(self, decision, work, noise):
        gap, size = noise
        work = jnp.maximum(work - gap, 0) + size / decision[0]
        return work, {"time": gap, "stay": work}

    def metrics(self, decision, work, totals):
        cost = decision[0] * totals["time"] + 4 * totals["stay"]
        return {"cost": jaxsim.Ratio(cost, totals["time"])}


class Shelf(jaxsim.DecisionProcess):
    actions = 2
    table_shape = (6,)

    def cell(self, stock):
        return stock

    def allowed(self, stock):
        return jnp.array([True, stock < 5])

    def init(self, stream):
        return 5

    def noise(self, stream):
        return -jnp.log(stream.uniform())

    def step(self, stock, action, gap):
        refill = action == 1
        reward = jnp.where(refill, -4.0, jnp.where(stock > 0, 3.0, 0.0))
        stock = jnp.where(refill, 5, jnp.maximum(stock - 1, 0))
        return stock, jaxsim.Transition(reward, jnp.where(refill, 0.5, gap))


def refill_at(process, decision, stock):
    return (stock <= decision[0]).astype(int)


def daily_profit(decision, seed):
    return 5 * min(random.Random(seed).expovariate(1 / 20), decision.sum()) - 2 * decision.sum()


def queue(arrival_rate=1.0):
    """The cost is exactly 6, 5 and 5.33 at speeds of 2, 3 and 4."""
    return jaxsim.Problem(
        Queue(arrival_rate=arrival_rate),
        jaxsim.reals("speed", 1.5, 6),
        jaxsim.Objective("cost", "min", "per hour"),
        jaxsim.SteadyState(1000, 200, steps_per_time=1.0),
        64,
        2000,
    )


def shelf(length=None):
    """The best policy refills when the shelf is empty, and earns 2 per unit time."""
    return jaxsim.controlled(
        Shelf(),
        refill_at,
        jaxsim.choices("refill_at", [0, 2, 4], dimension=1),
        jaxsim.Objective("profit", "max"),
        length or jaxsim.SteadyState(duration=1000, warmup=100),
    )


def stall():
    papers = jaxsim.integers("papers", [0, 0], 30, total=40, ordered=True)
    profit = jaxsim.Objective("profit", "max")
    return jaxsim.from_function(daily_profit, papers, profit, replications=64, budget=300)
