"""`evaluate` and `solve`."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxsim
from experiments.commands.terminal import print_result, progress_bar
from experiments.files.decisions import parse_decision, read_decisions
from experiments.files.policies import load_policy
from experiments.scenarios import load_scenario
from jaxsim.problem import Problem


def _gather(
    scenario: str,
    typed: list[str],
    file: Path | None,
    policy: Path | None,
    question: dict[str, Any],
) -> tuple[Problem, list[Any]]:
    """The problem, and every decision that the arguments give."""
    problem = jaxsim.ask(load_scenario(scenario), **question)
    if policy is not None:
        if typed or file:
            raise jaxsim.InputError("give either --policy or decisions, not both")
        plan = load_policy(policy, problem)
        return plan.problem, [plan.decision]
    decisions = [parse_decision(text, problem.space) for text in typed]
    return problem, decisions + ([read_decisions(file, problem.space)] if file else [])


def evaluate(
    scenario: str,
    typed: list[str],
    file: Path | None,
    policy: Path | None,
    question: dict[str, Any],
    as_json: bool,
    **options: Any,
) -> None:
    problem, decisions = _gather(scenario, typed, file, policy, question)
    if not decisions and problem.space.size != 1:
        raise jaxsim.InputError(
            f"nothing to evaluate: give --decision with {problem.space.dimension} numbers "
            f"({problem.space.name}), or --decisions with a file"
        )
    with progress_bar("Simulating") as progress:
        rows = np.vstack(decisions) if decisions else None
        result = jaxsim.evaluate(problem, rows, progress=progress, **options)
    print_result(result, as_json)


def solve(
    scenario: str, typed: list[str], policy: Path | None, question: dict[str, Any], as_json: bool
) -> None:
    problem, decisions = _gather(scenario, typed, None, policy, question)
    print_result(jaxsim.solve(problem, decisions or None), as_json)
