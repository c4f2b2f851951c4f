"""Reasons to doubt a confidence interval: a run that is too short, and samples with no spread."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from jaxsim.core.errors import DriftWarning, NoVarianceWarning
from jaxsim.core.statistics import Estimate, all_equal, mean_and_error, rarest_seen
from jaxsim.engine.batch import Engine
from jaxsim.engine.evaluator import samples_of
from jaxsim.engine.replication import Outcome
from jaxsim.problem import Ratio, SteadyState, show

_FALSE_DRIFT = 1e-5  # the chance that an evaluation warns although nothing drifts
_ROUNDING = 1e-4  # a share of a value that is not worth a warning
_LONGEST_WARMUP = 1e10  # steps that a remedy may name


def drifting(outcome: Outcome, replications: int, decisions: int) -> list[str]:
    """Return the rates whose first half differs from the whole by more than chance and rounding."""
    tests = decisions * max(1, len(outcome.first_half))
    critical = -special.stdtrit(replications - 1, _FALSE_DRIFT / 2 / tests)
    names = []
    for name, early in outcome.first_half.items():
        if isinstance(early, Ratio):
            whole = samples_of(outcome.metrics[name])
            change, error = mean_and_error(samples_of(early) - whole)
            if (abs(change) > critical * error + _ROUNDING * abs(whole.mean(-1))).any():
                names.append(name)
    return names


def doubts(
    engine: Engine,
    decisions: NDArray[Any],
    samples: NDArray[Any],
    value: Estimate,
    drifts: list[str],
) -> list[Warning]:
    """Return a warning for each reason to doubt the intervals of an evaluation."""
    found = (
        _transient(engine, decisions, value) or _drift(drifts),
        _no_spread(engine, decisions, samples),
    )
    return [doubt for doubt in found if doubt]


def _drift(names: list[str]) -> DriftWarning | None:
    if not names:
        return None
    return DriftWarning(
        f"{names[0]} differs between the halves of the measured period, so the system had "
        "not settled and the intervals may be off: give a longer warmup."
    )


def _transient(engine: Engine, decisions: NDArray[Any], value: Estimate) -> DriftWarning | None:
    """A bias of a quarter of the half width takes the coverage from 95% to 92%."""
    harmless = value.half_width / 4 + _ROUNDING * abs(value.mean) + 1e-12
    order = np.argsort(-engine.problem.objective.sign * value.mean)  # the best are checked first
    bias = engine.transient(decisions[order])
    if not (biased := abs(bias) > harmless[order]).any():
        return None
    index, length = order[biased.argmax()], engine.problem.length
    assert isinstance(length, SteadyState)
    decision, remedy = decisions[index : index + 1], "use solve, since no warmup would remove that"
    for steps in 10 ** np.arange(1, np.log10(_LONGEST_WARMUP), 0.5):
        longer = replace(engine, warmup=float(f"{steps / length.steps_per_time:.1g}"))
        if abs(longer.transient(decision)[0]) <= harmless[index]:
            remedy = f"give a warmup of {longer.warmup:,.10g} or more, or use solve"
            break
    return DriftWarning(
        f"the run is too short for decision [{show(decision)}] to forget its start, which shifts "
        f"its value by {bias[biased.argmax()]:+.3g} from the long-run one: {remedy}."
    )


def _no_spread(
    engine: Engine, decisions: NDArray[Any], samples: NDArray[Any]
) -> NoVarianceWarning | None:
    if not (equal := all_equal(samples)).any():
        return None
    count, others = samples.shape[1], int(equal.sum()) - 1
    which = f"decision [{show(decisions[equal.argmax()])}]" + f" and {others:,} more" * (others > 0)
    return NoVarianceWarning(
        f"all {count:,} replications were equal for {which}, so the interval has no width. That "
        f"is not an exact value, as an event rarer than 1 in {rarest_seen(count):,} could have "
        f"been missed: {engine.evaluator.remedy_for_no_spread}."
    )
