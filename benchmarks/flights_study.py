"""Do the limits that the searches find beat EMSR on the 15 flights, and reach the exact best?

`python -m benchmarks.flights_study [RUNS [SYSTEM …]]`. Each figure is the worst of the runs.
"""

import sys

import numpy as np

import jaxsim
from benchmarks import timing  # noqa: F401  (sets JAX up)
from experiments import load_scenario
from jaxsim.engine.batch import Engine
from jaxsim.problem import Problem
from learners.optimization import search

LEARNERS = ("automata", "annealing")


def found(problem: Problem, learner: str, runs: int) -> list[np.ndarray]:
    results = search(Engine(problem), learner, {}, runs=range(runs))
    return [answer.plan.decision for answer, _ in results]


def against_emsr(system: int, runs: int) -> list[str]:
    """The gain over the best of EMSR-a and EMSR-b, with and without overbooking.

    The rules run under standard nesting, on the same flights as the limits that were found.
    """
    problem = load_scenario(f"airline-{system}").problem()
    plans = [problem.plan(rule, overbook=o) for rule in problem.heuristics for o in (False, True)]
    rules = jaxsim.evaluate(plans[0].problem, [plan.decision for plan in plans])
    best, revenue = rules.samples[rules.value.mean.argmax()], rules.value.mean.max()
    cells = []
    for learner in LEARNERS:
        scored = jaxsim.evaluate(problem, found(problem, learner, runs))
        gain = jaxsim.Estimate.of(scored.samples[scored.value.mean.argmin()].astype(float) - best)
        cells.append(f"{100 * gain.mean / revenue:+.3f} ± {100 * gain.half_width / revenue:.3f}")
    return [f"{revenue:.2f}", *cells]


def against_optimum(system: int, runs: int) -> list[str]:
    """The exact shortfall from the best static limits, with cancellations at departure."""
    problem = load_scenario(f"airline-{system}").replace(cancel_timing="departure").problem()
    best = jaxsim.solve(problem).value.mean[0]
    worst = [
        jaxsim.solve(problem, found(problem, name, runs)).value.mean.min() for name in LEARNERS
    ]
    return [f"{best:.2f}", *(f"{100 * (1 - value / best):.3f}" for value in worst)]


if __name__ == "__main__":
    runs, *chosen = [int(argument) for argument in sys.argv[1:]] or [5]
    for title, reference, row, systems in (
        ("Gain over EMSR, paired", "best EMSR", against_emsr, range(1, 16)),
        ("Shortfall from the best static limits", "optimum", against_optimum, (11, 12, 13)),
    ):
        print(f"\n{title}: per cent, worst of {runs} runs\n")
        print(f"| system | {reference} | {' | '.join(LEARNERS)} |\n|--:|--:|--:|--:|")
        for system in systems:
            if system in (chosen or systems):
                print(f"| {system} | {' | '.join(row(system, runs))} |", flush=True)
