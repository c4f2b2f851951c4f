"""Two simulators of a transfer line with general times, by the recursion of departure times.

Part n takes T[m, n] on machine m, repairs included, and leaves it at D[m, n]. With a buffer of
size b after the machine, and ready = max(D[m − 1, n], D[m, n − 1]):

    before_service   D[m, n] = max(ready, D[m + 1, n − b]) + T[m, n]
    after_service    D[m, n] = max(ready + T[m, n], D[m + 1, n − b − 1])

Both simulators start empty, count `parts` and `warmup` in parts, and return throughput and work in
progress, each [candidates, replications]. Work in progress comes from Little's law. Each is a
ratio of one replication, so its mean has a bias of the order of 1 / `parts`.
"""

import numpy as np
from numba import int64, prange, uint64
from numpy.typing import ArrayLike, NDArray

from ._random import inline, kernel, parallel
from ._scenario import Floats, Table, as_decisions
from ._times import draw_times, new_machines, read_distributions
from ._vectors import LANES, load, maximum, store, zeros

BLOCK = 250  # parts whose times are drawn at once; no power of two, or rows would share cache sets
TILE = 256  # the most candidates that share their times in one task
ONE = np.uint64(1)  # Numba checks a signed index for being negative, so indices are unsigned


def one_at_a_time(
    scenario: Table,
    decisions: ArrayLike,
    replications: int,
    parts: int,
    seed: int,
    *,
    warmup: int = 0,
) -> tuple[Floats, Floats]:
    """One candidate and one replication a loop, which draws its own times."""
    line = _read(scenario, decisions, parts, warmup)
    elapsed, held = _one_at_a_time(*line, replications, seed)
    return parts / elapsed, held / elapsed


def shared_times(
    scenario: Table,
    decisions: ArrayLike,
    replications: int,
    parts: int,
    seed: int,
    *,
    warmup: int = 0,
) -> tuple[Floats, Floats]:
    """Candidates take turns on the same times, with `LANES` replications in step in float32.

    The results equal those of `one_at_a_time` but for rounding.
    """
    line = _read(scenario, decisions, parts, warmup)
    elapsed, held = _shared_times(*line, replications, seed)
    return parts / elapsed, held / elapsed


def _read(
    scenario: Table, decisions: ArrayLike, parts: int, warmup: int
) -> tuple[Floats, NDArray[np.int64], bool, tuple[int, int]]:
    """The distributions, the lags, whether blocking is after service, and the parts of each phase.

    A lag [candidate, buffer] is the number of parts by which the recursion looks back.
    """
    distributions = read_distributions(scenario)
    after_service = {"before_service": False, "after_service": True}[scenario["blocking"]]
    lags = as_decisions(decisions, len(distributions) - 1, np.int64) + after_service
    if lags.min() < 1:
        raise ValueError(f"{scenario['blocking']} needs sizes of at least {1 - after_service}")
    if parts < 1 or warmup < 0:
        raise ValueError(f"parts must be positive and warmup not negative, not {parts}, {warmup}")
    return distributions, lags, after_service, (int(warmup), int(parts))


@inline
def _later(a, b):
    return a if a > b else b


@parallel
def _one_at_a_time(distributions, lags, after_service, phases, replications, seed):
    elapsed = np.empty((len(lags), replications))
    held = np.empty_like(elapsed)
    for task in prange(elapsed.size):
        c, r = divmod(int64(task), replications)
        elapsed[c, r], held[c, r] = _one_run(distributions, lags[c], after_service, phases, seed, r)
    return elapsed, held


@kernel
def _one_run(distributions, lags, after_service, phases, seed, replication):
    """The time that the measured parts take, and the time for which they are charged."""
    machines = len(distributions)
    generators, lives = new_machines(distributions, seed, replication, 1)
    times = np.empty((machines, BLOCK, 1))
    # Departures are a flat [part, machine] array that starts with the parts still looked back at.
    kept = lags.max() * machines
    departures = np.zeros(kept + max(BLOCK * machines, 4 * kept) + BLOCK * machines)
    back = np.append(lags * machines - 1, machines).astype(np.uint64)
    at = kept
    for phase in phases:
        began, held = departures[at - 1], 0.0
        for first in range(0, phase, BLOCK):
            parts = min(BLOCK, phase - first)
            if at + parts * machines > len(departures):
                for i in range(uint64(kept)):
                    departures[i] = departures[uint64(at - kept) + i]
                at = kept
            draw_times(times, parts, distributions, generators, lives)
            if after_service:
                held += _advance_one(departures, uint64(at), back, times, parts, True)
            else:
                held += _advance_one(departures, uint64(at), back, times, parts, False)
            at += parts * machines
    return departures[at - 1] - began, held


