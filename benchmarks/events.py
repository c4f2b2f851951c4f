"""Event models beside the hand-tuned line, SimPy, a Numba loop and Ciw, all on one core.

taskset -c 0 python -m benchmarks.events [clock | weibull | network | size]
"""

import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxsim
from benchmarks.baselines import weibull_line
from benchmarks.timing import Timing, measure, print_table, require_agreement
from experiments import load_scenario
from jaxsim import Estimate, Event, Exponential, Weibull
from jaxsim.engine.batch import Engine
from tests import event_systems
from tests.oracles import ciw_network
from tests.oracles import line as simpy_line

LINE: Any = load_scenario("line-9")
SIZES = np.random.default_rng(0).integers(4, 13, (1024, 9))
WARMUP = 2000
SHAPES = {"processing": 2.0, "time_to_failure": 1.5, "repair": 1.2}
NETWORK = {
    "stations": [
        {
            "name": "saw",
            "arrivals": {"dist": "gamma", "shape": 2, "mean": 1},
            "service": {"dist": "lognormal", "mean": 1.5, "sd": 1},
            "servers": 2,
            "places": 6,
            "next": {"drill": 0.6, "mill": 0.4},
        },
        {
            "name": "drill",
            "service": {"dist": "weibull", "shape": 2, "scale": 1.4},
            "places": 3,
            "next": {"pack": 1},
        },
        {
            "name": "mill",
            "service": {"dist": "gamma", "shape": 3, "mean": 1.9},
            "places": 2,
            "next": {"pack": 1},
        },
        {"name": "pack", "service": {"dist": "uniform", "low": 0.4, "high": 1.2}},
    ]
}


def timed(name: str, rate: float, count: int, duration: float, run: Callable[..., Any]) -> Timing:
    """`run` maps (replications, duration) to an estimate, and the time that a replication took.

    `rate` is the work in a unit of simulated time.
    """
    timing = measure(name, rate * count, lambda: run(count, duration), repeats=2)
    estimate, simulated = timing.result
    return timing._replace(rate=timing.rate * simulated, result=estimate)


def throughput(model: Any, decisions: Any = None) -> Callable[..., Any]:
    """The public call, with every metric. A run is a number of steps, and states its time."""

    def run(count: int, duration: float) -> Any:
        options = {"replications": count, "duration": duration, "warmup": WARMUP}
        result = jaxsim.evaluate(model, decisions, **options)
        length = result.details["run_length"]
        return result.metrics["throughput"].at(0), length["warmup"] + length["duration"]

    return run


def report(title: str, unit: str, timings: list[Timing]) -> None:
    for timing in timings[:-1]:
        require_agreement(timing.name, timings[-1].result, timing.result)
    print_table(title, unit, timings, baseline=timings[0])


def clock() -> None:
    def objective(model: Any) -> Callable[..., Any]:
        def run(count: int, duration: float) -> Any:
            engine = Engine(model, duration, WARMUP)
            samples = engine.sample(SIZES[None], jax.random.key(0)[None], range(count))
            return Estimate.of(samples[0, 0]), WARMUP + duration

        return run

    tuned, events = LINE.problem(), event_systems.line(LINE)
    rate = len(SIZES) * tuned.length.steps_per_time  # the same measure of work for both
    for title, run in (
        ("the objective", objective),
        ("every metric", lambda model: throughput(model, SIZES)),
    ):
        timings = [
            timed("hand-tuned (baseline)", rate, 8, 60_000, run(tuned)),
            timed("as events", rate, 8, 60_000, run(events)),
        ]
        report(f"Ten-machine line, 1,024 candidates, {title}", "ticks", timings)


