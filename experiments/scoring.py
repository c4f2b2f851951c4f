"""Simulates many decisions for a table or a figure, in batches of one shape that compiles once."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsim.core.errors import DriftWarning
from jaxsim.core.statistics import Estimate
from jaxsim.engine.evaluation import evaluate
from jaxsim.engine.results import Evaluation
from jaxsim.problem import Problem

_BATCH, _WIDE_BATCH = 32, 128


def batch_size(problem: Problem) -> int:
    return _WIDE_BATCH if problem.wide else _BATCH


def padded(problem: Problem, decisions: int) -> int:
    """Return how many decisions are simulated to score so many."""
    return batch_size(problem) * math.ceil(decisions / batch_size(problem))


class Scores(NamedTuple):
    """The evaluations of consecutive batches, all on common random numbers."""

    parts: list[Evaluation]
    decisions: int
    drifts: bool  # whether any run was too short to forget its start

    @classmethod
    def of(
        cls, problem: Problem, decisions: NDArray[Any], batch: int | None = None, **options: Any
    ) -> "Scores":
        """Doubts about the confidence intervals stay in the notes, and are not raised."""
        batch, parts = batch or batch_size(problem), []
        with warnings.catch_warnings(record=True, action="always") as doubts:
            for first in range(0, len(decisions), batch):
                rows = np.minimum(first + np.arange(batch), len(decisions) - 1)
                parts.append(evaluate(problem, decisions[rows], **options))
        return cls(parts, len(decisions), any(doubt.category is DriftWarning for doubt in doubts))

    def at(self, row: int) -> tuple[Evaluation, int]:
        part, index = divmod(row, len(self.parts[0].decisions))
        return self.parts[part], index

    def metric(self, name: str) -> Estimate:
        ends = zip(*(part.metrics[name] for part in self.parts), strict=True)
        return Estimate(*(np.concatenate(end)[: self.decisions] for end in ends))

    def samples(self, name: str) -> NDArray[np.float64]:
        """Return those of the objective or of a constraint's metric, [decisions, replications]."""
        own = (
            part.samples if name == part.problem.objective.name else part.constrained_samples[name]
            for part in self.parts
        )
        return np.vstack([np.asarray(part, float) for part in own])[: self.decisions]
