"""Does `solve` equal full enumeration on random small systems of each model that has a climb?

python -m benchmarks.exactness [--systems 200] [--first 0] [MODEL …]

Such systems are small enough for `solve` to enumerate, so each is also solved with enumeration
switched off. The reference values every decision one by one, as `solve` does for given decisions.
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import numpy as np

import jaxsim
from jaxsim import Exponential, Gamma
from jaxsim.exact import search as exact_search
from jaxsim.problem import Model

EQUAL = 1e-9  # of the optimum: the accuracy of the least accurate solver


def _spread(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def maintenance(rng: np.random.Generator) -> Model:
    """Draw a machine. Half of them have long, cheap maintenance, which makes a plateau."""
    buffer, long_and_cheap = int(rng.integers(2, 5)), rng.random() < 0.5
    repair, repair_cost = _spread(rng, 5, 100), _spread(rng, 1, 20)
    slower, cheaper = ((1, 4), (0.02, 0.2)) if long_and_cheap else ((0.05, 1), (0.1, 0.9))
    product = jaxsim.Product(
        demand_rate=_spread(rng, 0.03, 0.2),
        production=Gamma(shape=int(rng.integers(1, 5)), mean=10),
        buffer=buffer,
        resume_at=int(rng.integers(buffer)),
        revenue=_spread(rng, 0.5, 10),
    )
    return jaxsim.Maintenance(
        repair_cost=repair_cost,
        maintenance_cost=repair_cost * _spread(rng, *cheaper),
        time_to_failure=Gamma(shape=int(rng.integers(1, 9)), mean=_spread(rng, 15, 80)),
        repair=Exponential(mean=repair),
        maintenance=Exponential(mean=repair * _spread(rng, *slower)),
        decide="after_part" if rng.random() < 0.7 else "before_every_start",
        interrupted="lost" if rng.random() < 0.7 else "resumed",
        policy="count_thresholds",
        max_threshold={2: 30, 3: 12, 4: 6}[buffer],
        products=[product],
    )


def transfer_line(rng: np.random.Generator) -> Model:
    """Draw a line of three or four machines. Half of them have a limit on the total."""
    count = int(rng.integers(3, 5))
    largest = {3: 9, 4: 4}[count]

    def machine() -> jaxsim.Machine:
        processing = Exponential(mean=_spread(rng, 0.5, 2))
        if rng.random() < 0.5:
            return jaxsim.Machine(processing=processing)
        life, repair = (Exponential(mean=_spread(rng, *ends)) for ends in ((5, 100), (1, 20)))
        return jaxsim.Machine(processing=processing, time_to_failure=life, repair=repair)

    return jaxsim.TransferLine(
        blocking="before_service" if rng.random() < 0.5 else "after_service",
        profit_per_part=_spread(rng, 5, 200),
        holding_cost=_spread(rng, 0.1, 2),
        max_buffer=largest,
        total_buffer=int(rng.integers(count, 2 * largest + 2)) if rng.random() < 0.5 else None,
        machines=[machine() for _ in range(count)],
    )


def airline(rng: np.random.Generator) -> Model:
    """Draw a flight of two to four classes in any order. Half of them have no-shows."""
    count = int(rng.integers(2, 5))
    most, no_show = {2: 30, 3: 11, 4: 5}[count], rng.uniform(0.05, 0.4) * (rng.random() < 0.5)
    capacity = int(rng.integers(most // 3 + 1, most))
    classes = [
        jaxsim.FareClass(
            fare=_spread(rng, 50, 600),
            share=float(share),
            cancel_probability=float(no_show),
            cancel_fee=float(rng.uniform(0, 100)),
        )
        for share in rng.dirichlet(np.ones(count))
    ]
    return jaxsim.Airline(
        capacity=capacity,
        horizon=10,
        arrival_rate=capacity * _spread(rng, 0.05, 0.4),
        bump_cost=_spread(rng, 100, 2000),
        cancel_timing="departure",
        max_limit=most,
        classes=classes,
    )


MODELS: dict[str, Callable[[np.random.Generator], Model]] = {
    draw.__name__: draw for draw in (maintenance, transfer_line, airline)
}


class Outcome(NamedTuple):
    """The shortfalls from full enumeration, as shares of the optimum."""

    solved: float
    climbed: float
    proven: bool


def check(name: str, seed: int) -> Outcome:
    """Solve one random system as shipped and with the climb forced, and enumerate it."""
    model = MODELS[name](np.random.default_rng(seed))
    every = model.problem().space.enumerate()
    if getattr(model, "decide", None) == "before_every_start":
        every = every[every.all(1)]  # the solver cannot value the maintenance of a new machine
    best = jaxsim.solve(model, every).value.mean.max()
    solved = jaxsim.solve(model)
    with mock.patch.object(exact_search, "ENUMERATION_WORK", 0):
        climbed = jaxsim.solve(model)
    assert "climb" in climbed.notes[0]
    short = [float((best - found.value.mean[0]) / abs(best)) for found in (solved, climbed)]
    return Outcome(*short, solved.details["exact"]["proven"])


def study(name: str, seeds: range) -> None:
    """Print a row of the table."""
    start = time.perf_counter()
    solved, climbed, proven = np.array([check(name, seed) for seed in seeds]).T
    missed = [seed for seed, short in zip(seeds, climbed, strict=True) if abs(short) > EQUAL]
    print(
        f"| {name} | {len(seeds)} | {(abs(solved) <= EQUAL).sum()} | {proven.sum():.0f} | "
        f"{len(seeds) - len(missed)} | {climbed.max():.1e} | {missed or ''} | "
        f"{time.perf_counter() - start:.0f} |",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*")
    parser.add_argument("--systems", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first system")
    arguments = parser.parse_args()
    print("| model | systems | `solve` equal | proven | climb equal | worst | missed | seconds |")
    print("|---|--:|--:|--:|--:|--:|---|--:|")
    for model in arguments.models or MODELS:
        study(model, range(arguments.first, arguments.first + arguments.systems))
