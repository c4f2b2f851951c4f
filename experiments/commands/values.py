"""`evaluate` and `solve`."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxsim
from experiments.commands.terminal import print_result, progress_bar
from experiments.files.decisions import parse_decision, read_decisions
from experiments.scenarios import load_scenario
from jaxsim.problem import as_problem


def evaluate(
    scenario: str, typed: list[str], file: Path | None, as_json: bool, **options: Any
) -> None:
    problem = as_problem(load_scenario(scenario))
    decisions = [parse_decision(text, problem.space) for text in typed]
    if file is not None:
        decisions.append(read_decisions(file, problem.space))
    if not decisions:
        raise jaxsim.InputError(
            f"nothing to evaluate: give --decision with {problem.space.dimension} numbers "
            f"({problem.space.name}), or --decisions with a file"
        )
    with progress_bar("Simulating") as progress:
        result = jaxsim.evaluate(problem, np.vstack(decisions), progress=progress, **options)
    print_result(result, as_json)


def solve(scenario: str, typed: list[str], as_json: bool) -> None:
    problem = as_problem(load_scenario(scenario))
    decisions = [parse_decision(text, problem.space) for text in typed]
    print_result(jaxsim.solve(problem, decisions or None), as_json)
