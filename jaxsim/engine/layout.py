"""The static shape of the compiled unit of work.

A *row* is one replication's noise with the candidates that share it, and a *lane* is one of those
candidates. A *tile* is the rows that one device runs in step, few enough to stay in its cache. A
*call* gives each device a few tiles.
"""

import math
from typing import Any, NamedTuple

from jaxsim.engine.hardware import Hardware
from jaxsim.problem import GridSimulator, Horizon, Problem, Simulator

_CPU_LANES = 1024
_ACCELERATOR_LANES = 1 << 18
_LEAST_LANES = 64  # the fewest lanes that justify another device
_WIDE_FROM, _WIDE_LEAST = 24, 128  # from so many candidates, a padded wide tile is the faster
_GRID_LANES, _GRID_CANDIDATES = 2048, 256  # more would share the noise, but leave the last cache
_GRID_LEAST = 128  # lanes, from which padding to a grid's vectors pays
_VECTORS = 32  # lanes, below which a step with the lanes last is hardly quicker
_SHORT_TILES = 64  # per call: one short terminating tile would not repay a dispatch


class Batch(NamedTuple):
    """The size of a request. Each group's candidates run on common random numbers."""

    groups: int
    candidates: int
    replications: int


class Layout(NamedTuple):
    devices: tuple[Any, ...]
    tiles_per_device: int
    rows_per_tile: int
    candidates_per_row: int
    wide: bool = False  # whether the simulator batches for itself; a tile's rows share candidates

    @property
    def rows_per_call(self) -> int:
        return len(self.devices) * self.tiles_per_device * self.rows_per_tile


def coarsened(batch: Batch) -> Batch:
    """Return one of a few batches, whose layout runs `batch` nearly as fast as its own would."""
    candidates = 4 ** max(1, math.ceil(math.log(batch.candidates, 4) - 1e-9))
    replications = 1 << batch.replications.bit_length() - 1
    return Batch(
        batch.groups, min(candidates, max(_CPU_LANES, batch.candidates >> 10 << 10)), replications
    )


def usual_batch(problem: Problem, candidates: int, replications: int) -> Batch:
    """Return a batch of about as many lanes as this one, in a shape that runs fast."""
    lanes = candidates * replications
    if isinstance(problem.wide, GridSimulator) and lanes >= _GRID_LEAST:
        rows = problem.wide.replications_per_tile(max(replications, lanes // 8))
        return Batch(1, _even_share(max(16, lanes // rows), _GRID_CANDIDATES), rows)
    if problem.wide and lanes >= (
        _WIDE_FROM if isinstance(problem.wide, GridSimulator) else _WIDE_LEAST / 2
    ):
        return Batch(1, _WIDE_LEAST, 2 * max(1, lanes // (2 * _WIDE_LEAST)))
    return Batch(1, _even_share(candidates, _CPU_LANES), replications)


def choose_layout(
    problem: Problem, batch: Batch, lanes: int, hardware: Hardware
) -> tuple[Simulator, Layout]:
    """Return the simulator and layout that run `batch` fastest, with at most `lanes` at once."""
    on_cpu, wide = not hardware.accelerator, problem.wide
    least = _WIDE_LEAST if on_cpu and wide and batch.candidates >= _WIDE_FROM else _LEAST_LANES
    devices = _worth_using(hardware.devices, math.prod(batch) // least)
    lanes = max(1, lanes // len(devices))
    if isinstance(wide, GridSimulator):
        return wide.replace(cached=on_cpu), _grid_layout(wide, batch, lanes, devices, on_cpu)
    streams = batch.groups * batch.replications
    each = math.ceil(batch.candidates / max(1, len(devices) // streams))
    if on_cpu and wide is not None and min(each, lanes) >= _WIDE_FROM:
        tile = min(lanes, _CPU_LANES)
        width = max(_even_share(each, tile), min(_WIDE_LEAST, tile))
        return wide, _with_tiles(problem, batch, lanes, Layout(devices, 1, 1, width, wide=True))

    if problem.runnable.lanes_last:  # no noise is shared, and rows of one leave no lane empty
        tile = min(lanes, _CPU_LANES // 2 if on_cpu else _ACCELERATOR_LANES)
        rows = _even_share(max(_rows_per_device(batch, 1, len(devices)), _VECTORS), tile)
        return problem.runnable, _with_tiles(problem, batch, lanes, Layout(devices, 1, rows, 1))

    cached = _CPU_LANES if each > 1 else _CPU_LANES // 2  # each lane then has its own noise too
    tile = min(lanes, cached if on_cpu else _ACCELERATOR_LANES)
    width = _even_share(each, tile)
    if on_cpu and width > 1 and not isinstance(problem.length, Horizon):
        tile = max(width, tile // 4)  # as fast, and few replications fill it: fewer shapes
    rows = _even_share(_rows_per_device(batch, width, len(devices)), tile // width)
    return problem.runnable, _with_tiles(problem, batch, lanes, Layout(devices, 1, rows, width))


def _worth_using(devices: tuple[Any, ...], shares: int) -> tuple[Any, ...]:
    """Return about one device per share of work, in powers of two to limit recompiling."""
    return devices if shares >= len(devices) else devices[: 1 << max(2, shares).bit_length() - 1]


def _even_share(count: int, limit: int) -> int:
    """Return a size up to `limit` that splits `count` evenly, rounded to limit recompiling."""
    share = math.ceil(count / math.ceil(count / limit))
    unit = 1 << max(0, share.bit_length() - 2)
    return min(limit, math.ceil(share / unit) * unit)


def _rows_per_device(batch: Batch, width: int, devices: int) -> int:
    rows = batch.groups * batch.replications * math.ceil(batch.candidates / width)
    return math.ceil(rows / devices)


def _with_tiles(problem: Problem, batch: Batch, lanes: int, layout: Layout) -> Layout:
    """Give each device several tiles where one would be over too soon."""
    needed = _rows_per_device(batch, layout.candidates_per_row, len(layout.devices))
    if not isinstance(problem.length, Horizon) or needed <= layout.rows_per_tile:
        return layout
    fit = lanes // (layout.rows_per_tile * layout.candidates_per_row)
    return layout._replace(tiles_per_device=max(1, min(_SHORT_TILES, fit)))


def _grid_layout(
    simulator: GridSimulator, batch: Batch, lanes: int, devices: tuple[Any, ...], on_cpu: bool
) -> Layout:
    if on_cpu:
        each = math.ceil(batch.replications / max(1, len(devices) // batch.groups))
        rows = simulator.replications_per_tile(
            each if batch.candidates == 1 else batch.replications
        )
        rows = rows if rows <= lanes else 1
        lanes, most = min(lanes, _GRID_LANES), _GRID_CANDIDATES
    else:
        lanes = most = min(lanes, _ACCELERATOR_LANES)
        rows = _even_share(batch.replications, max(1, lanes // batch.candidates))
    tiles = batch.groups * math.ceil(batch.replications / rows)
    each = math.ceil(batch.candidates / max(1, len(devices) // tiles))
    limit = 1 << min(most, lanes // rows).bit_length() - 1
    return Layout(devices, 1, rows, _even_share(each, limit), wide=True)
