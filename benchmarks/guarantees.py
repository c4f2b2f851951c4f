"""How often a printed guarantee is false, on problems whose noise is far from normal.

python -m benchmarks.guarantees [SEEDS [CASE …]]

Every space is small enough for the guarantee to cover all of it.
"""

import sys
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

import jaxsim
import learners

COST = jaxsim.Objective("cost", "min")
Case = tuple[Any, list[float]]  # a model, and the true cost of each decision from 0


@lru_cache(maxsize=1 << 16)
def uniforms(seed: int) -> Any:
    return np.random.default_rng(seed).random(64)


def function(costs: list[float], cost: Callable[[int, Any], float]) -> Case:
    space = jaxsim.integers("x", 0, len(costs) - 1)
    return jaxsim.from_function(lambda x, seed: cost(x[0], uniforms(seed)), space, COST), costs


def noise(x: int, u: Any) -> float:
    return special.ndtri(u[1 + x])


def shortage(chance: float) -> Case:
    demand = jaxsim.Empirical(values=[0, 1], weights=[1 - chance, chance])
    keys: Any = {"holding_cost": 1, "shortage_cost": 10 / chance, "demand": demand}
    return jaxsim.Inventory(horizon=1, capacity=1, **keys), [10, 1 - chance]


def rare_loss(chance: float, candidates: int, spread: float) -> Case:
    """Each step of x costs 1, and saves 3 on average in a rare loss."""
    last = candidates - 1
    return function(
        [x + 3 * (last - x) for x in range(candidates)],
        lambda x, u: x + (u[0] < chance) * 3 * (last - x) / chance + spread * noise(x, u),
    )


def rare_gain(candidates: int) -> Case:
    return function(
        [-2.0 * x for x in range(candidates)],
        lambda x, u: x - (u[0] < 0.02) * 150 * x + 0.5 * noise(x, u),
    )


def heavy_tail(draw: Callable[[float], float], dearer: float) -> Case:
    """A cost of mean `dearer` against a steady one of 1. `draw` has mean 1."""
    return function([dearer, 1], lambda x, u: 1 + 0.1 * noise(x, u) if x else dearer * draw(u[0]))


def pareto(shape: float) -> Callable[[float], float]:
    return lambda u: (shape - 1) / shape * u ** (-1 / shape)


def lognormal(sigma: float) -> Callable[[float], float]:
    return lambda u: np.exp(sigma * special.ndtri(u) - sigma**2 / 2)


CASES: dict[str, Case] = {
    "a shortage of 1 in 5,000": shortage(2e-4),
    "a shortage of 1 in 50 million": shortage(2e-8),
    "a 2% loss, no other noise": rare_loss(0.02, 2, 0),
    "a 0.05% loss, no other noise": rare_loss(0.0005, 2, 0),
    "a 2% loss in noise": rare_loss(0.02, 2, 0.5),
    "the same, 10 candidates": rare_loss(0.02, 10, 0.5),
    "the same, 20 candidates": rare_loss(0.02, 20, 0.5),
    "a 2% gain in noise, 20 candidates": rare_gain(20),
    "a Pareto cost of shape 1.1": heavy_tail(pareto(1.1), 1.3),
    "a Pareto cost of shape 1.5": heavy_tail(pareto(1.5), 1.1),
    "a Pareto cost of shape 2.5": heavy_tail(pareto(2.5), 1.03),
    "a lognormal cost with σ = 2": heavy_tail(lognormal(2), 1.1),
    "a lognormal cost with σ = 3": heavy_tail(lognormal(3), 1.3),
    "exact ties": function([1, 1, 1, 1.1, 2], lambda x, u: [1, 1, 1, 1.1, 2][x] + noise(x // 3, u)),
    "normal noise, 8 candidates": function([*np.arange(8) / 8], lambda x, u: x / 8 + noise(x, u)),
    "normal noise, 20 candidates": function([*np.arange(20) / 4], lambda x, u: x / 4 + noise(x, u)),
}


def study(name: str, seeds: int) -> None:
    model, costs = CASES[name]
    given = false = best = 0
    for seed in range(seeds):
        result = learners.optimize(model, seed=seed)
        within = result.details["guarantee"]["within"]
        regret = costs[result.decision[0]] - min(costs)
        given, best = given + (within is not None), best + (regret == 0)
        false += within is not None and regret > within
    print(f"| {name} | {best} | {given} | {false} |", flush=True)


if __name__ == "__main__":
    jaxsim.use_all_cores()
    warnings.simplefilter("ignore", UserWarning)
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    print(f"| of {seeds} seeds | best found | guarantee given | false |\n|---|--:|--:|--:|")
    for name in sys.argv[2:] or CASES:
        study(name, seeds)
