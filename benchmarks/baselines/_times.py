"""The time that each part spends on each machine of a line, with the repairs that interrupt it.

A machine ages only while it works, so these times do not depend on the buffers. Arrays of
distributions are [machine, role, 3]: the roles are processing, time to failure and repair, and a
distribution is its kind and two parameters.
"""

import math

import numpy as np
from numba import int64, uint64

from ._random import exponential, gamma, inline, kernel, normal, stream
from ._scenario import Floats, Table, exponential_rate

CONSTANT, EXPONENTIAL, GAMMA, WEIBULL, LOGNORMAL = range(5)
PROCESSING, TIME_TO_FAILURE, REPAIR = range(3)


def read_distributions(scenario: Table) -> Floats:
    keys = ("processing", "time_to_failure", "repair")
    rows = [[_distribution(machine.get(key)) for key in keys] for machine in scenario["machines"]]
    return np.array(rows, dtype=np.float64)


def _distribution(table: Table | None) -> tuple[int, float, float]:
    if table is None:
        return CONSTANT, math.inf, 0
    match table["dist"]:
        case "constant":
            return CONSTANT, table["value"], 0
        case "exponential":
            return EXPONENTIAL, 1 / exponential_rate(table), 0
        case "gamma":
            shape = table["shape"]
            if "rate" in table:
                return GAMMA, 1 / table["rate"], shape
            return GAMMA, table["scale"] if "scale" in table else table["mean"] / shape, shape
        case "weibull":
            return WEIBULL, table["scale"], 1 / table["shape"]
        case "lognormal":
            log_variance = math.log1p((table["sd"] / table["mean"]) ** 2)
            return LOGNORMAL, table["mean"] * math.exp(-log_variance / 2), math.sqrt(log_variance)
    raise ValueError(
        "this baseline needs constant, exponential, gamma, weibull or lognormal times, "
        f"not {table['dist']!r}"
    )


@inline
def _at(distributions, m, role):
    return int64(distributions[m, role, 0]), distributions[m, role, 1], distributions[m, role, 2]


@inline
def _draw(rng, distribution):
    kind, scale, parameter = distribution
    if kind == CONSTANT:
        x = 1.0
    elif kind == GAMMA:
        rng, x = gamma(rng, parameter)
    elif kind == LOGNORMAL:
        rng, z = normal(rng)
        x = math.exp(parameter * z)
    else:
        rng, x = exponential(rng)
        if kind == WEIBULL:
            x = math.exp(parameter * math.log(x))
    return rng, scale * x


@kernel
def new_machines(distributions, seed, first, lanes):
    """The generators [lane, 4] and the lives [machine, lane] of the replications from `first`."""
    generators = np.empty((lanes, 4), np.uint64)
    lives = np.empty((len(distributions), lanes))
    for lane in range(lanes):
        rng = stream(seed, first + lane)
        for m in range(len(distributions)):
            rng, lives[m, lane] = _draw(rng, _at(distributions, m, TIME_TO_FAILURE))
        generators[lane, 0], generators[lane, 1], generators[lane, 2], generators[lane, 3] = rng
    return generators, lives


@kernel
def draw_times(times, parts, distributions, generators, lives):
    """Fill the first `parts` of `times` [machine, part, lane], in the lanes that have generators.

    A machine with a constant cycle goes straight from one failure to the next.
    """
    for m in range(len(distributions)):
        processing = _at(distributions, m, PROCESSING)
        time_to_failure = _at(distributions, m, TIME_TO_FAILURE)
        repair = _at(distributions, m, REPAIR)
        cycle = processing[1]
        if processing[0] == CONSTANT:
            flat = times[m].reshape(-1)
            for i in range(uint64(parts * times.shape[2])):
                flat[i] = cycle
        for lane in range(uint64(len(generators))):
            rng = generators[lane, 0], generators[lane, 1], generators[lane, 2], generators[lane, 3]
            life = lives[m, lane]
            if processing[0] == CONSTANT:
                while life < parts * cycle:
                    rng, down = _draw(rng, repair)
                    times[m, uint64(min(int64(life / cycle), parts - 1)), lane] += down
                    rng, up = _draw(rng, time_to_failure)
                    life += up
                life -= parts * cycle
            else:
                for n in range(uint64(parts)):
                    rng, time = _draw(rng, processing)
                    life -= time
                    while life < 0:
                        rng, down = _draw(rng, repair)
                        rng, up = _draw(rng, time_to_failure)
                        time += down
                        life += up
                    times[m, n, lane] = time
            lives[m, lane] = life
            generators[lane, 0], generators[lane, 1], generators[lane, 2], generators[lane, 3] = rng
