"""One product, with a decision after every finished part (a decision epoch)."""

import numpy as np
from numba import int64, prange
from numpy.typing import ArrayLike, NDArray

from ._random import exponential, gamma, inline, kernel, parallel, stream, uniform, uniform_pair
from ._scenario import Floats, Table, as_decisions, exponential_rate, require

# A time is `low` plus `scale` times a gamma variable, or times a uniform one if `shape` is 0.
_TIME = np.dtype([("shape", "f8"), ("low", "f8"), ("scale", "f8")])
_PLANT = np.dtype(
    [(name, _TIME) for name in ("production", "time_to_failure", "repair", "maintenance")]
    + [(name, "f8") for name in ("demand_gap", "revenue", "repair_cost", "maintenance_cost")]
    + [(name, "i8") for name in ("buffer", "resume_at")]
)


def fixed_policy(
    scenario: Table,
    decisions: ArrayLike,
    replications: int,
    length: int,
    seed: int,
    *,
    warmup: int = 0,
) -> Floats:
    """Reward rates [candidates, replications] of count thresholds, over `length` epochs."""
    plant = _read(scenario)
    thresholds = as_decisions(decisions, plant["buffer"].item(), np.int64)
    return _fixed_policy(plant, thresholds, replications, int(warmup), int(length), seed)


def smart(
    scenario: Table,
    runs: int,
    epochs: int,
    seed: int,
    *,
    learning_rate: float = 0.01,
    exploration: float = 0.1,
    decay: float = 10.0,
) -> tuple[NDArray[np.bool_], Floats]:
    """Train tabular SMART `runs` times. Both rates fall by about `decay` over the `epochs`.

    Returns whether the greedy action is to maintain, as [run, level - 1, count] with counts
    capped at `max_threshold`, and each run's final estimate ρ of the reward rate.
    """
    plant = _read(scenario)
    values = np.zeros((runs, plant["buffer"].item(), int(scenario["max_threshold"]) + 1, 2))
    schedule = float(learning_rate), float(exploration), float(epochs) ** 2 / decay
    reward_rates = _smart(plant, values, int(epochs), schedule, seed)
    return values[..., 1] > values[..., 0], reward_rates


def _time(table: Table) -> tuple[float, float, float]:
    if table["dist"] == "uniform":
        return 0, table["low"], table["high"] - table["low"]
    if table["dist"] == "exponential":
        return 1, 0, 1 / exponential_rate(table)
    require(table, "dist", "gamma")
    shape = table["shape"]
    if "scale" in table:
        return shape, 0, table["scale"]
    return shape, 0, 1 / table["rate"] if "rate" in table else table["mean"] / shape


def _read(scenario: Table) -> NDArray[np.void]:
    """The parameters, as an array of one record."""
    require(scenario, "decide", "after_part")
    require(scenario, "policy", "count_thresholds")
    if len(scenario["products"]) != 1:
        raise ValueError("this baseline needs exactly one product")
    (product,) = scenario["products"]
    plant = np.zeros(1, _PLANT)
    for name in ("time_to_failure", "repair", "maintenance"):
        plant[name] = _time(scenario[name])
    plant["production"] = _time(product["production"])
    plant["demand_gap"] = 1 / product["demand_rate"]
    plant["revenue"] = product["revenue"]
    plant["repair_cost"] = scenario["repair_cost"]
    plant["maintenance_cost"] = scenario["maintenance_cost"]
    plant["buffer"] = product["buffer"]
    plant["resume_at"] = product.get("resume_at", product["buffer"] - 1)
    return plant


@inline
def _draw(rng, time):
    if time.shape == 0:
        rng, x = uniform(rng)
    else:
        rng, x = gamma(rng, time.shape)
    return rng, time.low + time.scale * x


@inline
def _start(plant, rng):
    """The state (level, count, remaining life, time to the next demand) after the first part."""
    rng, life = _draw(rng, plant.time_to_failure)
    rng, e = exponential(rng)
    rng, state, _, _ = _epoch(plant, rng, (0, 0, life, e * plant.demand_gap), False)
    return rng, state


@inline
def _epoch(plant, rng, state, maintain):
    """Go from one finished part to the next. Return the generator, state, reward and duration."""
    level, count, life, next_demand = state
    stock = level
    reward = now = 0.0

    if maintain:
        reward -= plant.maintenance_cost
        rng, now = _draw(rng, plant.maintenance)
        rng, life = _draw(rng, plant.time_to_failure)
        count = 0

    # A full buffer stops production until enough demands have come, during maintenance or after.
    if level == plant.buffer:
        while level > plant.resume_at:
            now = max(now, next_demand)
            level -= 1
            rng, e = exponential(rng)
            next_demand += e * plant.demand_gap

    while True:
        rng, work = _draw(rng, plant.production)
        if work <= life:
            break
        reward -= plant.repair_cost
        rng, repair = _draw(rng, plant.repair)
        now += life + repair
        rng, life = _draw(rng, plant.time_to_failure)
        count = 0
    now += work

    while next_demand < now:
        if level == 0:
            next_demand = now  # the rest are lost, and arrivals are memoryless
        else:
            level -= 1
        rng, e = exponential(rng)
        next_demand += e * plant.demand_gap

    reward += plant.revenue * (stock - level)
    return rng, (level + 1, count + 1, life - work, next_demand - now), reward, now


@parallel
def _fixed_policy(plant, thresholds, replications, warmup, epochs, seed):
    reward_rates = np.empty((len(thresholds), replications))
    for task in prange(reward_rates.size):
        c, r = divmod(int64(task), replications)
        reward_rates[c, r] = _fixed_policy_run(
            plant[0], thresholds[c], warmup, epochs, stream(seed, r)
        )
    return reward_rates


@kernel
def _fixed_policy_run(plant, thresholds, warmup, epochs, rng):
    rng, state = _start(plant, rng)
    for phase in (warmup, epochs):
        total_reward = total_time = 0.0
        for _ in range(phase):
            level, count = state[:2]
            rng, state, reward, time = _epoch(plant, rng, state, count >= thresholds[level - 1])
            total_reward += reward
            total_time += time
    return total_reward / total_time


@parallel
def _smart(plant, values, epochs, schedule, seed):
    reward_rates = np.empty(len(values))
    for run in prange(len(values)):
        reward_rates[run] = _smart_run(plant[0], values[run], epochs, schedule, stream(seed, run))
    return reward_rates


@kernel
def _smart_run(plant, values, epochs, schedule, rng):
    learning_rate, exploration, delay = schedule
    top = values.shape[1] - 1
    rng, state = _start(plant, rng)
    row, column = state[0] - 1, min(state[1], top)
    total_reward = total_time = reward_rate = 0.0
    for epoch in range(epochs):
        n = float(epoch)
        fade = (delay + n) / (delay + n + n * n)
        rng, u, coin = uniform_pair(rng)
        explore = u < exploration * fade
        maintain = coin < 0.5 if explore else values[row, column, 1] > values[row, column, 0]
        rng, state, reward, time = _epoch(plant, rng, state, maintain)

        next_row, next_column = state[0] - 1, min(state[1], top)
        best_next = max(values[next_row, next_column, 0], values[next_row, next_column, 1])
        error = reward - reward_rate * time + best_next - values[row, column, int64(maintain)]
        values[row, column, int64(maintain)] += learning_rate * fade * error
        if not explore:
            total_reward += reward
            total_time += time
            reward_rate = total_reward / total_time
        row, column = next_row, next_column
    return reward_rate
