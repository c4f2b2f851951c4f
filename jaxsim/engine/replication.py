"""One replication: warm-up, blocks of noise, and totals that stay accurate in float32.

Steps make up blocks and blocks make up segments. Each level has its own sum, so no running sum
takes more than about √blocks terms. Blocks are numbered from the start of measurement, so the
measured noise is the same whatever the warm-up.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.core.generator import fold_in, key_words, wrap_key
from jaxsim.core.pytree import Pytree, static
from jaxsim.engine.schedule import Length
from jaxsim.problem import Metrics, Ratio, Simulator, Sums, as_flag
from jaxsim.random.stream import Stream

T = TypeVar("T")

MANY_KEYS = 32  # replications in step, from which noise is vectorised over them
_START = 1 << 31  # numbers the key of the initial state, out of reach of the blocks


class Outcome(NamedTuple):
    metrics: Metrics
    first_half: Metrics  # of the measured period, to look for drift
    faults: dict[str, Any]


def draw_block(source: Any, key: Array, steps: int, many_keys: bool = False) -> Any:
    """Draw the noise of `steps` steps of a simulator or a decision process, steps first.

    The draws are vectorised over the steps, unless a `vmap` over `many_keys` surrounds the call:
    a loop over the steps then gives the same numbers, and saves transposing them.
    """

    words = key_words(key)  # apart, so that the loop reads each contiguously

    def draw(step: Array) -> Any:
        return source.noise(Stream(wrap_key(jnp.stack(words, -1)), step))

    numbers = jnp.arange(steps, dtype=jnp.uint32)
    return lax.map(draw, numbers) if many_keys else jax.vmap(draw)(numbers)


def add_sums(totals: Any, sums: Any) -> Any:
    return jax.tree.map(lambda total, part: total + jnp.astype(part, total.dtype), totals, sums)


def run_block(
    simulator: Simulator,
    decision: Array,
    state: Any,
    key: Array,
    steps: int,
    many_keys: bool,
    span: tuple[Array, Array] | None = None,
    fixed: bool = False,
) -> tuple[Any, Sums]:
    """Run a block of `steps` steps, or only those from the start of `span` to before its end."""

    def step(carry: tuple[Any, Sums], noise: Any) -> tuple[tuple[Any, Sums], None]:
        state, sums = simulator.step(decision, carry[0], noise)
        return (state, add_sums(carry[1], sums)), None

    def numbered_step(index: Array, carry: tuple[Any, Sums]) -> tuple[Any, Sums]:
        def pick(leaf: Array) -> Array:
            return lax.dynamic_index_in_dim(leaf, jnp.astype(index, jnp.uint32), keepdims=False)

        return step(carry, jax.tree.map(pick, noise))[0]

    def zero(part: Any) -> Array:
        return jnp.zeros(part.shape, jnp.int32 if part.dtype == bool else part.dtype)

    noise = draw_block(simulator, key, steps, many_keys)
    one_step = jax.tree.map(lambda leaf: leaf[0], noise)
    zeros = jax.tree.map(zero, jax.eval_shape(simulator.step, decision, state, one_step)[1])
    if span is None:
        (state, sums), _ = lax.scan(step, (state, zeros), noise, length=steps)
    else:
        state, sums = _loop(*span, numbered_step, (state, zeros), steps if fixed else None)
    state, sampled = simulator.end_block(decision, state)
    return state, sums | sampled


def _loop(
    start: Any,
    stop: Any,
    body: Callable[[Any, T], T],
    carry: T,
    most: int | None,
    over: Callable[[T], Array] | None = None,
) -> T:
    """Run `lax.fori_loop`; or, for reverse mode, `most` iterations with the spare ones undone.

    No turn is taken once `over(carry)` is true.
    """
    if most is None and over is None:
        return lax.fori_loop(start, stop, body, carry)
    if most is None and over is not None:
        return lax.while_loop(
            lambda loop: (loop[0] < stop) & ~over(loop[1]),
            lambda loop: (loop[0] + 1, body(*loop)),
            (start, carry),
        )[1]

    def turn(offset: Array, carry: T) -> T:
        index = start + jnp.astype(offset, jnp.result_type(start))
        if over is None:
            return _where(index < stop, body(index, carry), carry)
        return lax.cond((index < stop) & ~over(carry), body, lambda _, same: same, index, carry)

    return lax.fori_loop(0, most, turn, carry)


@jax.custom_batching.custom_vmap
def _in_every_lane(flag: Array) -> Array:
    """Return whether `flag` holds across every enclosing `vmap`.

    A loop that ends on this has one counter for all lanes, so they go on sharing their noise.
    """
    return flag


_in_every_lane.def_vmap(lambda size, batched, flags: (_in_every_lane(flags.all(0)), False))


def replicate(
    simulator: Simulator,
    decision: Array,
    key: Array,
    own_warmup: Array | None,
    length: Length,
    block: int,
    *,
    many_keys: bool = False,
    fixed: bool = False,
) -> Outcome:
    """Run one replication.

    With `fixed`, every segment loops over the same number of blocks. A `length` of Python
    integers then gives loops that reverse-mode differentiation accepts.
    """
    start = simulator.init(decision, Stream(fold_in(key, jnp.uint32(_START))))
    start = jax.tree.map(jnp.asarray, start)

    @jax.jit(inline=True)  # traced once, used twice
    def one_block(index: Array, state: Any) -> tuple[Any, Sums]:
        span = None
        if length.ends is not None:
            first, last = index == -length.warmup, index == length.blocks - 1
            span = jnp.where(first, length.ends[0], 0), jnp.where(last, length.ends[1], block)
        block_key = fold_in(key, index)
        return run_block(simulator, decision, state, block_key, block, many_keys, span, fixed)

    shapes = one_block.eval_shape(jnp.zeros_like(length.segment), start)[1]
    zeros = jax.tree.map(lambda part: jnp.zeros(part.shape), shapes)
    segments = -(-length.blocks // length.segment)

    def all_ended(carry: tuple[Any, ...]) -> Array:
        return _in_every_lane(simulator.ended(carry[0]))

    over = None if simulator.ended(start) is None else all_ended

    def advance(index: Array, carry: tuple[Any, Sums]) -> tuple[Any, Sums]:
        state, sums = one_block(index, carry[0])
        return state, add_sums(carry[1], sums)

    def run_segment(index: Array, carry: tuple[Any, Sums, Sums]) -> tuple[Any, Sums, Sums]:
        state, totals, first_half = carry
        first = jnp.maximum(index * length.segment, -length.warmup)
        last = jnp.minimum((index + 1) * length.segment, length.blocks)
        most = min(length.segment, length.blocks + length.warmup) if fixed else None
        body = jax.checkpoint(advance) if fixed else advance
        state, sums = _loop(first, last, body, (state, zeros), most, over)
        if own_warmup is not None:  # a decision waits at the start until its own warm-up begins
            state = _where(index < -own_warmup, start, state)
        totals = _where(index < 0, zeros, add_sums(totals, sums))
        return state, totals, _where(index < segments // 2, totals, first_half)

    first = -length.warmup // length.segment
    most = segments - first if fixed and over else None
    state, totals, first_half = _loop(
        first, segments, run_segment, (start, zeros, zeros), most, over
    )
    return Outcome(
        simulator.metrics(decision, state, totals),
        simulator.metrics(decision, state, first_half),
        simulator.faults(decision, state, totals),
    )


class Replicator(Pytree):
    """One replication as a pure function of a decision and a key. A fault shows as NaN."""

    simulator: Simulator
    length: Length
    block: int = static()
    fixed: bool = static()  # as for `replicate`

    def __call__(self, decision: Array, key: Array) -> dict[str, Array]:
        metrics, _, faults = replicate(
            self.simulator, decision, key, None, self.length, self.block, fixed=self.fixed
        )
        failed = jnp.any(jnp.array([False, *(as_flag(f).any() for f in faults.values())]))
        return {
            name: jnp.where(failed, jnp.nan, m[0] / m[1] if isinstance(m, Ratio) else m)
            for name, m in metrics.items()
        }


def _where(condition: Array, yes: Any, no: Any) -> Any:
    """Choose between two trees. In a wide layout, a leaf without the candidates' axis is kept."""

    def choose(a: Array, b: Array) -> Array:
        return (
            jnp.where(jnp.broadcast_to(condition, b.shape), a, b) if b.ndim >= condition.ndim else b
        )

    return jax.tree.map(choose, yes, no)
