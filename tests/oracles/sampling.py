"""Turn a scenario's distribution table into a Python sampler."""

import math
from functools import partial
from itertools import accumulate


def sampler(table, rng):
    """Return a function of no arguments that draws from `table` with a `random.Random`.

    A table of None stands for an event that never comes.
    """
    if table is None:
        return lambda: math.inf
    kind = table["dist"]
    if kind == "exponential":
        return partial(rng.expovariate, table["rate"] if "rate" in table else 1 / table["mean"])
    if kind == "gamma":
        if "scale" in table:
            scale = table["scale"]
        elif "rate" in table:
            scale = 1 / table["rate"]
        else:
            scale = table["mean"] / table["shape"]
        return partial(rng.gammavariate, table["shape"], scale)
    if kind == "weibull":
        return partial(rng.weibullvariate, table["scale"], table["shape"])
    if kind == "lognormal":
        log_variance = math.log1p((table["sd"] / table["mean"]) ** 2)
        log_mean = math.log(table["mean"]) - log_variance / 2
        return partial(rng.lognormvariate, log_mean, math.sqrt(log_variance))
    if kind == "uniform":
        return partial(rng.uniform, table["low"], table["high"])
    if kind == "constant":
        return lambda: table["value"]
    if kind == "empirical":
        values = table["values"]
        cumulative = list(accumulate(table.get("weights") or [1] * len(values)))
        return lambda: rng.choices(values, cum_weights=cumulative)[0]
    raise ValueError(f"unknown distribution {kind!r}")
