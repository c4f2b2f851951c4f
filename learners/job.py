"""A learner's only way to the simulator: independent runs, each on a metered budget."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, Concatenate, NamedTuple, ParamSpec, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from jaxsim.engine.batch import Engine, Progress
from jaxsim.errors import InputError
from jaxsim.problem import Plan, Problem
from jaxsim.stream import fold_in

P = ParamSpec("P")

_TRACE_POINTS = 32


class Answer(NamedTuple):
    """What one run of a learner recommends."""

    plan: Plan
    notes: tuple[str, ...] = ()  # for a person
    details: Mapping[str, Any] = {}  # for a program; JSON can hold it


@dataclass
class Run:
    """The meter and the log of one independent run."""

    key: Array
    spent: int = 0  # replications, or decision epochs for a control learner
    steps: int = 0  # simulated, warm-up included
    keys_taken: int = 0
    trace: list[tuple[int, Plan]] = field(default_factory=list)  # (spent, recommendation)


class Checkpoint(Protocol):
    """Somewhere to keep the arrays of a long training, so that it can resume."""

    def load(self) -> dict[str, NDArray[Any]] | None: ...

    def save(self, arrays: Mapping[str, NDArray[Any]]) -> None: ...


@dataclass
class Job:
    """Arrays carry the runs on their first axis. A *score* is larger for a better decision."""

    engine: Engine
    runs: list[Run]
    budget: int | None = None  # of each run; None until the learner sets its default
    progress: Progress | None = None
    checkpoint: Checkpoint | None = None

    @property
    def problem(self) -> Problem:
        return self.engine.problem

    @property
    def left(self) -> int:
        """The budget that every run still has."""
        assert self.budget is not None, "call `settle_budget` first"
        return self.budget - max(run.spent for run in self.runs)

    def settle_budget(self, default: int, least: int = 1) -> int:
        """Fix the budget, which is the user's or else `default`, and return what is left."""
        if self.budget is None:
            self.budget = max(default, least)
        if self.left < least:
            raise InputError(
                f"budget: {self.budget:,} is too small for this learner with these settings; "
                f"give at least {self.budget - self.left + least:,}"
            )
        return self.left

    def keys(self) -> Array:
        """A key for each run that nothing has used: for new streams, or a learner's own draws."""
        for run in self.runs:
            run.keys_taken += 1
        taken = np.array([run.keys_taken for run in self.runs], np.uint32)
        return _fold_each([run.key for run in self.runs], taken)

    def charge(self, amounts: ArrayLike, steps_each: float) -> None:
        """Meter `amounts`, one for all runs or one for each. To overspend is a bug."""
        for run, amount in zip(self.runs, np.broadcast_to(amounts, len(self.runs)), strict=True):
            run.spent += int(amount)
            run.steps += round(int(amount) * steps_each)
        assert self.left >= 0, "a learner has exceeded its budget"
        if self.progress and self.budget:
            self.progress(1 - self.left / self.budget)

    def score(
        self,
        decisions: ArrayLike,  # [runs, candidates, dimension]
        replications: int,
        streams: Array | None = None,
        counted: ArrayLike | None = None,
    ) -> NDArray[Any]:
        """Scores [runs, candidates, replications] on noise that a run's candidates share.

        Args:
            streams: keys from `keys`, to use the same noise again. By default it is fresh.
            counted: each run's number of candidates, which come first; the rest only pad the
                batch, and their scores mean nothing.
        """
        batch = np.asarray(decisions)
        count = np.asarray(batch.shape[1] if counted is None else counted)
        self.charge(count * replications, self.engine.steps(batch))
        keys = self.keys() if streams is None else streams
        values = self.engine.sample(batch, keys, range(replications), count)
        return self.problem.objective.sign * values

    def gradient(self, decisions: ArrayLike, replications: int) -> NDArray[Any]:
        """Pathwise gradients of the mean score on fresh noise, [runs, candidates, dimension]."""
        batch = np.asarray(decisions)
        self.charge(batch.shape[1] * replications, self.engine.steps(batch))
        slopes = self.engine.gradient(batch, self.keys(), range(replications))
        return self.problem.objective.sign * slopes

    def record(self, decisions: ArrayLike) -> None:
        """Log each run's present recommendation, at most a few dozen times over the budget."""
        for run, decision in zip(self.runs, np.asarray(decisions), strict=True):
            if not run.trace or (run.spent - run.trace[-1][0]) * _TRACE_POINTS >= (
                self.budget or 0
            ):
                run.trace.append((run.spent, Plan(self.problem, decision)))

    def answers(self, decisions: ArrayLike) -> list[Answer]:
        return [Answer(Plan(self.problem, decision)) for decision in np.asarray(decisions)]

    def on(self, problem: Problem) -> "Job":
        """The same runs and meters, on another policy family."""
        return replace(self, engine=replace(self.engine, problem=problem))


@jax.jit
def _fold_each(keys: list[Array], counters: Array) -> Array:
    return jax.vmap(fold_in)(jnp.stack(keys), counters)


def run_by_run(
    learner: Callable[Concatenate[Job, P], Answer],
) -> Callable[Concatenate[Job, P], list[Answer]]:
    """For a learner whose next batch has a size that depends on the data, so cannot be vmapped."""

    @wraps(learner)
    def each(job: Job, /, *args: P.args, **kwargs: P.kwargs) -> list[Answer]:
        return [learner(replace(job, runs=[run]), *args, **kwargs) for run in job.runs]

    return each
