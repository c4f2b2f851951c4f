"""Run a learner, and report its recommendation from noise that it never saw."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsim.core.generator import fold_in
from jaxsim.core.spec import Count, NonNegative, Positive, Seed, checked
from jaxsim.engine.batch import Engine
from jaxsim.engine.evaluation import evaluate
from jaxsim.engine.evaluator import Progress
from jaxsim.engine.results import Evaluation
from jaxsim.problem import Model, Plan, Problem, as_problem
from jaxsim.random.stream import Purpose, root_key
from learners import report
from learners.answer import Answer
from learners.job import Checkpoint, Job, Run
from learners.learner import Learner
from learners.search import guarantee
from learners.table import find


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Recommendation(Evaluation):
    """The evaluation of one recommended decision, with the way to it."""

    trace: tuple[tuple[int, Plan], ...] = ()  # (budget spent, what was recommended then)

    @property
    def decision(self) -> NDArray[Any]:
        return self.decisions[0]

    @property
    def decision_by_name(self) -> dict[str, Any]:
        """The decision as a dict of its named parts."""
        return self.problem.space.by_name(self.decision)

    @property
    def plan(self) -> Plan:
        """The decision with its policy family, as `experiments.plots.policy_map` takes it."""
        return Plan(self.problem, self.decision)


def search(
    engine: Engine,
    learner: Any,
    settings: Mapping[str, Any],
    *,
    runs: range = range(1),
    budget: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> list[tuple[Answer, Run]]:
    """Independent runs of a learner, not yet scored. Each run's trace ends with its answer."""
    found, key = find(learner, engine.problem), root_key(seed, Purpose.SEARCH)
    job = Job(engine, [Run(fold_in(key, index)) for index in runs], budget, progress, checkpoint)
    answers = guarantee.unless_refuted(engine.problem, found.run(job, **found.checked(settings)))
    answers = [answer.written_out() for answer in answers]
    results = list(zip(answers, job.runs, strict=True))
    for answer, run in results:
        run.trace[:] = [point for point in run.trace if point[0] < run.spent]
        run.trace.append((run.spent, answer.plan))
    return results


@checked
def optimize(
    model: Model | Problem,
    learner: Any = "auto",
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
        learner: a name from `simoptax list`; or your own function of a `Search`, ask/tell
            learner or control learner.
        budget: replications for a search learner, decision epochs for a control learner. By
            default the learner's own. The final scoring is not counted.
        baseline: your current decision, to compare with. By default the model's heuristics.
        duration: the measured time of one replication, with `warmup` before it.
        memory: a cap in bytes on the simulations in flight, as for `jaxsim.evaluate`.
        settings: the learner's own.
    """
    problem = as_problem(model)
    name, _, _, counts = found = find(learner, problem)
    baselines = _baselines(problem, found, settings, baseline)
    engine = Engine(problem, duration, warmup, memory)
    [(answer, run)] = search(engine, learner, settings, budget=budget, seed=seed, progress=progress)

    def score(plan: Plan) -> Evaluation:
        """Every family gets the problem's replications, so that they pair up."""
        options: Any = {"duration": duration, "warmup": warmup, "seed": seed, "memory": memory}
        return evaluate(
            plan.problem, [plan.decision], replications=engine.effort.replications, **options
        )

    scored = score(answer.plan)
    spent = {"learner": name, "spent": run.spent, "budget_unit": counts, "steps": run.steps}
    findings = [
        report.Finding((f"Found by {name} with {run.spent:,} {counts}.",), spent),
        report.Finding(answer.notes, answer.details),
        report.gain(scored, {label: (plan, score(plan)) for label, plan in baselines.items()}),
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


def _baselines(
    problem: Problem, learner: Learner, settings: Mapping[str, Any], baseline: Any
) -> dict[str, Plan]:
    """The user's decision, or else each heuristic and variant that is not the learner itself."""
    if baseline is not None:
        given = baseline if isinstance(baseline, Mapping) else np.ravel(baseline)
        return {"baseline": Plan(problem, problem.space.one(given))}
    rules: list[tuple[str, str, Mapping[str, Any]]] = [(n, n, {}) for n in problem.heuristics]
    for name, heuristic in problem.heuristics.items():
        rules += [(f"{name}, {label}", name, own) for label, own in heuristic.variants.items()]
    chosen = {**learner.defaults, **learner.checked(settings)}
    return {
        label: problem.plan(name, **own)
        for label, name, own in rules
        if name != learner.name or repr({**learner.defaults, **own}) != repr(chosen)
    }
