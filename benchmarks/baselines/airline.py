"""One flight leg with `total` nesting."""

import math

import numpy as np
from numba import int64, prange
from numpy.typing import ArrayLike
from scipy.stats import poisson

from ._random import bits, exponential, halves, inline, parallel, stream, uniform
from ._scenario import Floats, Table, as_decisions, require


def flights(
    scenario: Table,
    decisions: ArrayLike,
    replications: int,
    length: float | None,
    seed: int,
    *,
    warmup: float = 0.0,
) -> Floats:
    """Revenue rates [candidates, replications] of booking limits.

    A replication is one flight, so `length` and `warmup` are unused.
    """
    require(scenario, "nesting", "total")
    classes = scenario["classes"]
    limits = as_decisions(decisions, len(classes), np.int64)
    shares, fares, probabilities, fees = (
        np.array([table.get(key, 0) for table in classes], dtype=np.float64)
        for key in ("share", "fare", "cancel_probability", "cancel_fee")
    )
    mean_arrivals = float(scenario["arrival_rate"] * scenario["horizon"])
    counts = np.arange(poisson.isf(1e-15, mean_arrivals) + 1)
    revenues = _flights(
        limits,
        replications,
        seed,
        {"uniform": True, "departure": False}[scenario["cancel_timing"]],
        mean_arrivals,
        poisson.cdf(counts, mean_arrivals),
        np.round(2**32 * np.cumsum(shares)[:-1] / shares.sum()).astype(np.uint64),
        np.round(2**32 * probabilities).astype(np.uint64),
        np.stack([fares, fees], axis=1),
        int(scenario["capacity"]),
        float(scenario["bump_cost"]),
    )
    return revenues / scenario["horizon"]


@parallel
def _flights(
    limits,
    replications,
    seed,
    cancel_early,
    mean_arrivals,
    arrivals_cdf,
    class_cuts,
    cancel_cuts,
    payments,
    capacity,
    bump_cost,
):
    revenues = np.empty((len(limits), replications))
    for task in prange(revenues.size):
        c, r = divmod(int64(task), replications)
        rng = stream(seed, r)
        if cancel_early:
            paid, shown = _with_cancellations(
                rng, limits[c], mean_arrivals, class_cuts, cancel_cuts, payments
            )
        else:
            paid, shown = _with_no_shows(
                rng, limits[c], arrivals_cdf, class_cuts, cancel_cuts, payments
            )
        revenues[c, r] = paid - bump_cost * max(shown - capacity, 0)
    return revenues


@inline
def _passenger(rng, class_cuts, cancel_cuts):
    """Draw a class, and 1 if the passenger will cancel, from the two halves of one word."""
    rng, word = bits(rng)
    high, low = halves(word)
    wanted = 0
    for k in range(len(class_cuts)):
        wanted += high >= class_cuts[k]
    return rng, wanted, int64(low < cancel_cuts[wanted])


@inline
def _with_no_shows(rng, limits, arrivals_cdf, class_cuts, cancel_cuts, payments):
    """No seat comes free before departure, so only the number of arrivals matters."""
    rng, u = uniform(rng)
    paid, held, shown = 0.0, 0, 0
    for _ in range(np.searchsorted(arrivals_cdf, u)):
        rng, wanted, cancels = _passenger(rng, class_cuts, cancel_cuts)
        accepted = int64(held < limits[wanted])
        held += accepted
        shown += accepted & (1 - cancels)
        paid += accepted * payments[wanted, cancels]
    return paid, shown


@inline
def _with_cancellations(rng, limits, mean_arrivals, class_cuts, cancel_cuts, payments):
    """Time is the time left to departure, in units of the mean gap between arrivals.

    The cancellations still to come are independent and uniform over the time left, whenever they
    were booked. So their number and the first of them are enough, and there is no heap.
    """
    paid, held, pending = 0.0, 0, 0
    left, next_cancellation = mean_arrivals, 0.0
    while True:
        rng, gap = exponential(rng)
        left -= gap
        if left <= 0:
            return paid, held - pending
        while next_cancellation > left:
            held -= 1
            pending -= 1
            rng, e = exponential(rng)
            next_cancellation *= math.exp(-e / pending) if pending else 0.0
        rng, wanted, cancels = _passenger(rng, class_cuts, cancel_cuts)
        accepted = int64(held < limits[wanted])
        held += accepted
        paid += accepted * payments[wanted, cancels]
        if accepted & cancels:
            pending += 1
            rng, u = uniform(rng)
            next_cancellation = max(next_cancellation, u * left)
