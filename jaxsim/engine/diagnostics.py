"""Reasons to doubt a confidence interval: too short a run, rare events, and no spread."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from jaxsim.core.errors import DriftWarning, NoVarianceWarning, RareEventWarning
from jaxsim.core.statistics import Estimate, all_equal, mean_and_error, rarest_seen
from jaxsim.engine.batch import Engine
from jaxsim.engine.evaluator import samples_of
from jaxsim.engine.replication import Outcome
from jaxsim.problem import RareEvent, Ratio, SteadyState, show

_FALSE_ALARM_RATE = 1e-5  # the chance that an evaluation warns although nothing drifts
_ROUNDING = 1e-4  # a share of a value that is not worth a warning
_LONGEST_WARMUP = 1e10  # steps that a remedy may name
_FEW, _ENOUGH = 5, 100  # occurrences of an event in all replications together
_MANY = 100  # replications, of which no single one should make half of the variance
_MODEL_CHECKS, _SAMPLE_CHECKS = 3, 20  # of the best decisions


def drifting(outcome: Outcome, replications: int, decisions: int) -> list[str]:
    """Return the rates whose first half differs from the whole by more than chance and rounding."""
    tests = decisions * max(1, len(outcome.first_half))
    critical = -special.stdtrit(replications - 1, _FALSE_ALARM_RATE / 2 / tests)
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
    """Return warnings about the confidence intervals, keeping the most specific of related ones."""
    order = np.argsort(-engine.problem.objective.sign * value.mean)  # the best are checked first
    best, ranked = decisions[order], value.at(order)
    found = (
        _transient(engine, best, ranked)
        or _rare_event(engine, best[:_MODEL_CHECKS], ranked, samples.shape[1])
        or _drift(engine, decisions, drifts)
        or _outlier(best, samples[order[:_SAMPLE_CHECKS]]),
        _no_spread(engine, decisions, samples),
    )
    return [doubt for doubt in found if doubt]


def _rounded_up(time: float) -> str:
    unit = 10.0 ** math.floor(math.log10(time))
    return f"{math.ceil(time / unit) * unit:,.12g}"


def _drift(engine: Engine, decisions: NDArray[Any], names: list[str]) -> DriftWarning | None:
    if not names:
        return None
    warmup = f"give a longer warmup, such as {_rounded_up(3 * sum(engine.times(decisions)))}"
    remedy = next(filter(None, map(engine.problem.stability.doubt, decisions)), warmup)
    return DriftWarning(
        f"{names[0]} differs between the halves of the measured period, so the system had "
        f"not settled and the intervals may be off: {remedy}."
    )


def _rare_event(
    engine: Engine, decisions: NDArray[Any], value: Estimate, replications: int
) -> RareEventWarning | None:
    """Warn of a rare event that the model says these runs may have missed or not settled into."""
    length = engine.problem.length
    if not isinstance(length, SteadyState) or length.rare_events is None:
        return None
    for index, decision in enumerate(decisions):
        warmup, duration = engine.times(decision[None])
        harmless = value.half_width[index] / 2 + _ROUNDING * abs(value.mean[index]) + 1e-12
        for event in length.rare_events(decision, replications * duration / _FEW):
            if reason := _missed(event, warmup, duration, replications, harmless):
                solver = ", or use solve if it applies" * (engine.problem.exact is not None)
                return RareEventWarning(
                    f"{event.name} make up about {event.effect:.2g} of the value of decision "
                    f"[{show(decision)}], which the interval may miss. {reason}{solver}."
                )
    return None


def _missed(
    event: RareEvent, warmup: float, duration: float, replications: int, harmless: float
) -> str | None:
    expected = replications * duration / event.gap
    if expected < 1.001 * _FEW and event.effect / math.sqrt(max(1, expected)) > harmless:
        return (
            f"All replications together expect {expected:.2g} of them: give a duration of "
            f"{_rounded_up(_ENOUGH * event.gap / replications)} or more"
        )
    if event.settling:  # the mean of a decay from the end of the warm-up to that of the run
        spans = duration / event.settling
        unsettled = math.exp(-warmup / event.settling) * -math.expm1(-spans) / spans
        if event.effect * unsettled > harmless:
            return (
                "The runs are too short to forget that they began without one: give a warmup of "
                f"{_rounded_up(20 * event.settling)} or more"
            )
    return None


def _outlier(decisions: NDArray[Any], samples: NDArray[Any]) -> RareEventWarning | None:
    squares = (samples - samples.mean(1, keepdims=True, dtype=float)) ** 2
    dominated = (2 * squares.max(1) > squares.sum(1)) & ~all_equal(samples)
    if samples.shape[1] < _MANY or not dominated.any():
        return None
    return RareEventWarning(
        f"one of the {samples.shape[1]:,} replications of decision "
        f"[{show(decisions[dominated.argmax()])}] makes over half of the variance, so the mean "
        "hangs on rare events and the interval may be too narrow: give more replications."
    )


def _transient(engine: Engine, decisions: NDArray[Any], value: Estimate) -> DriftWarning | None:
    """Warn if the known initial bias exceeds a quarter of the half width.

    Such a bias takes the coverage from 95% to 92%.
    """
    harmless = value.half_width / 4 + _ROUNDING * abs(value.mean) + 1e-12
    bias = engine.transient(decisions)
    if not (biased := abs(bias) > harmless).any():
        return None
    index, length = biased.argmax(), engine.problem.length
    assert isinstance(length, SteadyState)
    decision, remedy = decisions[index : index + 1], "use solve, since no warmup would remove that"
    for steps in 10 ** np.arange(1, np.log10(_LONGEST_WARMUP), 0.5):
        longer = replace(engine, warmup=float(f"{steps / length.steps_per_time:.1g}"))
        if abs(longer.transient(decision)[0]) <= harmless[index]:
            remedy = f"give a warmup of {longer.warmup:,.10g} or more, or use solve"
            break
    return DriftWarning(
        f"the run is too short for decision [{show(decision)}] to forget its start, which shifts "
        f"its value by {bias[index]:+.3g} from the long-run one: {remedy}."
    )


def _no_spread(
    engine: Engine, decisions: NDArray[Any], samples: NDArray[Any]
) -> NoVarianceWarning | None:
    if engine.largest_event == 0 or not (equal := all_equal(samples)).any():
        return None
    count, others = samples.shape[1], int(equal.sum()) - 1
    which = f"decision [{show(decisions[equal.argmax()])}]" + f" and {others:,} more" * (others > 0)
    return NoVarianceWarning(
        f"all {count:,} replications were equal for {which}, so the interval has no width. That "
        f"is not an exact value, as an event rarer than 1 in {rarest_seen(count):,} could have "
        f"been missed: {engine.evaluator.remedy_for_no_spread}."
    )
