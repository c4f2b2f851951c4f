"""Bookings for one flight leg, passenger by passenger."""

import heapq
import random

import numpy as np


def accepts(nesting, limits, held, wanted, cheapest_first):
    """Whether class `wanted` is open, given the bookings now held in each class."""
    if nesting == "total":
        return sum(held) < limits[wanted]
    if nesting == "partitioned":
        return held[wanted] < limits[wanted]
    if nesting == "standard":
        # A booking counts against its own class's limit and against that of every dearer class.
        return all(
            sum(held[k] for k in cheapest_first[: rank + 1]) < limits[cheapest_first[rank]]
            for rank in range(cheapest_first.index(wanted), len(held))
        )
    raise ValueError(f"unknown nesting {nesting!r}")


def fly(scenario, limits, rng):
    """Return one flight's revenue rate, load factor, passengers bumped and refusals by class."""
    classes, horizon, capacity = scenario["classes"], scenario["horizon"], scenario["capacity"]
    indices = range(len(classes))
    shares = [table["share"] for table in classes]
    cheapest_first = sorted(indices, key=lambda k: classes[k]["fare"])
    cancels_early = {"uniform": True, "departure": False}[scenario["cancel_timing"]]
    held = [0] * len(classes)
    refused = [0] * len(classes)
    cancelled = [0] * len(classes)
    cancellations = []  # a heap of (time, class)

    def cancel_until(time):
        while cancellations and cancellations[0][0] <= time:
            _, k = heapq.heappop(cancellations)
            held[k] -= 1
            cancelled[k] += 1

    now = 0.0
    while (now := now + rng.expovariate(scenario["arrival_rate"])) < horizon:
        cancel_until(now)
        (wanted,) = rng.choices(indices, shares)
        if not accepts(scenario["nesting"], limits, held, wanted, cheapest_first):
            refused[wanted] += 1
            continue
        held[wanted] += 1
        if rng.random() < classes[wanted].get("cancel_probability", 0):
            time = rng.uniform(now, horizon) if cancels_early else horizon
            heapq.heappush(cancellations, (time, wanted))
    cancel_until(float("inf"))

    bumped = max(sum(held) - capacity, 0)
    fares = sum(held[k] * classes[k]["fare"] for k in indices)
    fees = sum(cancelled[k] * classes[k].get("cancel_fee", 0) for k in indices)
    revenue = fares + fees - scenario["bump_cost"] * bumped
    return revenue / horizon, (sum(held) - bumped) / capacity, bumped, refused


def simulate(scenario, booking_limits, flights, seed):
    """Return arrays with one entry a flight; `refused` is [flight, class].

    A passenger who cancels gets the fare back and pays the fee. One who is bumped has paid the
    fare, and costs `bump_cost`.
    """
    if len(booking_limits) != len(scenario["classes"]):
        raise ValueError(f"need {len(scenario['classes'])} booking limits")
    rng = random.Random(seed)
    rows = [fly(scenario, list(booking_limits), rng) for _ in range(flights)]
    names = ("revenue_rate", "load_factor", "bumped", "refused")
    return {name: np.array([row[i] for row in rows]) for i, name in enumerate(names)}
