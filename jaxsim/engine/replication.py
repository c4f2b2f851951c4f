"""One replication: warm-up, blocks of noise, and totals that stay accurate in float32.

Steps make up blocks and blocks make up segments. Each level has its own sum, so no running sum
takes more than about √blocks terms. Blocks are numbered from the start of measurement, so the
measured noise is the same whatever the warm-up.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxsim.errors import InputError
from jaxsim.problem import Horizon, Metrics, Problem, Simulator, Sums
from jaxsim.stream import Stream, fold_in, key_words, wrap_key

MAX_BLOCKS = 1 << 30
MANY_KEYS = 32  # replications in step, from which noise is vectorised over them
_START = 1 << 31  # numbers the key of the initial state, out of reach of the blocks


class Length(NamedTuple):
    """How long a replication runs. Traced, so that another duration does not recompile."""

    blocks: Any  # measured
    segment: Any  # blocks in a segment
    warmup: Any  # segments before measurement


class Schedule(NamedTuple):
    block: int  # steps
    length: Length
    own_warmup: NDArray[np.int32] | None  # segments for each decision, where they differ by it

    @property
    def steps(self) -> int:
        """Of the longest replication, with its warm-up."""
        return self.block * (self.length.blocks + self.length.warmup * self.length.segment)


class Outcome(NamedTuple):
    metrics: Metrics
    first_half: Metrics  # of the measured period, to look for drift
    faults: dict[str, Array]


def schedule(
    problem: Problem, decisions: NDArray[Any], duration: float | None, warmup: float | None
) -> Schedule:
    """Turn times into counts of blocks, rounding up."""
    length, block = problem.length, problem.simulator.block
    if isinstance(length, Horizon):
        if duration is not None or warmup is not None:
            raise InputError(
                "this model ends at its own horizon: leave out duration and warmup, "
                "and raise replications for a narrower interval"
            )
        block = max(size for size in range(1, block + 1) if length.steps % size == 0)
        blocks = length.steps // block
        return Schedule(block, Length(blocks, max(16, math.isqrt(blocks)), 0), None)

    by_decision = warmup is None and callable(length.warmup)
    if warmup is None:
        warmup = length.warmup(decisions) if callable(length.warmup) else length.warmup  # type: ignore[assignment]
    blocks_per_time = length.steps_per_time / block
    blocks = max(1, math.ceil((duration or length.duration) * blocks_per_time))
    segment = max(1, min(16, blocks // 2), math.isqrt(blocks))
    segments = np.ceil(np.asarray(warmup) * blocks_per_time / segment)
    if (longest := blocks + segments.max() * segment) > MAX_BLOCKS:
        raise InputError(
            f"a replication would take {longest * block:.3g} steps, and the limit is "
            f"{MAX_BLOCKS * block:.3g}: give a shorter duration or warmup"
        )
    own_warmup = segments.astype(np.int32) if by_decision else None
    return Schedule(block, Length(blocks, segment, int(segments.max())), own_warmup)


def draw_block(source: Any, key: Array, steps: int, many_keys: bool = False) -> Any:
    """The noise of `steps` steps of a simulator or a decision process, steps first.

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
    simulator: Simulator, decision: Array, state: Any, key: Array, steps: int, many_keys: bool
) -> tuple[Any, Sums]:
    def step(carry: tuple[Any, Sums], noise: Any) -> tuple[tuple[Any, Sums], None]:
        state, sums = simulator.step(decision, carry[0], noise)
        return (state, add_sums(carry[1], sums)), None

    def zero(part: Any) -> Array:
        return jnp.zeros(part.shape, jnp.int32 if part.dtype == bool else part.dtype)

    noise = draw_block(simulator, key, steps, many_keys)
    one_step = jax.tree.map(lambda leaf: leaf[0], noise)
    zeros = jax.tree.map(zero, jax.eval_shape(simulator.step, decision, state, one_step)[1])
    (state, sums), _ = lax.scan(step, (state, zeros), noise, length=steps)
    state, sampled = simulator.end_block(decision, state)
    return state, sums | sampled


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
    one_block = jax.jit(run_block, static_argnums=(4, 5), inline=True)  # traced once, used twice
    shapes = one_block.eval_shape(simulator, decision, start, key, block, many_keys)[1]
    zeros = jax.tree.map(lambda part: jnp.zeros(part.shape), shapes)
    segments = -(-length.blocks // length.segment)

    def advance(index: Array, carry: tuple[Any, Sums]) -> tuple[Any, Sums]:
        block_key = fold_in(key, index)
        state, sums = one_block(simulator, decision, carry[0], block_key, block, many_keys)
        return state, add_sums(carry[1], sums)

    def run_segment(index: Array, carry: tuple[Any, Sums, Sums]) -> tuple[Any, Sums, Sums]:
        state, totals, first_half = carry
        first = index * length.segment
        if fixed:

            def advance_within(offset: Array, carry: Any) -> Any:
                later = advance(first + offset, carry)
                return _where(first + offset < length.blocks, later, carry)

            count = min(length.segment, length.blocks)
            state, sums = lax.fori_loop(0, count, jax.checkpoint(advance_within), (state, zeros))
        else:
            last = jnp.minimum(first + length.segment, length.blocks)
            state, sums = lax.fori_loop(first, last, advance, (state, zeros))
        if own_warmup is not None:  # a decision waits at the start until its own warm-up begins
            state = _where(index < -own_warmup, start, state)
        totals = _where(index < 0, zeros, add_sums(totals, sums))
        return state, totals, _where(index < segments // 2, totals, first_half)

    carry = (start, zeros, zeros)
    state, totals, first_half = lax.fori_loop(-length.warmup, segments, run_segment, carry)
    return Outcome(
        simulator.metrics(decision, state, totals),
        simulator.metrics(decision, state, first_half),
        simulator.faults(decision, state, totals),
    )


def _where(condition: Array, yes: Any, no: Any) -> Any:
    """Choose between two trees. In a wide layout, a leaf without the candidates' axis is kept."""

    def choose(a: Array, b: Array) -> Array:
        return (
            jnp.where(jnp.broadcast_to(condition, b.shape), a, b) if b.ndim >= condition.ndim else b
        )

    return jax.tree.map(choose, yes, no)
