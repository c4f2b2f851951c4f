"""A fluid stock under a hedging level, with exponential up and down times."""

import numpy as np
from numba import int64, prange
from numpy.typing import ArrayLike

from ._random import exponential, inline, kernel, parallel, stream, uniform
from ._scenario import Floats, Table, as_decisions, exponential_rate


def fluid(
    scenario: Table,
    decisions: ArrayLike,
    replications: int,
    length: float,
    seed: int,
    *,
    warmup: float = 0.0,
) -> Floats:
    """The objective [candidates, replications], measured for `length` time units.

    With constant demand a decision is [hedging level] and the objective is the cost rate. With a
    promotion it is [promotion level, hedging level] and the objective is the profit rate. A run
    starts at the hedging level, with the machine up and demand low.
    """
    promotion = "promotion" in scenario
    demands = np.array(scenario["demand_rates"], dtype=np.float64)
    if len(demands) != 1 + promotion or ("regular" in scenario) != promotion:
        raise ValueError("this baseline needs one demand rate, or two with a promotion")
    if demands.max() >= scenario["capacity"]:
        raise ValueError("this baseline needs a capacity above every demand rate")
    levels = as_decisions(decisions, 1 + promotion, np.float64)
    if (levels[:, 0] > levels[:, -1]).any():
        raise ValueError("a promotion level may not exceed its hedging level")

    terms = [scenario["regular"], scenario["promotion"]] if promotion else []
    return _fluid(
        levels,
        replications,
        seed,
        (float(warmup), float(length)),
        tuple(float(scenario[key]) for key in ("capacity", "holding_cost", "backlog_cost")),
        np.array([exponential_rate(scenario[key]) for key in ("repair", "time_to_failure")]),
        demands,
        np.array([t["price"] for t in terms], dtype=np.float64),
        np.array([[t["rate_to_high"], t["rate_to_low"]] for t in terms], float).reshape(-1, 2),
    )


@parallel
def _fluid(levels, replications, seed, phases, plant, machine_rates, demands, prices, switch_rates):
    objective = np.empty((len(levels), replications))
    for task in prange(objective.size):
        c, r = divmod(int64(task), replications)
        rng = stream(seed, r)
        if len(demands) == 1:
            objective[c, r] = _constant(rng, levels[c, 0], phases, plant, machine_rates, demands[0])
        else:
            objective[c, r] = _promotion(
                rng, levels[c], phases, plant, machine_rates, demands, prices, switch_rates
            )
    return objective


@inline
def _cost_integral(stock, holding_cost, backlog_cost):
    """The integral of the cost rate over stock, from zero; divided by the drift it is a cost."""
    surplus, backlog = max(stock, 0.0), min(stock, 0.0)
    return (holding_cost * surplus * surplus - backlog_cost * backlog * backlog) / 2


@kernel
def _constant(rng, level, phases, plant, machine_rates, demand):
    """One step is one spell up or down. `machine_rates` is indexed by whether it is up."""
    capacity, holding_cost, backlog_cost = plant
    drifts = (-demand, capacity - demand)
    paces = (1 / drifts[0], 1 / drifts[1])
    mean_spells = (1 / machine_rates[0], 1 / machine_rates[1])
    cost_at_level = max(holding_cost * level, -backlog_cost * level)
    stock, up = level, 1
    integral = _cost_integral(stock, holding_cost, backlog_cost)
    for left in phases:
        cost = 0.0
        while left > 0:
            rng, e = exponential(rng)
            spell = e * mean_spells[up]
            step = min(spell, left)
            unchecked = stock + drifts[up] * step
            stock = min(unchecked, level)
            previous, integral = integral, _cost_integral(stock, holding_cost, backlog_cost)
            cost += (integral - previous + (unchecked - stock) * cost_at_level) * paces[up]
            up ^= spell < left
            left -= step
    return cost / phases[1]


@kernel
def _promotion(rng, levels, phases, plant, machine_rates, demands, prices, switch_rates):
    """One step ends at a failure, a repair, a switch of demand or the promotion level."""
    capacity, holding_cost, backlog_cost = plant
    threshold, level = levels[0], levels[1]
    cost_at_level = max(holding_cost * level, -backlog_cost * level)
    stock, up, high, promoting = level, 1, 0, 1
    integral = _cost_integral(stock, holding_cost, backlog_cost)
    for left in phases:
        profit = 0.0
        while left > 0:
            drift = up * capacity - demands[high]
            pace = 1 / drift
            rate = machine_rates[up] + switch_rates[promoting, high]
            rng, e = exponential(rng)
            until_event = e / rate
            until_crossing = (threshold - stock) * pace if up != promoting else np.inf
            step = min(until_event, until_crossing, left)

            unchecked = stock + drift * step
            stock = min(unchecked, level)
            previous, integral = integral, _cost_integral(stock, holding_cost, backlog_cost)
            profit += step * prices[promoting] * demands[high]
            profit -= (integral - previous + (unchecked - stock) * cost_at_level) * pace
            left -= step

            if step == until_event:
                rng, u = uniform(rng)
                machine_event = int64(u * rate < machine_rates[up])
                up ^= machine_event
                high ^= 1 - machine_event
            elif step == until_crossing:
                promoting = up
    return profit / phases[1]
