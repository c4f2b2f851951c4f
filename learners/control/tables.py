"""Write one row of a run's table, in a way that stays fast when runs are vmapped."""

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.custom_batching.custom_vmap
def with_row(table: Array, index: Array, row: Array) -> Array:
    """Return `table.at[index].set(row)`."""
    return table.at[index].set(row)


@with_row.def_vmap
def _with_rows(runs: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    """Write the runs' rows in a loop on a CPU, where a scatter would split XLA's one kernel."""

    def one_by_one(tables: Array, indices: Array, rows: Array) -> Array:
        def write(run: Array, tables: Array) -> Array:
            corner = [jnp.uint32(i) for i in (run, indices[run], *[0] * (rows.ndim - 1))]
            return lax.dynamic_update_slice(tables, rows[run][None, None], corner)

        return lax.fori_loop(0, runs, write, tables)

    each = [
        x if has_runs else jnp.broadcast_to(x, (runs, *jnp.shape(x)))
        for x, has_runs in zip(arguments, batched, strict=True)
    ]
    return lax.platform_dependent(*each, cpu=one_by_one, default=jax.vmap(with_row.fun)), True
