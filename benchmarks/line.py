"""The ten-machine line in six designs on the same cores, and how our cost scales.

python -m benchmarks.line
"""

import resource
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsim
from benchmarks.baselines import line as numba_line
from benchmarks.timing import Timing, measure, print_table, require_agreement
from experiments import load_scenario
from jaxsim import Estimate
from tests.oracles import line as simpy_line

LINE: Any = load_scenario("line-9")
KEYS = LINE.to_dict()
TICKS = numba_line.clock_rate(KEYS)  # in one unit of time
WARMUP = 2000
SIZES = np.random.default_rng(0).integers(4, 13, (100_000, 9))
SIZES[0] = 8  # every design is checked on this one


@jax.jit(static_argnames=("warmup", "ticks"))
def naive(keys: jax.Array, warmup: int, ticks: int) -> jax.Array:
    """The obvious JAX simulator: small arrays a lane, and a key used inside the step."""
    kinds = ("processing", "time_to_failure", "repair")
    rates = jnp.array([[machine[kind]["rate"] for machine in KEYS["machines"]] for kind in kinds])
    shares = jnp.maximum(rates[0] + rates[1], rates[2])
    room = jnp.array([*SIZES[0], 2**30])

    def step(state: Any, key: jax.Array) -> tuple[Any, None]:
        levels, up = state
        point = jax.random.uniform(key) * shares.sum()
        m = jnp.minimum((point >= shares.cumsum()).sum(), 9)
        point -= shares.cumsum()[m] - shares[m]
        works = up[m] & (levels[m] > 0) & (levels[m + 1] < room[m])
        moves = (works & (point < rates[0, m])).astype(int)
        fails = works & (point >= rates[0, m]) & (point < rates[0, m] + rates[1, m])
        up = up.at[m].set(jnp.where(up[m], ~fails, point < rates[2, m]))
        return (levels.at[m].add(-moves).at[m + 1].add(moves), up), None

    def replication(key: jax.Array) -> jax.Array:
        early, late = jnp.split(jax.random.split(key, warmup + ticks), [warmup])
        warm, _ = jax.lax.scan(
            step, (jnp.zeros(11, int).at[0].set(2**30), jnp.ones(10, bool)), early
        )
        end, _ = jax.lax.scan(step, warm, late)
        return (end[0][-1] - warm[0][-1]) * TICKS / ticks

    return jax.vmap(replication)(keys)


def contender(
    name: str, shape: tuple[int, int], duration: float, run: Callable[..., Any]
) -> Timing:
    """`run` takes (sizes, replications, duration) and estimates the first throughput."""
    candidates, replications = shape
    work = candidates * replications * (WARMUP + duration) * TICKS
    repeats = 1 if work > 5e10 else 2
    return measure(name, work, lambda: run(SIZES[:candidates], replications, duration), repeats)


def ours(sizes: Any, replications: int, duration: float, line: Any = LINE) -> Estimate:
    """The public call, with every metric and interval."""
    result = jaxsim.evaluate(
        line, sizes, replications=replications, duration=duration, warmup=WARMUP
    )
    return result.metrics["throughput"].at(0)


def with_numba(loop: Callable[..., Any]) -> Callable[..., Estimate]:
    return lambda sizes, count, time: Estimate.of(
        loop(KEYS, sizes, count, time, 1, warmup=WARMUP)[0][0]
    )


def with_simpy(sizes: Any, count: int, duration: float) -> Estimate:
    runs = [simpy_line.simulate(KEYS, list(sizes[0]), duration, s, WARMUP) for s in range(count)]
    return Estimate.of([run["throughput"] for run in runs])


def with_naive(sizes: Any, count: int, duration: float) -> Estimate:
    keys = jax.random.split(jax.random.key(0), count)
    return Estimate.of(naive(keys, round(WARMUP * TICKS), round(duration * TICKS)))


def compare_designs() -> None:
    timings = [
        contender("SimPy, one core", (1, 8), 3000, with_simpy),
        contender("naive JAX: vmap and scan", (1, 256), 2000, with_naive),
        contender("Numba, next event", (1, 1024), 6000, with_numba(numba_line.next_event)),
        contender(
            "Numba, fixed rate (baseline)", (1, 4096), 6000, with_numba(numba_line.fixed_rate)
        ),
        contender("simoptax, 1 candidate × 4,096", (1, 4096), 6000, ours),
        contender(
            "Numba, 1,024 on one clock", (1024, 32), 30_000, with_numba(numba_line.shared_clock)
        ),
        contender("simoptax, 1,024 candidates × 32", (1024, 32), 30_000, ours),
    ]
    for timing in timings:
        require_agreement(timing.name, timings[3].result, timing.result)
    print_table("Ten-machine line", "ticks", timings, baseline=timings[3])
    print(f"\nAll agree on a throughput of {timings[3].result}.")
    print(f"1,024 candidates run at {timings[-1].rate / timings[0].rate:,.0f} × SimPy.")


def scaling() -> None:
    shapes = [(1024, 2, 30_000), (10_240, 2, 30_000), (100_000, 2, 30_000), (1024, 2, 3_000_000)]
    timings = [
        contender(f"{c:,} candidates, duration {d:,}", (c, r), d, ours) for c, r, d in shapes
    ]
    print_table("Scaling", "ticks", timings, baseline=timings[0])
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB.")
    for blocking in ("before_service", "after_service"):
        long = LINE.replace(machines=KEYS["machines"] * 5, blocking=blocking)
        for candidates in (1, 1024):
            start = time.perf_counter()
            jaxsim.evaluate(
                long,
                np.full((candidates, 49), 8),
                replications=2 if candidates > 1 else 128,
                duration=10,
                warmup=0,
            )
            seconds = time.perf_counter() - start
            print(f"50 machines, {blocking}, {candidates} candidates: compiled in {seconds:.1f} s.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxsim.DriftWarning)  # only speed is measured in `scaling`
    scaling()  # first, so that the peak memory is ours alone
    compare_designs()
