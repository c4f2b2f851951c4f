"""What a learner that is a plain function is given: one run's way to the simulator."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from learners.errors import LearnerError, allowed
from learners.job import Job
from learners.search import driver
from learners.search.trial import Trial

_MAX_SAMPLED = 1 << 26  # numbers in one call
_SAMPLED_AT_ONCE = 256


class Search:
    """One run of a search, on a metered budget of replications.

    Attributes:
        space: the allowed decisions. Here a decision is always one flat vector.
        objective: the metric to optimise, with its `name` and `direction`.
        constraints: the problem's limits on other metrics, each with its `metric` and `slack`.
        rng: a NumPy generator for the learner's own draws, seeded for this run.
        recommendation: the last decision given to `recommend`, or None.
    """

    def __init__(self, job: Job) -> None:
        self._job, self.space, self.objective = job, job.problem.space, job.problem.objective
        self.constraints, self._streams = job.problem.constraints, job.keys()
        self.rng = np.random.default_rng(np.asarray(jax.random.key_data(job.keys()))[0])
        self.recommendation: NDArray[Any] | None = None
        self._unused = np.zeros((0, self.space.dimension), self.space.dtype)

    @property
    def left(self) -> int:
        """The replications that may still be spent."""
        return self._job.left

    @property
    def start(self) -> NDArray[Any]:
        """The problem's start, the baseline, or a decision near the middle of the space, [D]."""
        given = self.space.start is not None or self._job.baseline is None
        return self.space.typical() if given else np.array(self._job.baseline)

    def affordable(self, budget: int, candidates: int) -> int:
        """Return the replications of each of a few candidates that take about a budget's time."""
        return self._job.affordable(budget, candidates)

    def sample(self, count: int) -> NDArray[Any]:
        """Return random allowed decisions, [count, D]. That costs no budget."""
        _check_count("sample's count", count, _MAX_SAMPLED // max(1, self.space.dimension))
        draws = range(len(self._unused), count, _SAMPLED_AT_ONCE)
        fresh = [driver.random_decisions(self._job, _SAMPLED_AT_ONCE) for _ in draws]
        drawn = np.concatenate([self._unused, *(np.asarray(batch)[0] for batch in fresh)])
        self._unused = drawn[count:].copy()
        return drawn[:count]

    def score(self, decisions: Any, replications: int = 1, *, fresh: bool = False) -> NDArray[Any]:
        """Simulate decisions [N, D], and return scores [N, replications]. Larger is better.

        It costs N × replications. Replication r has the same random numbers for every decision
        and in every call, so that any two scores can be compared.

        Args:
            fresh: use new random numbers, which only the decisions of this call share.
        """
        values = self.metrics(decisions, [self.objective.name], replications, fresh=fresh)
        return self.objective.sign * values[self.objective.name]

    def metrics(
        self, decisions: Any, names: Sequence[str], replications: int = 1, *, fresh: bool = False
    ) -> dict[str, NDArray[Any]]:
        """Return the named metrics, each [N, replications, …], at the cost of one `score`.

        They are the model's own values, so here a cost is not negated.
        """
        rows, names = self._paid_for(decisions, replications), np.atleast_1d(names).tolist()
        streams = None if fresh else self._streams
        values = self._job.measure(rows[None], names, int(replications), streams, varying=True)
        return {name: np.array(value[0], float) for name, value in values.items()}

    def trial(self, decisions: Any, replications: int = 1, *, fresh: bool = False) -> Trial:
        """Return the `scores` and the constraints' `slacks`, at the cost of one `score`.

        The result's `order` ranks the decisions, with the feasible ones first.
        """
        rows, streams = self._paid_for(decisions, replications), None if fresh else self._streams
        return Trial.of(self._job, rows, int(replications), streams)

    def _paid_for(self, decisions: Any, replications: int) -> NDArray[Any]:
        rows = allowed(self.space, decisions, "scored")
        _check_count("replications", replications, np.inf)
        if (price := len(rows) * int(replications)) > self.left:
            raise LearnerError(
                f"overspent its budget of {self._job.budget:,}: it asked for {price:,} "
                f"replications with {self.left:,} left; compare with `search.left` first"
            )
        return rows

    def recommend(self, decision: Any) -> None:
        """Make `decision` the present answer. The last one is final, and all make the trace."""
        rows = allowed(self.space, decision, "recommended")
        if len(rows) > 1:
            raise LearnerError(f"recommended {len(rows):,} decisions at once: give one")
        self.recommendation = rows[0]
        self._job.record(rows)


def _check_count(name: str, count: Any, most: float) -> None:
    if not (isinstance(count, Integral) and 1 <= int(count) <= most):
        limit = f" and at most {most:,}" * (most < np.inf)
        raise LearnerError(f"gave {count!r} as {name}: give an integer of 1 or more{limit}")
