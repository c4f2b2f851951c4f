"""A model's own rules of thumb, run as learners that spend nothing."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from jaxsim.problem import Plan
from learners.job import Answer, Job


def as_learner(heuristic: Callable[..., Plan]) -> Callable[..., list[Answer]]:
    """The heuristic's keyword arguments become the learner's settings."""

    @wraps(heuristic)
    def run(job: Job, **settings: Any) -> list[Answer]:
        plan = heuristic(**settings)
        notes = (f"This means: {plan.meaning}.",) if plan.meaning else ()
        return [Answer(plan, notes, plan.details)] * len(job.runs)

    return run
