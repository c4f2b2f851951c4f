"""The compiled unit of work, and the choice of its shape.

A *row* is one replication's noise with the candidates that share it. A *tile* is the rows that
one device runs in step, few enough to stay in its cache. A *call* gives each device a few tiles.
"""

import math
from collections import OrderedDict
from functools import cache, partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from jaxsim.engine.replication import MANY_KEYS, Length, Outcome, replicate
from jaxsim.problem import Horizon, Problem, Ratio, Simulator
from jaxsim.stream import fold_in, wrap_key

Output = Literal["objective", "gradient", "metrics"]

_CPU_LANES = 1024
_ACCELERATOR_LANES = 1 << 18
_WIDE_FROM, _WIDE_LEAST = 24, 128  # from so many candidates, a padded wide tile is the faster
_SHORT_TILES = 64  # a finite horizon is over so soon that one tile would not pay for a dispatch


class Layout(NamedTuple):
    """The static shape of a call."""

    devices: tuple[Any, ...]
    tiles: int  # a device
    rows: int  # a tile
    candidates: int  # a row
    wide: bool

    @property
    def rows_per_call(self) -> int:
        return len(self.devices) * self.tiles * self.rows


def _even_share(count: int, limit: int) -> int:
    """A size up to `limit` that splits `count` evenly, from few enough sizes to rarely compile."""
    share = math.ceil(count / math.ceil(count / limit))
    unit = 1 << max(0, share.bit_length() - 2)
    return min(limit, math.ceil(share / unit) * unit)


def choose_layout(
    problem: Problem, streams: int, candidates: int, lanes: int, devices: tuple[Any, ...]
) -> Layout:
    """The layout for `streams` rows of `candidates`, with at most `lanes` at once on a device."""
    on_cpu = devices[0].platform == "cpu"
    each = math.ceil(candidates / max(1, len(devices) // streams))
    wide = on_cpu and problem.wide is not None and min(each, lanes) >= _WIDE_FROM
    cached = _CPU_LANES if each > 1 else _CPU_LANES // 2  # each lane then has its own noise too
    tile = max(1, min(lanes, cached if on_cpu else _ACCELERATOR_LANES))
    width = _even_share(each, tile)
    if wide:
        width = max(width, min(_WIDE_LEAST, tile))
    rows_needed = math.ceil(streams * math.ceil(candidates / width) / len(devices))
    ends = isinstance(problem.length, Horizon)
    if on_cpu and width > 1 and not ends:  # as fast, and few replications fill it: fewer shapes
        tile = max(width, tile // 4)
    rows = 1 if wide else _even_share(rows_needed, tile // width)
    short = ends and rows_needed > rows
    tiles = max(1, min(_SHORT_TILES, lanes // (rows * width))) if short else 1
    return Layout(devices, tiles, rows, width, wide)


@cache
def mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("device",))


def _select(outcome: Outcome, objective: str, output: Output) -> Outcome:
    """Drop what was not asked for; the compiler then drops the work behind it."""
    if output != "metrics":
        return Outcome({objective: outcome.metrics[objective]}, {}, outcome.faults)
    rank = _rank(outcome.metrics[objective])
    scalars = {name: m for name, m in outcome.first_half.items() if _rank(m) == rank}
    return Outcome(OrderedDict(outcome.metrics), scalars, outcome.faults)  # JAX would sort a dict


def _rank(metric: Array | Ratio) -> int:
    return jnp.ndim(metric.numerator if isinstance(metric, Ratio) else metric)


@partial(jax.jit, static_argnames=("layout", "block", "objective", "output"))
def run_call(
    simulator: Simulator,
    decisions: Array,  # [devices × tiles, rows, candidates, dimension]; [devices, 1, …] if shared
    keys: Array,  # [devices × tiles, rows, 2]: key data of each row's family of streams
    indices: Array,  # [devices × tiles, rows]: each row's replication
    own_warmup: Array | None,  # [devices × tiles, rows, candidates]
    length: Length,
    tiles_used: Array,
    *,
    layout: Layout,
    block: int,
    objective: str,
    output: Output,
) -> Outcome:
    """Every leaf of the result is [devices × tiles, rows, candidates, …]."""

    def on_device(simulator: Simulator, length: Length, tiles_used: Array, inputs: Any) -> Outcome:
        def lane(decision: Array, key: Array, warmup: Array | None) -> Outcome:
            def run(decision: Array) -> tuple[Any, Outcome]:
                outcome = replicate(
                    simulator,
                    decision,
                    key,
                    warmup,
                    length,
                    block,
                    many_keys=layout.rows >= MANY_KEYS,
                )
                return outcome.metrics[objective], _select(outcome, objective, output)

            if output != "gradient":
                return run(decision)[1]
            gradient, outcome = jax.jacfwd(run, has_aux=True)(decision)
            return outcome._replace(metrics=outcome.metrics | {"gradient": gradient})

        def tile(index: Any) -> Outcome:
            decisions, keys, indices, warmup = jax.tree.map(
                lambda x: x[index if len(x) > 1 else 0], inputs
            )
            keys = jax.vmap(fold_in)(wrap_key(keys), indices)
            if layout.wide:
                outcome = lane(decisions[0].T, keys[0], None if warmup is None else warmup[0])
                return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0)[None], outcome)
            # Decisions that all rows share are not batched by row, so that a network's weights
            # make a matrix product. The inner vmap becomes the inner loop: it gets the longer axis.
            by_row = 0 if len(decisions) > 1 else None
            decisions = decisions if by_row == 0 else decisions[0]
            if layout.candidates >= layout.rows:
                return jax.vmap(jax.vmap(lane, (0, None, 0)), (by_row, 0, 0))(
                    decisions, keys, warmup
                )
            over_rows = jax.vmap(lane, (by_row, 0, 0))
            return jax.vmap(over_rows, (decisions.ndim - 2, None, 1), 1)(decisions, keys, warmup)

        if layout.tiles == 1:
            return jax.tree.map(lambda x: x[None], tile(0))
        tile = jax.jit(tile, inline=True)
        shapes = tile.eval_shape(jnp.zeros_like(tiles_used))
        empty = jax.tree.map(lambda x: jnp.zeros((layout.tiles, *x.shape), x.dtype), shapes)

        def fill(index: Array, results: Outcome) -> Outcome:
            return jax.tree.map(lambda stack, x: stack.at[index].set(x), results, tile(index))

        return lax.fori_loop(jnp.zeros_like(tiles_used), tiles_used, fill, empty)

    return jax.shard_map(
        on_device,
        mesh=mesh(layout.devices),
        in_specs=(P(), P(), P(), P("device")),
        out_specs=P("device"),
        check_vma=False,
    )(simulator, length, tiles_used, (decisions, keys, indices, own_warmup))
