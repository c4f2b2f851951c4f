"""Three simulators of an exponential transfer line with `before_service` blocking.

All start empty, take `length` and `warmup` in time units, and return throughput and work in
progress, each [candidates, replications]. In the kernels machine m takes from `level[m]` and adds
to `level[m + 1]`; the first entry is raw material and the last is finished parts.
"""

from itertools import pairwise

import numpy as np
from numba import int64, prange, uint64
from numpy.typing import ArrayLike, NDArray

from ._random import bits, exponential, halves, inline, kernel, parallel, stream, uniform
from ._scenario import Floats, Table, as_decisions, exponential_rate, require

# An event is `machine << 3` plus flags: what it does to that machine if working, and if down.
FINISH, FAIL, REPAIR = 1, 2, 4
BLOCK = 64  # ticks between samples of work in progress; small enough to count parts in an int8
TILE = 1024  # the most candidates that share a clock in one task, so that their rows stay in cache
UNLIMITED = 2**62


def next_event(
    scenario: Table,
    decisions: ArrayLike,
    replications: int,
    length: float,
    seed: int,
    *,
    warmup: float = 0.0,
) -> tuple[Floats, Floats]:
    """Keep the time of each machine's next event, and jump to the earliest."""
    rates, sizes = _read(scenario, decisions, UNLIMITED)
    return _next_event(rates, sizes, replications, float(warmup), float(length), seed)


def fixed_rate(
    scenario: Table,
    decisions: ArrayLike,
    replications: int,
    length: float,
    seed: int,
    *,
    warmup: float = 0.0,
) -> tuple[Floats, Floats]:
    """Uniformisation without branches, one candidate a loop."""
    rates, sizes = _read(scenario, decisions, BLOCK)
    rate = clock_rate(scenario)
    ticks = _ticks(rate, warmup, length)
    parts, held = _fixed_rate(_alias_table(rates), sizes, replications, ticks, seed)
    return parts * rate / ticks[1], held / ticks[1]


def shared_clock(
    scenario: Table,
    decisions: ArrayLike,
    replications: int,
    length: float,
    seed: int,
    *,
    warmup: float = 0.0,
) -> tuple[Floats, Floats]:
    """Apply each event to a row of candidates at once. The results equal `fixed_rate`'s."""
    rates, sizes = _read(scenario, decisions, BLOCK)
    rate = clock_rate(scenario)
    ticks = _ticks(rate, warmup, length)
    dtype = next(t for t in (np.int8, np.int16, np.int64) if sizes.max() <= np.iinfo(t).max)
    rows = np.ascontiguousarray(sizes.T, dtype=dtype)
    parts, held = _shared_clock(_alias_table(rates), rows, replications, ticks, seed)
    return parts * rate / ticks[1], held / ticks[1]


def clock_rate(scenario: Table) -> float:
    """Ticks of the fixed-rate clock in one time unit."""
    return float(sum(max(work + fail, repair) for work, fail, repair in _rates(scenario)))


def _rates(scenario: Table) -> Floats:
    keys = ("processing", "time_to_failure", "repair")
    return np.array([[exponential_rate(m.get(key)) for key in keys] for m in scenario["machines"]])


def _read(scenario: Table, decisions: ArrayLike, ends: int) -> tuple[Floats, NDArray[np.int64]]:
    """Rates [machine, 3], and sizes [candidate, machine + 1] with `ends` at both ends."""
    require(scenario, "blocking", "before_service")
    rates = _rates(scenario)
    sizes = as_decisions(decisions, len(rates) - 1, np.int64)
    return rates, np.pad(sizes, ((0, 0), (1, 1)), constant_values=ends)


def _ticks(rate: float, warmup: float, length: float) -> tuple[int, int]:
    """Ticks of warm-up and of measurement; even, because one random word makes two events."""
    return 2 * round(rate * warmup / 2), 2 * max(round(rate * length / 2), 1)


