"""Candidates × replications of any size, as a series of calls under a memory cap."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Protocol, TypeVar

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from jaxsim.engine import hardware
from jaxsim.engine.calls import Call, Calls
from jaxsim.engine.hardware import Hardware
from jaxsim.engine.layout import Batch, choose_layout
from jaxsim.engine.replication import Outcome, draw_block, replicate
from jaxsim.engine.schedule import Length, Schedule, schedule
from jaxsim.engine.tiles import Output, run_call
from jaxsim.errors import InputError, SimulationError
from jaxsim.problem import Horizon, Problem, Ratio, Simulator
from jaxsim.space import show
from jaxsim.statistics import linearise
from jaxsim.stream import GENERATOR, Stream

T = TypeVar("T")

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
    memory: int | None = None  # bytes for simulations in flight; by default the hardware's
    hardware: Hardware = field(default_factory=lambda: hardware.local())

    @property
    def breadth(self) -> int:
        """The factor on the problem's default effort. A plain function runs on the host."""
        return 1 if self.problem.runner else self.hardware.breadth

    @property
    def replications(self) -> int:
        """Of a reported value, by default. Learners size their samples from it."""
        return self.breadth * self.problem.replications

    @property
    def budget(self) -> int:
        """The replications that a search spends by default."""
        return self.breadth * (self.problem.budget or 500 * self.problem.replications)

    @cached_property
    def _runner(self) -> Runner | None:
        return self.problem.runner() if self.problem.runner else None

    def schedule(self, decisions: NDArray[Any]) -> Schedule:
        return schedule(self.problem, decisions, self.duration, self.warmup)

    def steps(self, decisions: NDArray[Any]) -> int:
        """The steps of one replication of the slowest of `decisions`, warm-up included."""
        return self.schedule(decisions).steps

    def transient(self, decisions: NDArray[Any]) -> NDArray[np.float64]:
        """The bias of each decision's objective from a run's finite length; NaN if unknown."""
        exact = self.problem.exact
        if exact is None or exact.transient is None:
            return np.full(len(decisions), np.nan)
        plan = self.schedule(decisions)
        return exact.transient(decisions, plan.warmup_steps, plan.measured_steps)

    @property
    def largest_event(self) -> float | None:
        """The most that one event can change the objective of a replication, if that is known."""
        objective, length = self.problem.objective, self.problem.length
        if objective.largest_event is None:
            return objective.bounds and objective.bounds[1] - objective.bounds[0]
        per = 1 if isinstance(length, Horizon) else self.duration or length.duration
        return objective.largest_event / per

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
        problem = self.problem
        decisions = np.asarray(decisions, problem.space.dtype)
        batch = Batch(len(decisions), decisions.shape[1], len(replications))
        block, length, own_warmup = self.schedule(decisions)
        counts = np.broadcast_to(batch.candidates if counted is None else counted, batch.groups)
        if self._runner:
            return self._runner(decisions, keys, replications, counts, progress)
        lanes = (self.memory or self.hardware.memory) // lane_bytes(problem, block)[0]
        simulator, layout = choose_layout(problem, batch, lanes, self.hardware)
        # A group of padding alone is skipped. The layout ignores that, so nothing recompiles.
        live = np.flatnonzero(counts) if counts.any() else np.arange(batch.groups)
        calls = Calls(batch._replace(groups=len(live)), layout)
        by_chunk, key_data = decisions[:, calls.chunks], np.asarray(jax.random.key_data(keys))
        own: Any = np.s_[:, :1] if layout.wide else np.s_[:, :]  # rows that need their decisions
        if by_chunk.shape[:2] == (1, 1):
            own = np.s_[:: layout.tiles_per_device, :1]

        def dispatch(call: Call) -> tuple[Call, Outcome]:
            group, warmup, call_length = live[call.group], None, length
            if own_warmup is not None:
                warmup = own_warmup[group[..., None], calls.chunks[call.chunk]]
                call_length = length._replace(warmup=int(warmup.max()) * length.segment)
            return call, run_call(
                simulator,
                by_chunk[group[own], call.chunk[own]],
                key_data[group],
                (replications.start + call.replication).astype(np.uint32),
                warmup,
                call_length,
                call.tiles_used,
                layout=layout,
                block=block,
                objective=problem.objective.name,
                output=output,
            )

        by_row = _collect(_ahead(map(dispatch, calls)), calls.rows, progress)
        outcome = jax.tree.map(calls.arrange, by_row)
        raise_faults(outcome, decisions[live])
        if len(live) == batch.groups:
            return outcome
        stand_ins = np.searchsorted(live[:-1], np.arange(batch.groups))  # for a live group, itself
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


def _ahead(calls: Iterable[T]) -> Iterator[T]:
    """Keep a few calls queued, so that no device waits for the host or for a slower device."""
    queue: deque[T] = deque()
    for call in calls:
        queue.append(call)
        if len(queue) > _QUEUED:
            yield queue.popleft()
    yield from queue


def _collect(parts: Iterable[tuple[Call, Outcome]], rows: int, progress: Progress | None) -> Any:
    """The outcomes of all calls on the host, with every leaf as [rows, candidates, …]."""
    results, done = None, 0
    for call, part in parts:
        if results is None:
            results = jax.tree.map(lambda x: np.empty((rows, *x.shape[2:]), x.dtype), part)
        kept: Any = ... if call.real.all() else call.real  # a mask would cost a copy
        for whole, new in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[call.row[kept]] = np.asarray(new)[kept]
        done += call.real.sum()
        if progress:
            progress(done / rows)
    return results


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
