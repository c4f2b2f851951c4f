"""How often spsa and pathwise, with their defaults, end near the exact optimum.

python -m benchmarks.hedging_study [SEEDS]
"""

import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import benchmarks.timing  # noqa: F401  (sets JAX up)
import jaxsim
from experiments import load_scenario
from jaxsim.engine.batch import Engine
from learners.optimization import search

PAPER_STARTS = [(900, 100), (3500, 6000)]


def in_other_units(plant: Any, factor: float) -> Any:
    """The same plant with every quantity of stock multiplied by `factor`."""
    return plant.replace(
        capacity=plant.capacity * factor,
        demand_rates=[rate * factor for rate in plant.demand_rates],
        level_range=[level * factor for level in plant.level_range],
    )


def cases() -> Iterator[tuple[str, Any, str, dict[str, Any], float]]:
    """A name, the plant, the learner, its settings, and the gap that counts as near."""
    hedging, promotion = load_scenario("hedging"), load_scenario("promotion")
    for factor in (1, 1000, 0.001):
        for learner in ("spsa", "pathwise"):
            yield f"hedging × {factor}", in_other_units(hedging, factor), learner, {}, 0.005
        for start in PAPER_STARTS:
            plant, scaled = in_other_units(promotion, factor), [x * factor for x in start]
            yield f"promotion × {factor} from {start}", plant, "spsa", {"start": scaled}, 0.002
    for where, low in (("on the edge", 0), ("at a kink inside the range", -3000)):
        plant = hedging.replace(backlog_cost=0.1, level_range=[low, 8000])
        for learner in ("spsa", "pathwise"):
            yield f"best level 0, {where}", plant, learner, {}, 0.005


def main(seeds: int = 10) -> None:
    print("| case | learner | near | seeds within | median gap | worst gap | slowest search, s |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name, plant, learner, settings, near in cases():
        problem = plant.problem()
        ends, seconds = [], []
        for seed in range(seeds):
            began = time.perf_counter()
            [(answer, _)] = search(Engine(problem), learner, settings, seed=seed)
            seconds.append(time.perf_counter() - began)
            ends.append(answer.plan.decision)
        gaps = abs(jaxsim.solve(problem, ends).value.mean / jaxsim.solve(problem).value.mean - 1)
        print(
            f"| {name} | {learner} | {near:.1%} | {(gaps <= near).sum()} of {seeds} "
            f"| {np.median(gaps):.4%} | {gaps.max():.4%} | {max(seconds):.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
