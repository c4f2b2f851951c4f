"""How long a replication runs: from times to counts of steps, blocks and segments."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsim.core.errors import InputError
from jaxsim.problem import Horizon, Problem
from jaxsim.random.stream import MAX_BLOCK

MAX_BLOCKS = 1 << 30


class Length(NamedTuple):
    """How long a replication runs. Traced, so that another duration does not recompile."""

    blocks: Any  # measured
    segment: Any  # blocks in a segment
    warmup: Any  # blocks before measurement
    ends: tuple[Any, Any] | None = None
    """The step at which the first block starts and the last one stops; None for whole blocks."""


class Schedule(NamedTuple):
    block: int  # steps
    length: Length
    own_warmup: NDArray[np.int32] | None  # segments for each decision, where they differ by it

    @property
    def warmup_steps(self) -> int:
        """The warm-up steps of the decision with the longest warm-up."""
        start, _ = self.length.ends or (0, self.block)
        return self.block * self.length.warmup - start

    @property
    def measured_steps(self) -> int:
        _, stop = self.length.ends or (0, self.block)
        return self.block * (self.length.blocks - 1) + stop

    @property
    def steps(self) -> int:
        return self.warmup_steps + self.measured_steps


def schedule(
    problem: Problem,
    decisions: NDArray[Any],
    duration: float | None,
    warmup: float | None,
    share: float = 1.0,
) -> Schedule:
    """Round times up to whole steps, or to whole blocks where the problem asks for that.

    Args:
        share: of a steady state's duration and warm-up that is run.
    """
    length, block = problem.length, problem.simulator.block
    if not 1 <= block <= MAX_BLOCK:
        raise InputError(f"a simulator's block is {block:,} steps: give 1 to {MAX_BLOCK:,}")
    if isinstance(length, Horizon):
        if duration is not None or warmup is not None:
            raise InputError(
                "this model ends at its own horizon: leave out duration and warmup, "
                "and raise replications for a narrower interval"
            )
        if length.time is None:  # otherwise the steps are only a limit
            block = max(size for size in range(1, block + 1) if length.steps % size == 0)
        if (blocks := -(-length.steps // block)) > MAX_BLOCKS:
            raise InputError(f"Horizon: give at most {MAX_BLOCKS * block:.3g} steps")
        return Schedule(block, Length(blocks, max(16, math.isqrt(blocks)), 0), None)

    pace = share * length.steps_per_time * (1 - 1e-12)  # rounding must not add a step

    def in_steps(time: ArrayLike) -> NDArray[np.float64]:
        return np.ceil(np.multiply(time, pace))

    own = length.warmup if warmup is None else warmup
    early = in_steps(own(decisions) if callable(own) else own)
    measured = max(1, int(in_steps(duration or length.duration)))
    if (longest := measured + early.max()) > MAX_BLOCKS * block:
        raise InputError(
            f"a replication would take {longest:.3g} steps, and the limit is "
            f"{MAX_BLOCKS * block:.3g}: give a shorter duration or warmup"
        )
    blocks, before = -(-measured // block), math.ceil(early.max() / block)
    segment = max(1, min(16, blocks // 2), math.isqrt(blocks))
    skipped, own_warmup = before * block - int(early.max()), None
    if callable(own):  # a decision joins the others at the start of a segment
        own_warmup = np.ceil(early / (block * segment)).astype(np.int32)
        skipped, before = 0, int(own_warmup.max()) * segment
    ends = None if length.whole_blocks else (skipped, measured - (blocks - 1) * block)
    return Schedule(block, Length(blocks, segment, before, ends), own_warmup)