@inline
def _advance_one(departures, at, back, times, parts, after_service):
    """The last machine looks back at itself, which never blocks it."""
    machines = uint64(len(back))
    flat = times.reshape(-1)
    held = 0.0
    for n in range(uint64(parts)):
        arrival = departures[at - machines]
        waited = 0.0
        for m in range(machines):
            time, room = flat[m * uint64(BLOCK) + n], departures[at - back[m]]
            free = departures[at - machines]
            if after_service:
                start = _later(free, arrival)
                waited += start - arrival
                arrival = _later(room, start + time)
            else:
                arrival = _later(_later(free, room), arrival) + time
            departures[at] = arrival
            at += ONE
        held += waited if after_service else arrival - departures[at - machines]
    return held


@parallel
def _shared_times(distributions, lags, after_service, phases, replications, seed):
    candidates = len(lags)
    tiles, groups = -(-candidates // TILE), -(-replications // LANES)
    elapsed = np.empty((candidates, replications))
    held = np.empty_like(elapsed)
    for task in prange(tiles * groups):
        tile, group = divmod(int64(task), groups)
        low, high = tile * candidates // tiles, (tile + 1) * candidates // tiles
        first, last = group * LANES, min((group + 1) * LANES, replications)
        elapsed[low:high, first:last], held[low:high, first:last] = _shared_run(
            distributions, lags[low:high], after_service, phases, seed, first, last - first
        )
    return elapsed, held


@inline
def _aligned_rows(rows):
    """Zeros [rows, LANES] that start on a cache line, so that no vector straddles two."""
    raw = np.zeros(rows * LANES + 16, np.float32)
    skip = (-int64(raw.ctypes.data) % 64) // raw.itemsize
    return raw[skip : skip + rows * LANES].reshape(rows, LANES)


@kernel
def _shared_run(distributions, lags, after_service, phases, seed, first_replication, lanes):
    """A candidate's rows are each machine's last departure, and then a ring for each buffer.

    A ring holds the last `lag` departures of the machine after the buffer. Its cursor is at the
    oldest, which the machine before reads and the machine after then overwrites.
    """
    candidates, machines = len(lags), len(distributions)
    generators, lives = new_machines(distributions, seed, first_replication, lanes)
    times = _aligned_rows(machines * BLOCK)
    edges = np.empty((candidates, machines), np.uint64)  # of the rings
    for c in range(candidates):
        edges[c, 0] = machines
        edges[c, 1:] = machines + np.cumsum(lags[c])
    cursors = edges.copy()
    states = [_aligned_rows(int64(edges[c, -1])) for c in range(candidates)]
    sums = _aligned_rows(2)
    totals = np.zeros((2, candidates, lanes))
    for phase in phases:
        totals[:] = 0
        for first in range(0, phase, BLOCK):
            parts = min(BLOCK, phase - first)
            by_machine = times.reshape(machines, BLOCK, LANES)
            draw_times(by_machine, parts, distributions, generators, lives)
            for c in range(candidates):
                if after_service:
                    _advance_rows(states[c], edges[c], cursors[c], times, parts, sums, True)
                else:
                    _advance_rows(states[c], edges[c], cursors[c], times, parts, sums, False)
                for lane in range(lanes):
                    totals[0, c, lane] += sums[0, lane]
                    totals[1, c, lane] += sums[1, lane]
    return totals[0], totals[1]


@inline
def _advance_rows(state, edges, cursors, times, parts, sums, after_service):
    """Put a block's elapsed and charged times into `sums`.

    The clock then restarts at the last departure, so that float32 keeps its digits.
    """
    last = uint64(len(edges) - 1)
    held = zeros()
    for n in range(uint64(parts)):
        slot = _turn(edges, cursors, uint64(0))
        free, room, time = load(state, 0), load(state, slot), load(times, n)
        entered = maximum(free + time, room) if after_service else maximum(free, room) + time
        store(state, 0, entered)
        arrival = entered
        for m in range(ONE, last):
            ahead = _turn(edges, cursors, m)
            free, room = load(state, m), load(state, ahead)
            time = load(times, m * uint64(BLOCK) + n)
            if after_service:
                start = maximum(arrival, free)
                held = held + (start - arrival)
                arrival = maximum(start + time, room)
            else:
                arrival = maximum(maximum(free, room), arrival) + time
            store(state, m, arrival)
            store(state, slot, arrival)
            slot = ahead
        start = maximum(arrival, load(state, last))
        finished = start + load(times, last * uint64(BLOCK) + n)
        held = held + (start - arrival if after_service else finished - entered)
        store(state, last, finished)
        store(state, slot, finished)
    now = load(state, last)
    for row in range(len(state)):
        store(state, row, load(state, row) - now)
    store(sums, 0, now)
    store(sums, 1, held)


@inline
def _turn(edges, cursors, ring):
    """The row at a ring's cursor, which then moves on."""
    row = cursors[ring]
    cursors[ring] = edges[ring] if row + ONE == edges[ring + ONE] else row + ONE
    return row
