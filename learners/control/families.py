"""From the name of a policy family, as a file keeps it, back to its problem."""

from typing import Any

from numpy.typing import NDArray

from jaxsim.errors import InputError
from jaxsim.problem import Plan, Problem
from jaxsim.process import has_table, with_table
from learners.control import network


def plan_in(problem: Problem, family: str, decision: NDArray[Any]) -> Plan:
    """A decision with the problem of its family, which goes by the name of its space."""
    if family in problem.families:
        return Plan(problem.families[family](decision), decision)
    if family == problem.space.name:
        return Plan(problem, decision)
    if problem.control and family == network.FAMILY:
        return Plan(network.with_network(problem, len(decision)), decision)
    if family == "actions" and has_table(problem):
        return Plan(with_table(problem), decision)
    raise InputError(
        f"it gives {family}, not {problem.space.name}; use the scenario it was made for"
    )
