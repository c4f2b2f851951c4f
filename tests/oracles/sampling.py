"""Turn a scenario's distribution table into a Python sampler."""

import math
from functools import partial
from itertools import accumulate


def count_arrivals(duration, rng):
    """Count the arrivals of a Poisson process of rate 1 within `duration`."""
    count, now = 0, rng.expovariate(1)
    while now < duration:
        count, now = count + 1, now + rng.expovariate(1)
    return count


def sampler(table, rng):
    """Return a function of no arguments that draws from `table` with a `random.Random`.

    A table of None stands for an event that never comes, and a bare number for a constant.
    """
    if table is None:
        return lambda: math.inf
    if isinstance(table, int | float):
        return lambda: table
    kind = table["dist"]
    if kind == "exponential":
        return partial(rng.expovariate, table["rate"] if "rate" in table else 1 / table["mean"])
    if kind in ("gamma", "erlang"):
        if "scale" in table:
            scale = table["scale"]
        elif "rate" in table:
            scale = 1 / table["rate"]
        else:
            scale = table["mean"] / table["shape"]
        if kind == "erlang":
            return lambda: sum(rng.expovariate(1 / scale) for _ in range(int(table["shape"])))
        return partial(rng.gammavariate, table["shape"], scale)
    if kind == "weibull":
        return partial(rng.weibullvariate, table["scale"], table["shape"])
    if kind == "normal":
        return lambda: max(0.0, rng.normalvariate(table["mean"], table["sd"]))
    if kind == "lognormal":
        log_variance = math.log1p((table["sd"] / table["mean"]) ** 2)
        log_mean = math.log(table["mean"]) - log_variance / 2
        return partial(rng.lognormvariate, log_mean, math.sqrt(log_variance))
    if kind == "uniform":
        return partial(rng.uniform, table["low"], table["high"])
    if kind == "triangular":
        return partial(rng.triangular, table["low"], table["high"], table["mode"])
    if kind == "poisson":
        return partial(count_arrivals, table["mean"], rng)
    if kind == "constant":
        return lambda: table["value"]
    if kind == "empirical":
        values = table["values"]
        cumulative = list(accumulate(table.get("weights") or [1] * len(values)))
        return lambda: rng.choices(values, cum_weights=cumulative)[0]
    raise ValueError(f"unknown distribution {kind!r}")