def weibull() -> None:
    def with_shapes(machine: Any) -> Any:
        means = {key: getattr(machine, key).mean for key in SHAPES}
        laws = {
            k: Weibull(shape=a, scale=means[k] / math.gamma(1 + 1 / a)) for k, a in SHAPES.items()
        }
        return jaxsim.Machine(**laws)

    line = LINE.replace(machines=list(map(with_shapes, LINE.machines)))
    keys, events = line.to_dict(), event_systems.line(line)
    rates = jaxsim.evaluate(events, SIZES[0], duration=5000, warmup=WARMUP).metrics
    rate = sum(rates[timer.name].mean[0] for timer in events.simulator.system.structure.timers)

    def with_simpy(count: int, duration: float) -> Any:
        runs = [simpy_line.simulate(keys, SIZES[0], duration, s, WARMUP) for s in range(count)]
        return Estimate.of([run["throughput"] for run in runs]), WARMUP + duration

    def with_numba(count: int, duration: float) -> Any:
        samples, _ = weibull_line.next_event(keys, SIZES[0], count, duration, 1, WARMUP)
        return Estimate.of(samples), WARMUP + duration

    timings = [
        timed("SimPy (baseline)", rate, 8, 3000, with_simpy),
        timed("Numba, next event", rate, 1024, 8000, with_numba),
        timed("as events", rate, 1024, 3000, throughput(events, SIZES[0])),
    ]
    report("Ten-machine line with Weibull times", "events", timings)


def network() -> None:
    length = WARMUP + 20_000
    rate = ciw_network.simulate(NETWORK, length - WARMUP, WARMUP, 0)["events"] / length
    runs = [ciw_network.simulate(NETWORK, 3000, WARMUP, seed) for seed in range(6)]

    def with_ciw(count: int, duration: float) -> Any:
        """Only the runs are timed, and not the reading of their records."""
        for seed in range(count):
            ciw_network.run(NETWORK, WARMUP + duration, seed)
        return Estimate.of([run["throughput"] for run in runs]), WARMUP + duration

    timings = [
        timed("Ciw (baseline)", rate, 6, 3000, with_ciw),
        timed("network", rate, 1024, 5000, throughput(jaxsim.Network(**NETWORK))),
    ]
    report("Four stations with blocking", "events", timings)


def queues(count: int, time: Any) -> jaxsim.Problem:
    """Queues in series, with an event for each."""

    def moves(i: int) -> Event:
        before, after = [f"queue{i - 1}"] * (i > 0), [f"queue{i}"] * (i < count - 1)
        return Event(
            f"move{i}",
            time,
            when=lambda s: (
                math.prod([s[q] > 0 for q in before] + [s[q] < s.room for q in after]) > 0
            ),
            then=lambda s: {q: s[q] - 1 for q in before} | {q: s[q] + 1 for q in after},
        )

    return jaxsim.event_model(
        {f"queue{i}": (0, 9) for i in range(count - 1)},
        list(map(moves, range(count))),
        space=jaxsim.joint(jaxsim.integers("room", 1, 9)),
    )


def size() -> None:
    print("\n| layout | events | ns a step | compile, s |\n|---|--:|--:|--:|")
    for name, time, candidates, replications, steps in (
        ("clock, 1,024 candidates", Exponential(mean=1), 1024, 4, 400_000),
        ("clock, one candidate", Exponential(mean=1), 1, 1024, 20_000),
        ("next event", Weibull(shape=2, scale=1), 1, 1024, 10_000),
    ):
        for count in (10, 100):
            problem, rooms = queues(count, time), 1 + np.arange(candidates)[None, :, None] % 9
            engine = Engine(problem, steps / problem.length.steps_per_time, 0)
            arguments = rooms, jax.random.key(0)[None], range(replications)
            work = candidates * replications * engine.steps(rooms[0])
            timing = measure(name, work, lambda e=engine, a=arguments: e.sample(*a), repeats=2)
            print(f"| {name} | {count} | {1e9 / timing.rate:.3g} | {timing.compile_seconds:.1f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxsim.DriftWarning)  # all contenders share the warm-up
    for part in (clock, weibull, network, size):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
