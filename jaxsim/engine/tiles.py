"""The compiled unit of work: one call, in which each device runs a few tiles."""

from collections import OrderedDict
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from jaxsim.core.generator import fold_in, wrap_key
from jaxsim.engine.evaluator import Output
from jaxsim.engine.lanes_last import LanesLast
from jaxsim.engine.layout import Layout
from jaxsim.engine.replication import MANY_KEYS, Outcome, replicate
from jaxsim.engine.schedule import Length
from jaxsim.problem import Fault, GridSimulator, Ratio, Simulator


@cache
def mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("device",))


def _select(outcome: Outcome, objective: str, output: Output) -> Outcome:
    """Drop what was not asked for; the compiler then drops the work behind it."""
    if output != "everything":
        names = (objective,) if output == "gradient" else output
        faults = outcome.faults.items()
        grave = {k: f for k, f in faults if not isinstance(f, Fault) or f.stops_searches}
        return Outcome({name: outcome.metrics[name] for name in names}, {}, grave)
    rank = _rank(outcome.metrics[objective])
    scalars = {name: m for name, m in outcome.first_half.items() if _rank(m) == rank}
    return Outcome(OrderedDict(outcome.metrics), scalars, outcome.faults)  # JAX would sort a dict


def _rank(metric: Array | Ratio) -> int:
    return jnp.ndim(metric.numerator if isinstance(metric, Ratio) else metric)


@partial(jax.jit, static_argnames=("layout", "block", "objective", "output"))
def run_call(
    simulator: Simulator,
    decisions: Array,  # [devices × tiles, rows, candidates, dimension]; 1 for rows that share them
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
    """Run one compiled call. Each leaf of the result is [devices × tiles, rows, candidates, …]."""

    def on_device(simulator: Simulator, length: Length, tiles_used: Array, inputs: Any) -> Outcome:
        simulator = LanesLast(inner=simulator) if simulator.lanes_last else simulator

        def lane(decision: Array, key: Array, warmup: Array | None) -> Outcome:
            def run(decision: Array) -> tuple[Any, Outcome]:
                outcome = replicate(
                    simulator,
                    decision,
                    key,
                    warmup,
                    length,
                    block,
                    many_keys=layout.rows_per_tile >= MANY_KEYS and not layout.wide,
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
            if isinstance(simulator, GridSimulator):
                outcome = lane(decisions[0].T, keys, None)
                return jax.tree.map(lambda x: jnp.moveaxis(x, (-1, -2), (0, 1)), outcome)
            if isinstance(simulator, LanesLast):
                own = jnp.broadcast_to(decisions[:, 0], (len(keys), decisions.shape[-1]))
                outcome = lane(own.T, keys, None if warmup is None else warmup[:, 0])
                return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0)[:, None], outcome)
            if layout.wide:
                outcome = lane(decisions[0].T, keys[0], None if warmup is None else warmup[0])
                return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0)[None], outcome)
            # Decisions that all rows share are not batched by row, so that a network's weights
            # make a matrix product. The inner vmap becomes the inner loop: it gets the longer axis.
            by_row = 0 if len(decisions) > 1 else None
            decisions = decisions if by_row == 0 else decisions[0]
            if layout.candidates_per_row >= layout.rows_per_tile:
                return jax.vmap(jax.vmap(lane, (0, None, 0)), (by_row, 0, 0))(
                    decisions, keys, warmup
                )
            over_rows = jax.vmap(lane, (by_row, 0, 0))
            return jax.vmap(over_rows, (decisions.ndim - 2, None, 1), 1)(decisions, keys, warmup)

        if layout.tiles_per_device == 1:
            return jax.tree.map(lambda x: x[None], tile(0))
        tile = jax.jit(tile, inline=True)
        shapes = tile.eval_shape(jnp.zeros_like(tiles_used))
        empty = jax.tree.map(
            lambda x: jnp.zeros((layout.tiles_per_device, *x.shape), x.dtype), shapes
        )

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