def _alias_table(rates: Floats) -> NDArray[np.uint32]:
    """Walker's table, in rows of (cut-off, event below it, event from it on).

    A uniform 32-bit number picks the row by its high bits and is then compared with the cut-off.
    A machine is either up or down, so repair shares its part of the clock with the other events.
    """
    events, weights = [], []
    for machine, (work, fail, repair) in enumerate(rates):
        for low, high in pairwise(sorted({0.0, work, work + fail, repair})):
            flags = FINISH * (low < work) + FAIL * (work <= low < work + fail)
            events.append(machine << 3 | int(flags + REPAIR * (low < repair)))
            weights.append(high - low)

    rows = 1 << (len(events) - 1).bit_length()
    events += [0] * (rows - len(events))
    mass = np.pad(weights, (0, rows - len(weights))) * rows / sum(weights)
    width = 2**32 // rows
    table = np.array([(0, event, event) for event in events], dtype=np.uint32)
    light = [row for row in range(rows) if mass[row] < 1]
    heavy = [row for row in range(rows) if mass[row] >= 1]
    while light and heavy:
        row, donor = light.pop(), heavy.pop()
        table[row] = row * width + int(mass[row] * width), events[row], events[donor]
        mass[donor] -= 1 - mass[row]
        (light if mass[donor] < 1 else heavy).append(donor)
    return table


@inline
def _decode(table, number):
    """The machine of an event, and 0 or 1 for each of finish, fail and repair."""
    row = (number * uint64(len(table))) >> uint64(32)
    event = int64(table[row, uint64(1) + uint64(number >= table[row, 0])])
    return uint64(event >> 3), event & 1, (event >> 1) & 1, (event >> 2) & 1


@parallel
def _next_event(rates, sizes, replications, warmup, duration, seed):
    throughput = np.empty((len(sizes), replications))
    held = np.empty_like(throughput)
    for task in prange(throughput.size):
        c, r = divmod(int64(task), replications)
        throughput[c, r], held[c, r] = _next_event_run(
            rates, sizes[c], warmup, duration, stream(seed, r)
        )
    return throughput, held


@kernel
def _next_event_run(rates, size, warmup, duration, rng):
    machines = len(rates)
    mean_spell = 1 / (rates[:, 0] + rates[:, 1])
    fail_probability = rates[:, 1] * mean_spell
    mean_repair = 1 / rates[:, 2]
    level = np.zeros(machines + 1, np.int64)
    level[0] = UNLIMITED
    down = np.zeros(machines, np.bool_)
    due = np.full(machines, np.inf)  # infinite while starved or blocked
    rng, e = exponential(rng)
    due[0] = e * mean_spell[0]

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
                rng, e = exponential(rng)
                due[m] = now + e * mean_spell[m]
                continue
            rng, u = uniform(rng)
            if u < fail_probability[m]:
                down[m] = True
                rng, e = exponential(rng)
                due[m] = now + e * mean_repair[m]
                continue
            level[m] -= 1
            level[m + 1] += 1
            held += (m == 0) - (m == machines - 1)
            due[m] = np.inf
            for k in range(max(m - 1, 0), min(m + 2, machines)):
                if (due[k] == np.inf) & (level[k] > 0) & (level[k + 1] < size[k + 1]):
                    rng, e = exponential(rng)
                    due[k] = now + e * mean_spell[k]
        area += held * (end - now)
        now = end
    return level[machines] / duration, area / duration


@parallel
def _fixed_rate(table, sizes, replications, ticks, seed):
    parts = np.empty((len(sizes), replications), np.int64)
    area = np.empty_like(parts)
    for task in prange(parts.size):
        c, r = divmod(int64(task), replications)
        parts[c, r], area[c, r] = _fixed_rate_run(table, sizes[c], ticks, stream(seed, r))
    return parts, area


