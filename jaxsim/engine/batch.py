"""Candidates × replications of any size, as a series of calls under a memory cap."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from jaxsim.engine.replication import Length, Outcome, draw_block, replicate, schedule
from jaxsim.engine.tiles import Output, choose_layout, run_call
from jaxsim.errors import InputError, SimulationError
from jaxsim.problem import Problem, Ratio, Simulator
from jaxsim.space import show
from jaxsim.statistics import linearise
from jaxsim.stream import GENERATOR, Stream

MEMORY = 512 * 2**20
_QUEUED = 3
Progress = Callable[[float], None]
"""Called with the share of the work that is done."""

_ADVICE = "jaxsim.check(problem) explains the usual mistakes in a simulator of your own"


class Runner(Protocol):
    """Stands in for the compiled simulator, with the arguments and the result of `Engine.run`."""

    def __call__(
        self,
        decisions: NDArray[Any],
        keys: Array,
        replications: range,
        counted: NDArray[Any],
        progress: Progress | None,
    ) -> Outcome: ...


@partial(jax.jit, static_argnames="block")
def _probe(simulator: Simulator, decision: Array, block: int) -> tuple[Any, Any]:
    """Only ever traced: the arrays that a lane holds while it runs, and those it returns."""
    key = jax.random.key(0, impl=GENERATOR)
    state = simulator.init(decision, Stream(key))
    outcome = replicate(simulator, decision, key, None, Length(1, 1, 0), block)
    return (decision, state, draw_block(simulator, key, block)), outcome


def lane_bytes(problem: Problem, block: int) -> tuple[int, int]:
    """The bytes of one candidate's one replication: while it runs, and of its results."""
    if problem.runner:
        return 8, 8
    decision = jax.ShapeDtypeStruct((problem.space.dimension,), problem.space.dtype)
    try:  # this is the first trace of a simulator, so its mistakes show here
        shapes = _probe.eval_shape(problem.simulator, decision, block)
    except Exception as error:
        error.add_note(f"{_ADVICE}.")
        raise
    if problem.objective.name not in shapes[1].metrics:
        raise InputError(f"the objective {problem.objective.name!r} is not a metric: {_ADVICE}")
    held, returned = (
        sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(part)) for part in shapes
    )
    return 2 * held + 4 * returned, returned


