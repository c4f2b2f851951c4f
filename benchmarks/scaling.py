"""How a comparison's time grows with its runs, and what a sweep compiles.

python -m benchmarks.scaling [--runs 10] [--budget 2000]
"""

import argparse
import resource
import time

import numpy as np

import experiments
from benchmarks.timing import measure
from tests.support import compilations

SCENARIO, DURATION, MEMORY = "line-1", 200, 64 * 2**20


def compare(learner: str, runs: int, budget: int, **options: object) -> object:
    result = experiments.compare(
        SCENARIO, learner, runs=runs, budget=budget, duration=DURATION, memory=MEMORY, **options
    )
    if result.failures:
        raise SystemExit("\n".join(result.notes))
    return result


def growth(learner: str, few: int, budget: int) -> None:
    seconds = {}
    for runs in (few, 10 * few):
        cpu = []

        def timed(runs: int = runs, cpu: list[float] = cpu) -> None:
            start = time.process_time()
            compare(learner, runs, budget)
            cpu.append(time.process_time() - start)

        timing = measure(learner, 1, timed, repeats=1)
        seconds[runs] = np.array([1 / timing.rate, cpu[-1]])
        (wall, busy), (wall_ratio, busy_ratio) = seconds[runs], seconds[runs] / seconds[few]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"| {learner} | {runs} | {wall:.2f} | {wall_ratio:.1f} | {busy:.2f} | {busy_ratio:.1f} "
            f"| {timing.compile_seconds:.1f} | {peak:,.0f} |",
            flush=True,
        )


def sweep(budget: int) -> None:
    print("\n| sweep of the first machine's rate | programs compiled |\n|---|--:|")
    rates = np.linspace(2, 5, 20)
    for name, values in (("its first value", rates[:1]), ("then all 20", rates)):
        with compilations() as compiled:
            compare("annealing", 3, budget, settings={"machines.0.processing.rate": values})
        print(f"| {name} | {len(compiled)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--budget", type=int, default=2000)
    options = parser.parse_args()
    print(f"{SCENARIO}, {options.budget:,} replications a run, a cap of {MEMORY >> 20} MiB\n")
    print("| learner | runs | s | ratio | CPU s | ratio | compile, s | peak of the process, MiB |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for learner in ("annealing", "automata"):
        growth(learner, options.runs, options.budget)
    sweep(options.budget)


if __name__ == "__main__":
    main()
