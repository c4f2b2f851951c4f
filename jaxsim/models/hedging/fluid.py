"""The stock as a fluid, integrated exactly from one event to the next.

An event is a failure, a repair, or a tick of the Poisson clock on which demand may switch. None
of their times depends on the decision, so candidates on shared noise stay in step although
their prices, and with them their rates of switching, differ.

The state is the *shortfall* of the stock from the hedging level, which float32 resolves
whatever the level. Without a promotion it is the same for every candidate, and computed once.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsim.distributions import Sampler
from jaxsim.problem import Metrics, Ratio, Simulator, Sums
from jaxsim.pytree import Pytree
from jaxsim.stream import Stream


class Plant(Pytree):
    """The figures that the simulator and the exact solvers share.

    A *regime* is 0 at the regular price and 1 during the promotion.
    """

    capacity: Any
    holding_cost: Any
    backlog_cost: Any
    demand_rates: Any  # [1], or [2] for low and high
    switch_rates: Any  # [regimes, 2] to high and to low; None for constant demand
    prices: Any  # [regimes]; None where only cost counts

    @property
    def promotes(self) -> bool:
        return self.prices is not None and len(self.prices) == 2

    def amounts(
        self, *, inventory: Any, backlog: Any, short: Any, sold: Any, promoted: Any, on_offer: Any
    ) -> dict[str, Any]:
        """The metrics, from integrals over some time or from means.

        `short` and `promoted` are the times with a backlog and at the promotion price;
        `on_offer` is the part of `sold` at that price.
        """
        cost = self.holding_cost * inventory + self.backlog_cost * backlog
        amounts = {"cost_rate": cost, "inventory": inventory, "backlog": backlog}
        amounts |= {"backlog_share": short, "demand_rate": sold}
        if self.promotes:
            amounts["promotion_share"] = promoted
        if self.prices is not None:
            revenue = self.prices[0] * sold + (self.prices[-1] - self.prices[0]) * on_offer
            amounts["profit_rate"] = revenue - cost
        return amounts


class State(NamedTuple):
    shortfall: Array
    high: Array  # whether demand is
    up: Array
    spell_left: Array  # until the machine fails or is repaired


class Noise(NamedTuple):
    life: Array
    repair: Array
    until_tick: Array | None = None
    tick: Array | None = None  # uniform between 0 and the clock's rate


class Fluid(Simulator):
    plant: Plant
    time_to_failure: Sampler
    repair: Sampler
    clock_rate: Any  # no regime's two rates of switching add up to more

    def init(self, decision: Array, stream: Stream) -> State:
        life = self.time_to_failure(stream.uniform())
        return State(jnp.zeros(()), jnp.array(False), jnp.array(True), life)

    def noise(self, stream: Stream) -> Noise:
        uniform = stream.uniform()  # a step starts at most one spell
        spells = self.time_to_failure(uniform), self.repair(uniform)
        if self.plant.switch_rates is None:
            return Noise(*spells)
        until_tick = -jnp.log(stream.uniform()) / self.clock_rate
        return Noise(*spells, until_tick, stream.uniform() * self.clock_rate)

    def _switch(self, high: Array, promoting: Array, tick: Array) -> Array:
        """Low ticks raise demand and high ones lower it, so that two paths soon meet again."""
        rates = self.plant.switch_rates
        rises, stays = tick < rates[:, 0], tick < self.clock_rate - rates[:, 1]
        regular, promoted = (jnp.where(high, stays[i], rises[i]) for i in (0, -1))
        return jnp.where(promoting, promoted, regular) if self.plant.promotes else regular

    def step(self, decision: Array, state: State, noise: Noise) -> tuple[State, Sums]:
        plant, (shortfall, high, up, spell_left) = self.plant, state
        level, gap = decision[-1], decision[-1] - decision[0]
        time = spell_left if noise.until_tick is None else jnp.minimum(spell_left, noise.until_tick)
        demand = jnp.where(high, plant.demand_rates[-1], plant.demand_rates[0])
        drift = demand - jnp.where(up, plant.capacity, 0)
        end = shortfall + drift * time  # below 0 where the level is reached and then held
        peak, speed = jnp.maximum(shortfall, end), jnp.maximum(abs(drift), 1e-30)
        pace = 1 / speed

        def beyond(mark: Any) -> tuple[Array, Array]:
            """For how long the shortfall exceeds `mark` ≥ 0, and the integral of the excess."""
            lasting = jnp.clip((peak - mark) * pace, 0, time)
            return lasting, lasting * (peak - mark - lasting * speed / 2)

        stocked = jnp.where(level < 0, 0, level)
        short, owed = beyond(stocked)
        promoted = time - beyond(gap)[0] if plant.promotes else jnp.zeros_like(time)
        sums = plant.amounts(
            inventory=stocked * time - beyond(0)[1] + owed,
            backlog=owed + (stocked - level) * time,
            short=jnp.where(level < 0, time, short),
            sold=demand * time,
            promoted=promoted,
            on_offer=demand * promoted,
        )

        spell_ends = time == spell_left
        if noise.tick is not None:
            high = jnp.where(spell_ends, high, self._switch(high, end <= gap, noise.tick))
        next_spell = jnp.where(up, noise.repair, noise.life)
        spell_left = jnp.where(spell_ends, next_spell, spell_left - time)
        return State(jnp.maximum(end, 0), high, up ^ spell_ends, spell_left), sums | {"time": time}

    def metrics(self, decision: Array, state: State, totals: Sums) -> Metrics:
        return {k: Ratio(total, totals["time"]) for k, total in totals.items() if k != "time"}
