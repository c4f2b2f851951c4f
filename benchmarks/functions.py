"""`auto` beside plain CMA-ES with half as many calls, on noisy test functions.

python -m benchmarks.functions [SEEDS] [FUNCTION …]

The noise is a tenth of the value times a standard normal, plus a tenth of another. It is either
common to the decisions that share a seed, or independent. Plain CMA-ES is the `cmaes` package with
its defaults, from the middle of the box; its answer is its last mean.
"""

import sys
import warnings
import zlib
from collections.abc import Callable
from typing import Any

import cmaes
import numpy as np

import jaxsim
from jaxsim.engine.batch import Engine
from learners.optimization import search

Function = Callable[[Any], float]

SHIFT = np.array([1.3, -2.2, 0.6, 2.9, -1.5])  # off the middle and off the diagonal

FUNCTIONS: dict[str, tuple[Function, jaxsim.problem.Space]] = {
    "rosenbrock": (
        lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        jaxsim.reals("x", [-5] * 10, 10),
    ),
    "rastrigin": (
        lambda x: np.sum((x - SHIFT) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - SHIFT))),
        jaxsim.reals("x", [-5.12] * 5, 5.12),
    ),
    "ellipsoid": (
        lambda x: np.geomspace(1, 1e4, 20) @ (x - 3 * np.sin(np.arange(20))) ** 2,
        jaxsim.reals("x", [-5] * 20, 5),
    ),
    "integers": (
        lambda x: np.linspace(1, 4, 30) @ (x - 37 * np.arange(30) % 100) ** 2,
        jaxsim.integers("x", [0] * 30, 100),
    ),
}


def noisy(function: Function, common: bool) -> Callable[[Any, int], float]:
    def call(x: Any, seed: int) -> float:
        word = zlib.crc32(b"" if common else x.tobytes(), seed)
        scale, level = np.random.default_rng(word).standard_normal(2) / 10
        return function(x) * (1 + scale) + level

    return call


def plain(call: Callable[[Any, int], float], space: Any, calls: int, seed: int) -> Any:
    """Each generation shares a seed, as ours do."""
    bounds = np.column_stack([space.low, space.high]).astype(float)
    strategy = cmaes.CMA(bounds.mean(1), np.ptp(bounds[0]) / 4, bounds, seed=seed)
    rounded = np.round if space.whole else np.asarray
    for generation in range(calls // strategy.population_size):
        points = [strategy.ask() for _ in range(strategy.population_size)]
        strategy.tell([(x, call(rounded(x), seed << 16 | generation)) for x in points])
        if strategy.should_stop():
            break
    return rounded(strategy.mean)


def study(name: str, common: bool, calls: int, seeds: int) -> None:
    function, space = FUNCTIONS[name]
    call = noisy(function, common)
    problem = jaxsim.from_function(call, space, jaxsim.Objective("value", "min"))
    runs = (search(Engine(problem), "auto", {}, budget=calls, seed=s)[0] for s in range(seeds))
    ours = np.median([function(answer.plan.decision.astype(float)) for answer, _ in runs])
    theirs = np.median([function(plain(call, space, calls // 2, seed)) for seed in range(seeds)])
    noise = "common" if common else "independent"
    print(f"| {name} | {noise} | {calls:,} | {ours:.2g} | {theirs:.2g} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    print("| function | noise | calls | auto | CMA-ES, half the calls |\n|---|---|--:|--:|--:|")
    for name in sys.argv[2:] or FUNCTIONS:
        for common in (True, False):
            for calls in (2000, 20_000):
                study(name, common, calls, int(sys.argv[1]) if sys.argv[1:] else 9)
