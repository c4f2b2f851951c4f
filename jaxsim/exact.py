"""The ways to a model's exact solver."""

import numpy as np
from numpy.typing import ArrayLike

from jaxsim.errors import NoExactSolution
from jaxsim.problem import Model, Problem, Solution, as_problem
from jaxsim.results import Evaluation
from jaxsim.statistics import Estimate


def solve(model: Model | Problem, decisions: ArrayLike | None = None) -> Evaluation:
    """Return the exact values of `decisions`, or else of the best decision that the solver finds.

    Without decisions, `details["exact"]["proven"]` says whether the result is the exact optimum
    or only the best found by a climb.
    """
    problem = as_problem(model)
    if problem.exact is None:
        raise NoExactSolution("this problem has no exact solver: use evaluate or optimize")
    if decisions is None:
        best = problem.exact.optimum()
        rows, values = np.asarray([best.decision]), [best.metrics]
        # An optimum over all policies is not a decision of the space, and has no bounds.
        own = rows.shape[1:] == (problem.space.dimension,)
        warnings, places = problem.space.on_bounds(rows[0]) if own else ((), {})
        notes = (best.note, *warnings)
        details = {**best.details, "exact": {"proven": best.proven}, "on_bounds": places}
    else:
        rows = problem.space.check(decisions)
        values, notes, details = [problem.exact.value(row) for row in rows], ("Exact values.",), {}
    metrics = {k: Estimate(*[np.array([v[k] for v in values], float)] * 3) for k in values[0]}
    value = metrics.pop(problem.objective.name)
    return Evaluation(
        problem=problem,
        decisions=rows,
        value=value,
        metrics=metrics,
        notes=notes,
        details=details,
    )


def exact_value(problem: Problem, decision: ArrayLike) -> float | None:
    """Return the exact objective of one decision, or None where no solver applies to it."""
    if problem.exact is None:
        return None
    try:
        metrics = problem.exact.value(np.asarray(decision))
    except NoExactSolution:
        return None
    return float(np.asarray(metrics[problem.objective.name]))


def quick_solution(problem: Problem) -> Solution | None:
    """Return the solver's best decision, or None unless it is fast enough for every report."""
    if problem.exact is None or not problem.exact.quick:
        return None
    try:
        return problem.exact.optimum()
    except NoExactSolution:
        return None
