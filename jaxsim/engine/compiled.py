"""The evaluator of compiled simulators: a batch of any size, as calls under a memory cap."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxsim.core.errors import InputError, unknown
from jaxsim.core.generator import GENERATOR
from jaxsim.engine.calls import Call, Calls, Indices
from jaxsim.engine.evaluator import ADVICE, Progress, Request, raise_faults
from jaxsim.engine.hardware import Hardware
from jaxsim.engine.layout import Batch, choose_layout
from jaxsim.engine.replication import Outcome, draw_block, replicate
from jaxsim.engine.schedule import Length
from jaxsim.engine.tiles import run_call
from jaxsim.problem import Problem, Simulator
from jaxsim.random.stream import Stream

T = TypeVar("T")

_QUEUED = 3


@dataclass
class CompiledEvaluator:
    problem: Problem
    hardware: Hardware
    memory: int  # bytes for simulations in flight

    vectorised = True
    remedy_for_no_spread = (
        "raise replications to look for one, or give the Objective largest_event=0 if it is not "
        "random"
    )

    def result_bytes(self, block: int) -> int:
        return _bytes(self._shapes(block)[1])

    def _shapes(self, block: int) -> tuple[Any, Outcome]:
        space = self.problem.space
        decision = jax.ShapeDtypeStruct((space.dimension,), space.dtype)
        try:  # this is the first trace of a simulator, so its mistakes show here
            shapes = _probe.eval_shape(self.problem.runnable, decision, block)
        except Exception as error:
            error.add_note(f"{ADVICE}.")
            raise
        metrics = shapes[1].metrics
        scalars = [name for name, m in metrics.items() if jax.tree.leaves(m)[0].size == 1]
        for name in (self.problem.objective.name, *(c.metric for c in self.problem.constraints)):
            if name not in metrics:
                refusal = unknown("metric", name, scalars)
                refusal.add_note(f"{ADVICE}.")
                raise refusal
            if name not in scalars:
                one = "".join(f'"{name}[{row}]", or ' for row in self.problem.rows.names[:1])
                raise InputError(f"{name} has several values: use {one}one of {', '.join(scalars)}")
        return shapes

    def compile(self, request: Request) -> None:
        _, arguments = next(self._calls(request)[2])
        run_call.lower(**arguments).compile()

    def run(self, request: Request, progress: Progress | None) -> Outcome:
        live, plan, calls = self._calls(request)
        running = ((call, run_call(**arguments)) for call, arguments in calls)
        outcome = jax.tree.map(plan.arrange, _collect(_ahead(running), plan.rows, progress))
        raise_faults(outcome, request.decisions[live])
        if len(live) == (groups := len(request.decisions)):
            return outcome
        stand_ins = np.searchsorted(live[:-1], np.arange(groups))  # for a live group, itself
        return jax.tree.map(lambda leaf: leaf[stand_ins], outcome)

    def _calls(self, request: Request) -> tuple[Indices, Calls, Iterator[tuple[Call, Any]]]:
        """Return the groups that are run, their calls, and each call with its arguments."""
        decisions, keys, replications, counted, output, schedule, shape = request
        block, length, own_warmup = schedule
        held, returned = self._shapes(block)
        for name in set(output) - returned.metrics.keys() if isinstance(output, tuple) else ():
            raise unknown("metric", name, returned.metrics)
        lanes = self.memory // (2 * _bytes(held) + 4 * _bytes(returned))
        simulator, layout = choose_layout(self.problem, shape, lanes, self.hardware)
        # A group of padding alone is skipped. The layout ignores that, so nothing recompiles.
        live = np.flatnonzero(counted) if counted.any() else np.arange(len(decisions))
        calls = Calls(Batch(len(live), decisions.shape[1], len(replications)), layout)
        by_chunk, key_data = decisions[:, calls.chunks], np.asarray(jax.random.key_data(keys))
        own: Any = np.s_[:, :1] if layout.wide else np.s_[:, :]  # rows that need their decisions
        if by_chunk.shape[:2] == (1, 1):
            own = np.s_[:: layout.tiles_per_device, :1]

        def arguments(call: Call) -> tuple[Call, dict[str, Any]]:
            group, warmup, call_length = live[call.group], None, length
            if own_warmup is not None:
                warmup = own_warmup[group[..., None], calls.chunks[call.chunk]]
                call_length = length._replace(warmup=int(warmup.max()) * length.segment)
            return call, {
                "simulator": simulator,
                "decisions": by_chunk[group[own], call.chunk[own]],
                "keys": key_data[group],
                "indices": (replications.start + call.replication).astype(np.uint32),
                "own_warmup": warmup,
                "length": call_length,
                "tiles_used": call.tiles_used,
                "layout": layout,
                "block": block,
                "objective": self.problem.objective.name,
                "output": output,
            }

        return live, calls, map(arguments, calls)


@partial(jax.jit, static_argnames="block")
def _probe(simulator: Simulator, decision: Array, block: int) -> tuple[Any, Any]:
    """Return the arrays that a lane holds and returns. It is only traced, to measure memory."""
    key = jax.random.key(0, impl=GENERATOR)
    state = simulator.init(decision, Stream(key))
    outcome = replicate(simulator, decision, key, None, Length(1, 1, 0), block)
    return (decision, state, draw_block(simulator, key, block)), outcome


def _bytes(shapes: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def _ahead(calls: Iterable[T]) -> Iterator[T]:
    """Keep a few calls queued, so that no device waits for the host or for a slower device."""
    queue: deque[T] = deque()
    for call in calls:
        queue.append(call)
        if len(queue) > _QUEUED:
            yield queue.popleft()
    yield from queue


def _collect(parts: Iterable[tuple[Call, Outcome]], rows: int, progress: Progress | None) -> Any:
    """Fetch the outcomes of all calls to the host, with every leaf as [rows, candidates, …]."""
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
