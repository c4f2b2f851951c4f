"""Independent lanes that keep their state from call to call, as training runs do."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec as P

from jaxsim.core.generator import fold_in, wrap_key
from jaxsim.engine import hardware
from jaxsim.engine.replication import MANY_KEYS, add_sums, run_block
from jaxsim.engine.tiles import mesh
from jaxsim.problem import Simulator, Sums

_NO_DECISION: Any = np.zeros(0, np.int32)


def advance(simulator: Simulator, states: Any, keys: Array, blocks: range) -> tuple[Any, Sums]:
    """Run each lane through `blocks` of its own random numbers, over all devices.

    Returns the states and the sums over those blocks, on the host, with the lanes first.
    """
    devices = hardware.local().devices[: len(keys)]
    padded = np.minimum(np.arange(len(keys) + -len(keys) % len(devices)), len(keys) - 1)
    lanes = jax.tree.map(lambda x: np.asarray(x)[padded], (states, jax.random.key_data(keys)))
    results = _advance(simulator, *lanes, blocks.start, blocks.stop, devices)
    return jax.tree.map(lambda x: np.asarray(x)[: len(keys)], results)


@partial(jax.jit, static_argnames="devices")
def _advance(
    simulator: Simulator, states: Any, keys: Array, first: Array, last: Array, devices: Any
) -> tuple[Any, Sums]:
    many_keys = len(keys) >= MANY_KEYS * len(devices)

    def lane(simulator: Simulator, first: Array, last: Array, state: Any, key: Array) -> Any:
        @jax.jit(inline=True)
        def block(index: Array, state: Any) -> tuple[Any, Sums]:
            block_key = fold_in(wrap_key(key), index)
            return run_block(simulator, _NO_DECISION, state, block_key, simulator.block, many_keys)

        def add(index: Array, carry: tuple[Any, Sums]) -> tuple[Any, Sums]:
            state, sums = block(index, carry[0])
            return state, add_sums(carry[1], sums)

        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape), block.eval_shape(first, state)[1])
        return lax.fori_loop(first, last, add, (state, zeros))

    return jax.shard_map(
        jax.vmap(lane, (None, None, None, 0, 0)),
        mesh=mesh(devices),
        in_specs=(P(), P(), P(), P("device"), P("device")),
        out_specs=P("device"),
        check_vma=False,
    )(simulator, first, last, states, keys)
