"""How near the learners come to the exact optimum with their defaults, valued exactly.

python -m benchmarks.optimality auto [--seeds 10] [SCENARIO …]

A scenario may carry changes, as in line-1:blocking=after_service. The time is that of the first
seed, with its compilation.
"""

import argparse
import time
from typing import Any

import numpy as np

import jaxsim
from benchmarks import timing  # noqa: F401  (sets JAX up)
from experiments import load_scenario
from experiments.settings import apply_settings, parse_settings
from jaxsim.engine.batch import Engine
from jaxsim.problem import as_problem
from learners.optimization import search

LINES = ["line-1", "line-2"]
SYSTEMS = [f"maintenance-{n}" for n in range(1, 15)]
EVERYTHING = [
    *LINES,
    *(f"{line}:blocking=after_service" for line in LINES),
    "flow-line",
    *SYSTEMS,
    *(f"airline-{n}:cancel_timing=departure" for n in (11, 12, 13)),
    *("tabular", "inventory", "hedging", "promotion"),
]
USUAL = {"auto": EVERYTHING, "automata": LINES, "annealing": LINES}


def study(case: str, learner: str, seeds: int) -> None:
    name, *changes = case.split(":")
    model, settings = apply_settings(load_scenario(name), learner, parse_settings(changes))
    problem: Any = as_problem(model)
    best, gaps, means, seconds = jaxsim.solve(problem).value.mean[0], [], [], []
    for seed in range(seeds):
        start = time.perf_counter()
        [(answer, _)] = search(Engine(problem), learner, settings, seed=seed)
        seconds.append(time.perf_counter() - start)
        value = jaxsim.solve(answer.plan.problem, answer.plan.decision).value.mean[0]
        gaps.append(problem.objective.sign * (best - value) / abs(best))
        means.append(answer.details.get("mean_run", {}).get("exact", np.nan) / best)
    mean_run = "" if np.isnan(means[0]) else f"{np.mean(means):.1%}"
    print(
        f"| {case} | {np.median(gaps):.3%} | {max(gaps):.3%} | "
        f"{sum(gap <= 0.002 for gap in gaps)} of {seeds} | {mean_run} | {seconds[0]:.0f} |",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("learner")
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_intermixed_args()
    print("| scenario | median gap | worst gap | within 0.2% | mean run | seconds |")
    print("|---|--:|--:|--:|--:|--:|")
    for case in arguments.cases or USUAL.get(arguments.learner, SYSTEMS):
        study(case, arguments.learner, arguments.seeds)
