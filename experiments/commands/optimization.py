"""`optimize`."""

from pathlib import Path
from typing import Any

import learners
from experiments.commands.terminal import print_result, progress_bar
from experiments.files.decisions import parse_decision
from experiments.scenarios import load_scenario
from experiments.settings import apply_settings, parse_settings
from jaxsim.problem import as_problem


def optimize(
    scenario: str,
    learner: str,
    assignments: list[str],
    baseline: str | None,
    out: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    model, settings = apply_settings(load_scenario(scenario), learner, parse_settings(assignments))
    problem = as_problem(model)
    current = None if baseline is None else parse_decision(baseline, problem.space)
    with progress_bar(f"Searching with {learner}") as progress:
        result = learners.optimize(
            problem, learner, baseline=current, progress=progress, **options, **settings
        )
    print_result(result, as_json)
