"""How often the 95% intervals hold the exact value, with every default.

python -m benchmarks.coverage
"""

from dataclasses import replace

import jaxsim
import learners
from benchmarks import timing  # noqa: F401  (sets JAX up)
from experiments import load_scenario
from jaxsim import Evaluation


def covers(result: Evaluation, exact: float) -> bool:
    return bool(result.value.low[0] <= exact <= result.value.high[0])


def of_evaluate(name: str, decision: list[int], seeds: int = 400) -> None:
    problem = load_scenario(name).problem()
    exact = jaxsim.solve(problem, decision).value.mean[0]
    hits = sum(covers(jaxsim.evaluate(problem, decision, seed=s), exact) for s in range(seeds))
    print(f"| evaluate | {name} at {decision} | {seeds} | {hits / seeds:.1%} |", flush=True)


def of_optimize(name: str, budget: int, seeds: int = 200) -> None:
    """A small budget leaves many noisy near-ties, where selection would flatter most."""
    problem = load_scenario(name).problem()
    bare, hits = replace(problem, exact=None, heuristics={}), 0
    for seed in range(seeds):
        result = learners.optimize(bare, budget=budget, seed=seed)
        hits += covers(result, jaxsim.solve(problem, result.decision).value.mean[0])
    print(f"| optimize | {name}, budget {budget:,} | {seeds} | {hits / seeds:.1%} |", flush=True)


if __name__ == "__main__":
    print("| command | case | seeds | covered |\n|---|---|--:|--:|")
    of_evaluate("line-1", [2, 3, 10])
    of_evaluate("line-3", [2, 3, 2, 2])
    of_optimize("maintenance-1", budget=2000)
