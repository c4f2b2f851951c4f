"""`line12` beside two Numba loops of the same recursion on the same cores, and its memory.

python -m benchmarks.general_line
"""

import resource
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxsim
from benchmarks.baselines import general_line as numba
from benchmarks.timing import Timing, measure, print_table, require_agreement
from experiments import load_scenario
from jaxsim import Estimate
from jaxsim.engine.batch import Engine
from jaxsim.models.transfer_line.times import LOT

LINE: Any = load_scenario("line12")
PARTS, WARMUP = 128 * LOT, 32 * LOT
LARGE = {
    "100 machines": {"machines": (LINE.machines * 9)[:100], "total_buffer": None},
    "buffers of 1,000": {"max_buffer": 1000, "total_buffer": None},
}


def candidates(count: int) -> Any:
    """Uneven shares of the line's 150 places, so that the buffers differ as in a search."""
    rng = np.random.default_rng(0)
    sizes = rng.multinomial(LINE.total_buffer, rng.dirichlet([3] * 11, count))
    return np.clip(sizes, 0, LINE.max_buffer)


def compare_designs(blocking: str) -> None:
    line = LINE.replace(blocking=blocking, total_buffer=None, max_buffer=61)
    problem, keys = line.problem(), line.to_dict()
    sizes = candidates(1024) + (blocking == "before_service")
    # Half a lot short, so that rounding up gives the same parts as the loops make.
    duration, warmup = ((n / LOT - 0.5) / problem.length.steps_per_time for n in (PARTS, WARMUP))
    engine = Engine(problem, duration, warmup)

    def with_numba(loop: Callable[..., Any]) -> Callable[..., Any]:
        def run(sizes: Any, count: int) -> Any:
            throughput, held = loop(keys, sizes, count, PARTS, 1, warmup=WARMUP)
            return line.profit_per_part * throughput - line.holding_cost * held

        return run

    def objective(sizes: Any, count: int) -> Any:
        return engine.sample(sizes[None], jax.random.key(0)[None], range(count))[0]

    def evaluate(sizes: Any, count: int) -> Any:
        options = {"replications": count, "duration": duration, "warmup": warmup}
        return jaxsim.evaluate(problem, sizes, **options).samples

    def contender(name: str, run: Callable[..., Any], width: int, count: int) -> Timing:
        parts = engine.steps(sizes) * LOT if "simoptax" in name else PARTS + WARMUP
        name = f"{name}, {width:,} × {count:,} replications"
        return measure(name, width * count * parts, lambda: run(sizes[:width], count)[0])

    timings = [
        contender("Numba, one at a time (baseline)", with_numba(numba.one_at_a_time), 64, 64),
        contender("simoptax, objective", objective, 1, 4096),
        contender("simoptax, evaluate", evaluate, 1, 4096),
        contender("Numba, shared times", with_numba(numba.shared_times), 1024, 64),
        contender("simoptax, objective", objective, 1024, 64),
        contender("simoptax, evaluate", evaluate, 1024, 64),
        contender("simoptax, objective", objective, 1024, 8),
    ]
    for timing in timings:
        require_agreement(timing.name, Estimate.of(timings[1].result), Estimate.of(timing.result))
    print_table(f"line12, {blocking}", "parts", timings, baseline=timings[0])


def peak_memory(case: str) -> None:
    line = LINE.replace(**LARGE[case])
    space = line.problem().space
    sizes = np.random.default_rng(0).integers(0, space.high + 1, (1024, space.dimension))
    with warnings.catch_warnings(action="ignore", category=jaxsim.DriftWarning):
        jaxsim.evaluate(line, sizes, duration=100_000, warmup=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{case}, 1,024 candidates × 128 replications: {peak:.2f} GB at the peak.", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        peak_memory(sys.argv[1])
    else:
        for case in LARGE:  # each in a process of its own, so that the peak is its own
            subprocess.run([sys.executable, "-m", __spec__.name, case], check=True)
        compare_designs("after_service")
        compare_designs("before_service")