@dataclass(frozen=True)
class Engine:
    """Runs one problem at one run length."""

    problem: Problem
    duration: float | None = None
    warmup: float | None = None
    memory: int = MEMORY  # bytes for simulations in flight, over all devices
    devices: tuple[Any, ...] | None = None

    @cached_property
    def _runner(self) -> Runner | None:
        return self.problem.runner() if self.problem.runner else None

    def steps(self, decisions: NDArray[Any]) -> int:
        """The steps of one replication of the slowest of `decisions`, warm-up included."""
        return schedule(self.problem, decisions, self.duration, self.warmup).steps

    def run(
        self,
        decisions: NDArray[Any],  # [groups, candidates, dimension]
        keys: Array,  # [groups]: the candidates of a group share its streams
        replications: range,
        output: Output = "objective",
        progress: Progress | None = None,
        counted: ArrayLike | None = None,  # [groups]: the candidates after so many are padding
    ) -> Outcome:
        """Every leaf of the result is on the host, as [groups, candidates, replications, …]."""
        problem, count = self.problem, len(replications)
        decisions = np.asarray(decisions, problem.space.dtype)
        groups, candidates, _ = decisions.shape
        block, length, own_warmup = schedule(problem, decisions, self.duration, self.warmup)
        counts = np.broadcast_to(candidates if counted is None else counted, groups)
        if self._runner:
            return self._runner(decisions, keys, replications, counts, progress)
        devices = self.devices or tuple(jax.local_devices())
        lanes = self.memory // (len(devices) * lane_bytes(problem, block)[0])
        layout = choose_layout(problem, groups * count, candidates, lanes, devices)
        simulator = problem.wide if layout.wide else problem.simulator

        chunks = math.ceil(candidates / layout.candidates)
        places = np.arange(chunks * layout.candidates).reshape(chunks, layout.candidates)
        padded = np.minimum(places, candidates - 1)
        by_chunk = decisions[:, padded]
        key_data = np.asarray(jax.random.key_data(keys))
        # Tiles go to the devices in turn, so that a call that is not full still uses them all.
        in_turn = np.arange(layout.rows_per_call).reshape(layout.tiles, len(devices), layout.rows)
        slots = in_turn.swapaxes(0, 1).reshape(-1, layout.rows)
        # A group of padding alone is skipped. The layout ignores that, so nothing recompiles.
        live = np.flatnonzero(counts) if counts.any() else np.arange(groups)
        rows = len(live) * chunks * count
        own = np.s_[:: layout.tiles, :1] if groups == chunks == 1 else np.s_[:, :]  # decisions

        def dispatch(first: int) -> Outcome:
            used = min(layout.rows_per_call, rows - first)
            place, chunk, index = np.unravel_index(
                first + np.minimum(slots, used - 1), (len(live), chunks, count)
            )
            group = live[place]
            warmup = None if own_warmup is None else own_warmup[group[..., None], padded[chunk]]
            return run_call(
                simulator,
                by_chunk[group[own], chunk[own]],
                key_data[group],
                (replications.start + index).astype(np.uint32),
                warmup,
                length if warmup is None else length._replace(warmup=int(warmup.max())),
                math.ceil(used / (len(devices) * layout.rows)),
                layout=layout,
                block=block,
                objective=problem.objective.name,
                output=output,
            )

        firsts = range(0, rows, layout.rows_per_call)
        results = None
        for first, part in zip(firsts, _ahead(map(dispatch, firsts)), strict=True):
            if results is None:
                results = jax.tree.map(lambda x: np.empty((rows, *x.shape[2:]), x.dtype), part)
            real = slots < rows - first
            kept: Any = ... if real.all() else real  # a mask would cost a copy
            for whole, new in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
                whole[first + slots[kept]] = np.asarray(new)[kept]
            if progress:
                progress((first + real.sum()) / rows)

        def arrange(leaf: NDArray[Any]) -> NDArray[Any]:
            leaf = leaf.reshape(len(live), chunks, count, *leaf.shape[1:]).swapaxes(2, 3)
            return leaf.reshape(len(live), padded.size, count, *leaf.shape[4:])[:, :candidates]

        outcome = jax.tree.map(arrange, results)
        raise_faults(outcome, decisions[live])
        if len(live) == groups:
            return outcome
        stand_ins = np.searchsorted(live[:-1], np.arange(groups))  # for a live group, itself
        return jax.tree.map(lambda leaf: leaf[stand_ins], outcome)

    def sample(
        self,
        decisions: NDArray[Any],
        keys: Array,
        replications: range,
        counted: ArrayLike | None = None,
    ) -> NDArray[Any]:
        """The objective, [groups, candidates, replications]."""
        metrics = self.run(decisions, keys, replications, counted=counted).metrics
        return samples_of(metrics[self.problem.objective.name])

    def gradient(self, decisions: NDArray[Any], keys: Array, replications: range) -> NDArray[Any]:
        """The pathwise gradient of the mean objective, [groups, candidates, dimension]."""
        metrics = self.run(decisions, keys, replications, "gradient").metrics
        value, slope = jax.tree.map(
            lambda x: x.mean(2, dtype=float),
            (metrics[self.problem.objective.name], metrics["gradient"]),
        )
        if not isinstance(value, Ratio):
            return slope
        top, bottom = value.numerator[..., None], value.denominator[..., None]
        return (slope.numerator - top / bottom * slope.denominator) / bottom


def _ahead(calls: Iterable[Outcome]) -> Iterator[Outcome]:
    """Keep a few calls queued, so that no device waits for the host or for a slower device."""
    queue: deque[Outcome] = deque()
    for call in calls:
        queue.append(call)
        if len(queue) > _QUEUED:
            yield queue.popleft()
    yield from queue


def samples_of(metric: Any) -> NDArray[Any]:
    """A metric from `Engine.run` as independent samples along axis 2."""
    if not isinstance(metric, Ratio):
        return metric
    numerator, denominator = map(np.asarray, metric)
    extra = tuple(range(denominator.ndim, numerator.ndim))
    samples = linearise(numerator, np.expand_dims(denominator, extra), axis=2)
    if not np.isfinite(samples).all():
        raise SimulationError(
            "a rate was divided by zero: no time passed in any replication; "
            "check that the steps of this decision have positive durations; " + _ADVICE
        )
    return samples


def raise_faults(outcome: Outcome, decisions: NDArray[Any]) -> None:
    faults: dict[str, Any] = dict(outcome.faults)
    for name, metric in outcome.metrics.items():
        for leaf in jax.tree.leaves(metric):
            if not np.isfinite(leaf).all():
                remedy = "look for a division by zero, or use units that keep numbers smaller"
                faults[f"{name} is NaN or infinite: {remedy}; {_ADVICE}"] = ~np.isfinite(leaf)
    for message, flags in faults.items():
        if flags.any():
            group, candidate = np.argwhere(flags)[0][:2]
            raise SimulationError(f"decision [{show(decisions[group, candidate])}]: {message}")
