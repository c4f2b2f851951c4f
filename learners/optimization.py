"""Run a learner, and report its recommendation from noise that it never saw."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsim.engine.batch import Engine, Progress
from jaxsim.engine.evaluation import evaluate
from jaxsim.problem import Model, Plan, Problem, as_problem
from jaxsim.results import Evaluation
from jaxsim.spec import Count, NonNegative, Positive, Seed, checked, settings_checker
from jaxsim.stream import Purpose, fold_in, root_key
from learners import report
from learners.job import Answer, Checkpoint, Job, Run
from learners.table import find


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Recommendation(Evaluation):
    """The evaluation of one recommended decision, with the way to it."""

    trace: tuple[tuple[int, Plan], ...] = ()  # (budget spent, what was recommended then)

    @property
    def decision(self) -> NDArray[Any]:
        return self.decisions[0]

    @property
    def plan(self) -> Plan:
        """The decision with its policy family, as `experiments.plots.policy_map` takes it."""
        return Plan(self.problem, self.decision)


def search(
    engine: Engine,
    learner: str,
    settings: Mapping[str, Any],
    *,
    runs: range = range(1),
    budget: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> list[tuple[Answer, Run]]:
    """Independent runs of a learner, not yet scored. Each run's trace ends with its answer."""
    entry = find(learner, engine.problem)
    settings = settings_checker(entry.run, "setting")(settings)
    key = root_key(seed, Purpose.SEARCH)
    if engine.problem.runner:  # the learners' own defaults are sized for compiled simulators
        budget = budget or engine.problem.budget
    job = Job(engine, [Run(fold_in(key, index)) for index in runs], budget, progress, checkpoint)
    results = list(zip(entry.run(job, **settings), job.runs, strict=True))
    for answer, run in results:
        run.trace[:] = [point for point in run.trace if point[0] < run.spent]
        run.trace.append((run.spent, answer.plan))
    return results


@checked
def optimize(
    model: Model | Problem,
    learner: str = "auto",
    *,
    budget: Count | None = None,
    seed: Seed = 0,
    baseline: Any = None,
    duration: Positive | None = None,
    warmup: NonNegative | None = None,
    memory: Count | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Recommendation:
    """Search for the best decision, then score it on fresh streams.

    Args:
        learner: a name from `simoptax list`.
        budget: replications for a search learner, decision epochs for a control learner. By
            default the learner's own. The final scoring is not counted.
        baseline: your current decision, to compare with. By default the model's heuristics.
        duration: the measured time of one replication, with `warmup` before it.
        memory: a cap in bytes on the simulations in flight, as for `jaxsim.evaluate`.
        settings: the learner's own.
    """
    problem = as_problem(model)
    baselines = _baselines(problem, learner, baseline)
    engine = Engine(problem, duration, warmup, memory)
    [(answer, run)] = search(engine, learner, settings, budget=budget, seed=seed, progress=progress)

    def score(plan: Plan) -> Evaluation:
        options: Any = {"duration": duration, "warmup": warmup, "seed": seed, "memory": memory}
        return evaluate(plan.problem, [plan.decision], **options)

    scored = score(answer.plan)
    counts = find(learner, problem).counts
    spent = {"learner": learner, "spent": run.spent, "budget_unit": counts, "steps": run.steps}
    findings = [
        report.Finding((f"Found by {learner} with {run.spent:,} {counts}.",), spent),
        report.Finding(answer.notes, answer.details),
        report.gain(scored, {name: (plan, score(plan)) for name, plan in baselines.items()}),
        report.gap(problem, answer.plan),
        report.bounds(answer.plan),
        report.Finding(scored.notes, scored.details),
        report.Finding(("Scored on streams that the search did not use.",)),
    ]
    notes = tuple(note for finding in findings for note in finding.notes)
    details = {key: value for finding in findings for key, value in finding.details.items()}
    return Recommendation(
        **vars(replace(scored, notes=notes, details=details)), trace=(*run.trace,)
    )


def _baselines(problem: Problem, learner: str, baseline: ArrayLike | None) -> dict[str, Plan]:
    if baseline is not None:
        return {"baseline": Plan(problem, problem.space.check([np.ravel(baseline)])[0])}
    rules = problem.heuristics
    plans = {name: rule() for name, rule in rules.items() if name != learner}
    for label, (name, settings) in problem.variants.items():
        if name in rules:
            plans[label] = rules[name](**settings)
    return plans