@kernel
def _fixed_rate_run(table, size, ticks, rng):
    machines = len(size) - 1
    level = np.zeros(machines + 1, np.int64)
    up = np.ones(machines, np.int64)
    held = 0
    for phase in ticks:
        parts = area = 0
        for start in range(0, phase, BLOCK):
            block = min(BLOCK, phase - start)
            level[0], level[machines] = BLOCK, 0
            for _ in range(block // 2):
                rng, word = bits(rng)
                first, second = halves(word)
                _tick(level, up, size, _decode(table, first))
                _tick(level, up, size, _decode(table, second))
            parts += level[machines]
            held += BLOCK - level[0] - level[machines]
            area += held * block
    return parts, area


@inline
def _tick(level, up, size, event):
    m, finish, fail, repair = event
    n = m + uint64(1)
    before, after, was_up = level[m], level[n], up[m]
    working = was_up & (before > 0) & (after < size[n])
    level[m] = before - (working & finish)
    level[n] = after + (working & finish)
    up[m] = (was_up | repair) ^ (working & fail)


@parallel
def _shared_clock(table, sizes, replications, ticks, seed):
    candidates = sizes.shape[1]
    tiles = -(-candidates // TILE)
    parts = np.empty((candidates, replications), np.int64)
    area = np.empty_like(parts)
    for task in prange(tiles * replications):
        tile, r = divmod(int64(task), replications)
        low, high = tile * TILE, min((tile + 1) * TILE, candidates)
        parts[low:high, r], area[low:high, r] = _shared_clock_run(
            table, sizes[:, low:high], ticks, stream(seed, r)
        )
    return parts, area


@inline
def _aligned_rows(rows, lanes, dtype):
    """Zeros [rows, lanes] that start on a cache line, so that no vector straddles two."""
    raw = np.zeros(rows * lanes + 64, dtype)
    skip = (-int64(raw.ctypes.data) % 64) // raw.itemsize
    return raw[skip : skip + rows * lanes].reshape(rows, lanes)


@kernel
def _shared_clock_run(table, sizes, ticks, rng):
    machines, candidates = sizes.shape[0] - 1, sizes.shape[1]
    lanes = -(-candidates // 64) * 64  # whole vectors; the spare lanes have no room and stay still
    size = _aligned_rows(machines + 1, lanes, sizes.dtype)
    size[:, :candidates] = sizes
    level = _aligned_rows(machines + 1, lanes, sizes.dtype)
    up = _aligned_rows(machines, lanes, sizes.dtype)
    up[:] = 1
    level[0] = BLOCK
    held = np.zeros(lanes, np.int64)
    parts = np.zeros(lanes, np.int64)
    area = np.zeros(lanes, np.int64)
    for phase in ticks:
        parts[:] = 0
        area[:] = 0
        for start in range(0, phase, BLOCK):
            block = min(BLOCK, phase - start)
            for _ in range(block // 2):
                rng, word = bits(rng)
                for number in halves(word):
                    _tick_rows(level, up, size, _decode(table, number))
            raw, finished = level[0], level[machines]
            for c in range(lanes):
                parts[c] += finished[c]
                held[c] += BLOCK - raw[c] - finished[c]
                area[c] += held[c] * block
            raw[:] = BLOCK
            finished[:] = 0
    return parts[:candidates], area[:candidates]


@inline
def _tick_rows(level, up, size, event):
    m, finish, fail, repair = event
    n = m + uint64(1)
    before, after, room, is_up = level[m], level[n], size[n], up[m]
    narrow = level.dtype.type  # Numba widens to int64, which would leave 8 lanes to a vector
    finish, fail, repair = narrow(finish), narrow(fail), narrow(repair)
    for c in range(len(before)):
        b, a, was_up = before[c], after[c], is_up[c]
        working = was_up if (b > narrow(0)) & (a < room[c]) else narrow(0)
        done = narrow(working & finish)
        before[c] = b - done
        after[c] = a + done
        is_up[c] = (was_up | repair) ^ (working & fail)
