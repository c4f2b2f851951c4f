"""The engine's entry points: `evaluate` for estimates, `simulate` for one pure replication."""

import warnings
import zlib
from collections import Counter
from dataclasses import replace
from typing import Annotated, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray
from pydantic import Field
from scipy import special

from jaxsim.engine.batch import Engine, Progress, lane_bytes, samples_of
from jaxsim.engine.replication import Outcome, replicate, schedule
from jaxsim.errors import DriftWarning, InputError
from jaxsim.problem import Model, Problem, Ratio, SteadyState, as_problem
from jaxsim.results import Evaluation
from jaxsim.spec import Count, NonNegative, Positive, Seed, checked
from jaxsim.statistics import Estimate, mean_and_error
from jaxsim.stream import Purpose, fold_in, root_key

MAX_SAMPLES = 1 << 27
"""Candidates × replications of one evaluation: their objective values are kept, for pairing."""

_FALSE_DRIFT = 1e-5  # the chance that an evaluation warns although nothing drifts


@checked
def evaluate(
    model: Model | Problem,
    decisions: ArrayLike,
    *,
    replications: Annotated[Count, Field(ge=2)] | None = None,
    duration: Positive | None = None,
    warmup: NonNegative | None = None,
    seed: Seed = 0,
    noise: Literal["shared", "independent"] = "shared",
    memory: Count | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Simulate one decision or many, and estimate each metric with a 95% interval.

    Args:
        replications: of each decision. This and the next two default to the model's own.
        duration: the measured time of one replication.
        warmup: the time simulated and discarded before that.
        noise: "shared" runs every decision on the same random numbers, which is faster and
            sharpens differences.
        memory: a cap in bytes on simulations in flight and results not yet reduced. By
            default 512 MiB, or a quarter of an accelerator's memory.
    """
    problem = as_problem(model)
    rows = problem.space.check(decisions)
    engine = Engine(problem, duration, warmup)
    memory = memory or engine.hardware.memory
    engine = replace(engine, memory=max(1, memory // 2))
    count = replications or min(engine.replications, max(2, MAX_SAMPLES // len(rows)))
    if len(rows) * count > MAX_SAMPLES:
        raise InputError(
            f"{len(rows):,} decisions × {count:,} replications is over the limit of "
            f"{MAX_SAMPLES:,}: use fewer replications, or evaluate the decisions in parts"
        )
    block, length, _ = schedule(problem, rows, duration, warmup)
    has_halves = isinstance(problem.length, SteadyState) and length.blocks > length.segment
    # Results stand in float32 and, for one metric at a time, in a few float64 copies.
    at_once = max(1, memory // (8 * count * lane_bytes(problem, block)[1]))
    at_once = 1 << (at_once.bit_length() - 1)
    key = root_key(seed, Purpose.REPORT)
    own_keys = _independent_keys(key, rows) if noise == "independent" else None

    parts, drifts = [], []
    samples = np.empty((len(rows), count), jnp.result_type(float))
    for first in range(0, len(rows), at_once):
        part = slice(first, first + at_once)
        shared = (rows[None, part], key[None])
        batch, keys = shared if own_keys is None else (rows[part, None], own_keys[part])
        report = progress and _within(progress, first, len(rows[part]), len(rows))
        outcome = engine.run(batch, keys, range(count), "metrics", report)
        outcome = jax.tree.map(lambda x: x.reshape(1, -1, *x.shape[2:]) if x.size else x, outcome)
        samples[part] = samples_of(outcome.metrics[problem.objective.name])[0]
        parts.append({k: Estimate.of(samples_of(m)[0], 1) for k, m in outcome.metrics.items()})
        if has_halves:
            drifts += _drifts(outcome, count, len(rows))

    metrics = {
        name: Estimate(*map(np.concatenate, zip(*(part[name] for part in parts), strict=True)))
        for name in parts[0]
    }
    notes = []
    if drifts:
        notes.append(
            f"{drifts[0]} differs between the halves of the measured period, so the system had "
            "not settled and the intervals may be off: give a longer warmup."
        )
        warnings.warn(notes[0], DriftWarning, stacklevel=3)
    return Evaluation(
        problem=problem,
        decisions=rows,
        value=metrics.pop(problem.objective.name),
        metrics=metrics,
        samples=samples,
        notes=tuple(notes),
        details={"replications": count, "seed": seed},
    )


def _within(progress: Progress, first: int, count: int, total: int) -> Progress:
    return lambda done: progress((first + done * count) / total)


def _independent_keys(key: Array, decisions: NDArray[Any]) -> Array:
    """A key for each decision that depends on its values, not on its place in the list."""
    seen: Counter[int] = Counter()
    labels = []
    for decision in decisions.astype(np.float32):
        label = zlib.crc32(decision.tobytes())
        labels.append((label, seen[label]))
        seen[label] += 1
    return jax.vmap(lambda x: fold_in(fold_in(key, x[0]), x[1]))(np.array(labels, np.uint32))


def _drifts(outcome: Outcome, replications: int, decisions: int) -> list[str]:
    """The rates whose first half differs from the whole by more than chance and rounding."""
    tests = decisions * max(1, len(outcome.first_half))
    critical = -special.stdtrit(replications - 1, _FALSE_DRIFT / 2 / tests)
    drifting = []
    for name, early in outcome.first_half.items():
        if isinstance(early, Ratio):
            whole = samples_of(outcome.metrics[name])
            change, error = mean_and_error(samples_of(early) - whole)
            if (abs(change) > critical * error + 1e-4 * abs(whole.mean(-1))).any():
                drifting.append(name)
    return drifting


def simulate(
    model: Model | Problem,
    decision: Array,
    key: Array,
    *,
    duration: float | None = None,
    warmup: float | None = None,
) -> dict[str, Array]:
    """The metrics of one replication, as a pure function for `jit`, `vmap`, `scan` and `grad`.

    The decision is not checked, and a fault shows as NaN. The default warm-up is that of the
    largest decision.
    """
    problem = as_problem(model)
    block, length, _ = schedule(problem, problem.space.high[None], duration, warmup)
    decision = jnp.asarray(decision, problem.space.dtype)
    outcome = replicate(problem.simulator, decision, key, None, length, block, fixed=True)
    failed = jnp.any(jnp.array([False, *(flag.any() for flag in outcome.faults.values())]))
    return {
        name: jnp.where(failed, jnp.nan, m[0] / m[1] if isinstance(m, Ratio) else m)
        for name, m in outcome.metrics.items()
    }
