"""Every kind of shipped model beside another checkout, such as the last release.

python -m benchmarks.other_checkout OTHER_CHECKOUT [CANDIDATES …]

Each checkout has a process of its own, and the two take turns, so that both meet the same load on
the machine. This file is also the program of those processes, so it uses only names that both have.
"""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean
from typing import Any

SCENARIOS = (
    *("line-9", "line12", "call-centre", "rework-cell", "pump-plant", "maintenance-1"),
    *("five-products-1", "tabular", "hedging", "promotion", "airline-13", "inventory"),
    *("sscont", "san", "ironore", "network", "hotel", "facsize", "contam", "cntnews"),
    *("dualsourcing", "mm1", "paramesti"),
)
NETWORKS = ("30 exponential", "30 Weibull", "100 exponential", "100 Weibull")  # stations in series
_ROUNDS, _LEAST_SECONDS = 4, 0.1
_MOST_LANES = 1 << 23  # of a terminating model, or its results would be most of the memory


def _model(name: str) -> Any:
    import jaxsim
    from experiments import load_scenario

    if name not in NETWORKS:
        return load_scenario(name)
    count, law = int(name.split()[0]), name.split()[1]
    service = (
        jaxsim.Weibull(shape=2, scale=0.8) if law == "Weibull" else jaxsim.Exponential(mean=0.7)
    )
    stations = [
        {"name": f"s{k}", "service": service, "places": 5, "next": {f"s{k + 1}": 1}}
        for k in range(count)
    ]
    stations[0]["arrivals"], stations[1]["places"] = (
        jaxsim.Exponential(rate=1),
        {"low": 1, "high": 9},
    )
    del stations[-1]["next"]
    return jaxsim.Network(stations=stations, revenue=1)


def _prepared(name: str, candidates: int) -> tuple[float, Callable[[], float]]:
    """Return the seconds of a first call, and a function that measures steps a second."""
    import jax
    import numpy as np

    import jaxsim
    from jaxsim.engine.batch import Engine

    problem, keys = _model(name).problem(), jax.random.key(0)[None]
    sampled = jax.vmap(problem.space.sample)(jax.random.split(keys[0], candidates))
    decisions = np.asarray(sampled) if candidates > 1 else problem.space.middle()[None]
    decisions, count = problem.stability.repaired(decisions), max(32, 1024 // candidates)
    steady, scale = isinstance(problem.length, jaxsim.SteadyState), 1

    def timed() -> tuple[float, float]:
        """Run for `scale` blocks, or for so many times the replications."""
        duration = steady and scale * problem.simulator.block / problem.length.steps_per_time
        engine = Engine(problem, duration, 0) if steady else Engine(problem)
        replications, began = count * (1 if steady else scale), time.perf_counter()
        engine.run(decisions[None], keys, range(replications))
        return time.perf_counter() - began, candidates * replications * engine.steps(decisions)

    first, _ = timed()
    while (seconds := min(timed()[0], timed()[0])) < _LEAST_SECONDS:
        factor = 8 if seconds < _LEAST_SECONDS / 6 else 2
        if not steady and factor * scale * count * candidates > _MOST_LANES:
            break
        scale *= factor
    return first, lambda: 1 / np.divide(*timed())


def _serve() -> None:
    """Answer each line: a case with its first call's seconds, and an empty one with a speed."""
    import jaxsim

    jaxsim.use_all_cores()
    for line in sys.stdin:
        if line == "memory\n":
            answer = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        elif line.strip():
            name, _, candidates = line.strip().rpartition(",")
            answer, speed = _prepared(name, int(candidates))
        else:
            answer = speed()
        print(answer, flush=True)


def _compare(other: Path, names: tuple[str, ...], candidates: int) -> None:
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    ours, theirs = (
        subprocess.Popen(
            [sys.executable, "-P", __file__], env=os.environ | {"PYTHONPATH": str(root)}, **pipes
        )
        for root in (Path(__file__).parents[1], other.resolve())
    )

    def ask(line: str) -> list[float]:
        answers = []
        for process in (ours, theirs):
            print(line, file=process.stdin, flush=True)
            answers.append(float(process.stdout.readline()))
        return answers

    print(f"\n| {candidates:,} candidates | million steps a second | the other's | ratio ", end="")
    print("| first call, s | the other's |")
    ratios = []
    with ours, theirs:
        for name in names:
            first = ask(f"{name},{candidates}")
            new, old = map(max, zip(*(ask("") for _ in range(_ROUNDS)), strict=True))
            ratios.append(new / old)
            speeds = f"{new / 1e6:,.4g} | {old / 1e6:,.4g} | {new / old:.2f}"
            print(f"| {name} | {speeds} | {first[0]:.1f} | {first[1]:.1f} |", flush=True)
        peaks = " GB against ".join(f"{peak:.2f}" for peak in ask("memory"))
    print(f"Geometric mean {geometric_mean(ratios):.2f}. Peak memory {peaks} GB.", flush=True)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        _serve()
    for count in sys.argv[2:] or ["1", "1024"] if len(sys.argv) > 1 else ():
        for group in (SCENARIOS, NETWORKS):
            _compare(Path(sys.argv[1]), group, int(count))
