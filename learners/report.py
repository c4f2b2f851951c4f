"""What a person should know of a recommendation, beyond its value."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsim.core.statistics import Estimate
from jaxsim.engine.results import Evaluation
from jaxsim.exact.solving import exact_value, quick_solution
from jaxsim.problem import Plan, Problem, on_bounds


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
        decision = other.problem.space.describe(other.decisions[0])
        notes.append(f"Gain over {name} ({plan.meaning or decision}): {better}, paired.")
        details[name] = {
            "family": other.problem.space.name,
            "decision": other.decisions[0].tolist(),
            **other.value.at(0).to_dict(),
            "gain": better.to_dict(),
        }
    return Finding(tuple(notes), {"baselines": details})


def gap(problem: Problem, plan: Plan) -> Finding:
    """The distance from the solver's best decision, where the model finds that quickly."""
    if problem.exact is None or not problem.exact.quick:
        return Finding()
    value = exact_value(plan.problem, plan.decision)
    if value is None or (best := quick_solution(problem)) is None:
        declared = value is not None and problem.exact.optimum is None  # only values, no optimum
        return (
            Finding((f"Its exact value is {value:.7g}.",), {"exact": {"value": value}})
            if declared
            else Finding()
        )
    objective, words = problem.objective, problem.space.name.replace("_", " ")
    optimum = float(np.asarray(best.metrics[objective.name]))
    short = objective.sign * (optimum - value)
    share = f" ({abs(short / optimum):.3%})" if optimum else ""
    name = "the exact optimum" if best.proven else "the best found by a climb over exact values"
    if abs(short) <= 1e-9 * abs(optimum):
        note = f"Its exact value, {value:.7g}, {'is' if best.proven else 'equals'} {name}."
    else:
        if short < 0 and best.proven:  # only another policy family can be better
            name += f" of {words}"
        note = (
            f"Its exact value is {value:.7g}: {abs(short):.3g}{share} "
            f"{'short of' if short >= 0 else 'beyond'} {name}, {optimum:.7g}."
        )
        attained = exact_value(problem, best.decision)
        if attained is not None and objective.sign * (optimum - attained) > 1e-6 * abs(optimum):
            note += (
                f" That optimum is over all policies; the best {words} known give {attained:.7g}."
            )
    exact = {"value": value, "optimum": optimum, "gap": short, "proven": best.proven}
    return Finding((note,), {"exact": exact | {"decision": np.asarray(best.decision).tolist()}})


def bounds(plan: Plan) -> Finding:
    """A warning where the decision sits on a bound that the user could move."""
    notes, places = on_bounds(plan.problem.space, plan.decision)
    return Finding(notes, {"on_bounds": places})
