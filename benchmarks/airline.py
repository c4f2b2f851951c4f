"""1,024 booking-limit vectors against a Numba loop, and SAMW on 100,000 policies."""

import resource
import time

import numpy as np

import jaxsim
from benchmarks import timing
from benchmarks.baselines import airline as baseline
from experiments import load_scenario
from jaxsim.engine.batch import Engine
from jaxsim.random.stream import Purpose, root_key
from learners import optimize

CANDIDATES = 1024


def booking_limits(cancel_timing: str, flights: int = 32_768) -> None:
    model = load_scenario("airline-13").replace(cancel_timing=cancel_timing)
    limits = np.sort(np.random.default_rng(0).integers(10, 131, (CANDIDATES, 3)))
    engine, key = Engine(model.problem()), root_key(0, Purpose.REPORT)
    few = flights // 8
    numba = timing.measure(
        "Numba, revenue",
        CANDIDATES * few,
        lambda: baseline.flights(model.to_dict(), limits, few, None, 0)[0],
    )
    search = timing.measure(
        "simoptax, revenue (as in a search)",
        CANDIDATES * flights,
        lambda: engine.sample(limits[None], key[None], range(flights))[0, 0].copy(),
    )
    report = timing.measure(
        "simoptax, every metric with its interval",
        CANDIDATES * few,
        lambda: jaxsim.evaluate(model, limits, replications=few).samples[0],
    )
    for ours in (search, report):
        estimates = (jaxsim.Estimate.of(each.result) for each in (ours, numba))
        timing.require_agreement(ours.name, *estimates)
    title = f"{CANDIDATES:,} booking-limit vectors, cancel_timing = {cancel_timing}"
    timing.print_table(title, "flights", [numba, search, report], numba)


def many_policies() -> None:
    model = load_scenario("inventory").replace(horizon=5, orders=None, levels=list(range(2, 21, 2)))
    start = time.perf_counter()
    found = optimize(model, "samw", iterations=1000)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts in KiB
    print("\nSAMW by full enumeration, compilation included\n")
    print("| policies | iterations | seconds | peak memory, GiB |\n|--:|--:|--:|--:|")
    policies, iterations = found.details["policies"], found.details["iterations"]
    print(f"| {policies:,} | {iterations:,} | {seconds:.1f} | {peak:.2f} |", flush=True)


if __name__ == "__main__":
    many_policies()  # first, so that the peak memory is its own
    booking_limits("departure")
    booking_limits("uniform")
