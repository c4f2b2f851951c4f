"""A next-event loop for a line whose times are all Weibull, and which blocks before service.

A machine keeps the work left on its part and the life that it has left, so it needs one due time.
"""

import math

import numpy as np
from numba import int64, prange
from numpy.typing import ArrayLike

from ._random import exponential, inline, kernel, parallel, stream
from ._scenario import Floats, Table

PROCESSING, TIME_TO_FAILURE, REPAIR = range(3)
_UNLIMITED = 2**60


def next_event(
    scenario: Table, sizes: ArrayLike, replications: int, duration: float, seed: int, warmup: float
) -> tuple[Floats, Floats]:
    """The throughput and the work in progress of each replication of one decision."""
    keys = ("processing", "time_to_failure", "repair")
    laws = [[(m[k]["scale"], 1 / m[k]["shape"]) for k in keys] for m in scenario["machines"]]
    room = np.array([_UNLIMITED, *np.asarray(sizes), _UNLIMITED], np.int64)
    return _replications(np.array(laws), room, replications, float(warmup), float(duration), seed)


@inline
def _draw(rng, laws, m, role):
    rng, e = exponential(rng)
    return rng, laws[m, role, 0] * math.exp(laws[m, role, 1] * math.log(e))


@parallel
def _replications(laws, room, replications, warmup, duration, seed):
    throughput, held = np.empty(replications), np.empty(replications)
    for r in prange(replications):
        throughput[r], held[r] = _run(laws, room, warmup, duration, stream(seed, int64(r)))
    return throughput, held


@kernel
def _run(laws, room, warmup, duration, rng):
    machines = len(laws)
    work, life = np.empty(machines), np.empty(machines)
    for m in range(machines):
        rng, work[m] = _draw(rng, laws, m, PROCESSING)
        rng, life[m] = _draw(rng, laws, m, TIME_TO_FAILURE)
    level = np.zeros(machines + 1, np.int64)
    level[0] = _UNLIMITED
    down = np.zeros(machines, np.bool_)
    due = np.full(machines, np.inf)  # infinite while starved or blocked
    due[0] = min(work[0], life[0])

    now, held = 0.0, 0
    for end in (warmup, warmup + duration):
        area = 0.0
        level[machines] = 0
        while True:
            m, time = 0, due[0]
            for k in range(1, machines):
                m = k if due[k] < time else m
                time = min(time, due[k])
            if time > end:
                break
            area += held * (time - now)
            now = time

            if down[m]:
                down[m] = False
                due[m] = now + min(work[m], life[m])
            elif life[m] < work[m]:
                down[m] = True
                work[m] -= life[m]
                rng, life[m] = _draw(rng, laws, m, TIME_TO_FAILURE)
                rng, repair = _draw(rng, laws, m, REPAIR)
                due[m] = now + repair
            else:
                life[m] -= work[m]
                rng, work[m] = _draw(rng, laws, m, PROCESSING)
                level[m] -= 1
                level[m + 1] += 1
                held += (m == 0) - (m == machines - 1)
                due[m] = np.inf
                for k in range(max(m - 1, 0), min(m + 2, machines)):
                    if (due[k] == np.inf) & (level[k] > 0) & (level[k + 1] < room[k + 1]):
                        due[k] = now + min(work[k], life[k])
        area += held * (end - now)
        now = end
    return level[machines] / duration, area / duration
