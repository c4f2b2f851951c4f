"""What a person should know of a recommendation, beyond its value."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsim.errors import NoExactSolution
from jaxsim.problem import Plan, Problem
from jaxsim.results import Evaluation
from jaxsim.space import show
from jaxsim.statistics import Estimate


class Finding(NamedTuple):
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = {}


def gain(scored: Evaluation, baselines: Mapping[str, tuple[Plan, Evaluation]]) -> Finding:
    """The improvement over each baseline, on common random numbers. Positive is better."""
    notes, details = [], {}
    for name, (plan, other) in baselines.items():
        sign = scored.problem.objective.sign
        paired = np.asarray(scored.samples, float) - np.asarray(other.samples)
        better = Estimate.of(sign * paired[0])
        decision = f"{other.problem.space.name.replace('_', ' ')} {show(other.decisions[0])}"
        notes.append(f"Gain over {name} ({plan.meaning or decision}): {better}, paired.")
        details[name] = {
            "family": other.problem.space.name,
            "decision": other.decisions[0].tolist(),
            **other.value.at(0).to_dict(),
            "gain": better.to_dict(),
        }
    return Finding(tuple(notes), {"baselines": details})


def gap(problem: Problem, plan: Plan) -> Finding:
    """The distance from the exact optimum, where the model finds that quickly."""
    if problem.exact is None or plan.problem.exact is None or not problem.exact.quick:
        return Finding()
    objective = problem.objective
    try:
        value = float(np.asarray(plan.problem.exact.value(plan.decision)[objective.name]))
        best = problem.exact.optimum()
    except NoExactSolution:
        return Finding()
    optimum = float(np.asarray(best.metrics[objective.name]))
    short = objective.sign * (optimum - value)
    share = f" ({abs(short / optimum):.3%})" if optimum else ""
    note = (
        f"Its exact value is {value:.7g}: {abs(short):.3g}{share} "
        f"{'short of' if short >= 0 else 'beyond'} the exact optimum, {optimum:.7g}."
    )
    if abs(short) <= 1e-9 * abs(optimum):
        note = f"Its exact value, {value:.7g}, is the exact optimum."
    exact = {"value": value, "optimum": optimum, "gap": short}
    return Finding((note,), {"exact": exact | {"decision": np.asarray(best.decision).tolist()}})


def bounds(plan: Plan) -> Finding:
    """A warning where the decision sits on a bound that the user could move."""
    notes, places = plan.problem.space.on_bounds(plan.decision)
    return Finding(notes, {"on_bounds": places})
