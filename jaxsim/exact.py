"""Exact values: the entry point, and the search that the models' solvers share."""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsim.errors import NoExactSolution
from jaxsim.problem import Model, Problem, as_problem
from jaxsim.results import Evaluation
from jaxsim.space import Space
from jaxsim.statistics import Estimate

CLIMBED = "Exact values. No change of one coordinate, or of two by one each, improves this."


def solve(model: Model | Problem, decisions: ArrayLike | None = None) -> Evaluation:
    """The exact values of `decisions`, or the exact optimum if none is given."""
    problem = as_problem(model)
    if problem.exact is None:
        raise NoExactSolution("this problem has no exact solver: use evaluate or optimize")
    if decisions is None:
        best = problem.exact.optimum()
        rows, values = np.asarray([best.decision]), [best.metrics]
        # An optimum over all policies is not a decision of the space, and has no bounds.
        own = rows.shape[1:] == (problem.space.dimension,)
        warnings, places = problem.space.on_bounds(rows[0]) if own else ((), {})
        notes, details = (best.note, *warnings), {**best.details, "on_bounds": places}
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


def climb(space: Space, score: Callable[[NDArray[Any]], float], start: ArrayLike) -> NDArray[Any]:
    """Raise an exact score over whole numbers until no neighbour is better.

    Each direction is followed in doubling strides. Directions that change two coordinates get
    along a sum limit or a ridge; they are tried only when single ones have stopped helping.
    """

    @cache
    def at(point: tuple[int, ...]) -> float:
        return score(np.array(point)) if space.contains(point) else -np.inf

    def follow(point: NDArray[Any], direction: NDArray[Any]) -> NDArray[Any]:
        while (gain := at(tuple(point + direction)) - at(tuple(point))) > 0:
            if gain < 1e-9 * abs(at(tuple(point))):
                break
            point, direction = point + direction, 2 * direction
        return point

    units = np.eye(space.dimension, dtype=int)
    singles = [sign * unit for unit in units for sign in (1, -1)]
    pairs = [a + b for a, b in itertools.combinations(singles, 2) if (a + b).any()]
    point = np.asarray(start, int)
    while True:
        before = point
        for directions in (singles, pairs):
            for direction in directions:
                point = follow(point, direction)
            if (point != before).any():
                break
        else:
            return point
