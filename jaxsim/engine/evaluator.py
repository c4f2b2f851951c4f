"""The interface between the engine and the evaluators that run its replications."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsim.core.errors import SimulationError
from jaxsim.core.statistics import linearise
from jaxsim.engine.layout import Batch
from jaxsim.engine.replication import Outcome
from jaxsim.engine.schedule import Schedule
from jaxsim.problem import Fault, Ratio, as_flag, show

Progress = Callable[[float], None]
"""Called with the share of the work that is done."""

Output = tuple[str, ...] | Literal["gradient", "everything"]
"""The metrics of these names; the objective and its gradient; or all, with their first halves."""

ADVICE = "jaxsim.check(problem) explains the usual mistakes in a simulator of your own"


class Request(NamedTuple):
    decisions: NDArray[Any]  # [groups, candidates, dimension]
    keys: Array  # [groups]: the candidates of a group share its streams
    replications: range
    counted: NDArray[Any]  # [groups]: the number of real candidates; the rest are padding
    output: Output
    schedule: Schedule
    shape: Batch  # the batch to lay out for, which many requests may share


class Evaluator(Protocol):
    """Runs the replications of a compiled simulator, or of a plain function."""

    vectorised: bool  # whether a batch costs less than its parts
    remedy_for_no_spread: str

    def result_bytes(self, block: int) -> int:
        """Return the size of all the metrics of one replication."""

    def compile(self, request: Request) -> None:
        """Do what the first `run` of such a request would do before it simulates."""

    def run(self, request: Request, progress: Progress | None) -> Outcome:
        """Return every leaf on the host, as [groups, candidates, replications, …]."""


def samples_of(metric: Any) -> NDArray[Any]:
    """Return a metric from `Engine.run` as independent samples along axis 2."""
    if not isinstance(metric, Ratio):
        return metric
    numerator, denominator = map(np.asarray, metric)
    extra = tuple(range(denominator.ndim, numerator.ndim))
    samples = linearise(numerator, np.expand_dims(denominator, extra), axis=2)
    if not np.isfinite(samples).all():
        raise SimulationError(
            "a rate was divided by zero: no time passed in any replication; "
            "check that the steps of this decision have positive durations; " + ADVICE
        )
    return samples


def raise_faults(outcome: Outcome, decisions: NDArray[Any]) -> None:
    faults: dict[str, Any] = dict(outcome.faults)
    for name, metric in outcome.metrics.items():
        for leaf in jax.tree.leaves(metric):
            if not np.isfinite(leaf).all():
                remedy = "look for a division by zero, or use units that keep numbers smaller"
                faults[f"{name} is NaN or infinite: {remedy}; {ADVICE}"] = ~np.isfinite(leaf)
    for message, fault in faults.items():
        if (flags := as_flag(fault)).any():
            lane = tuple(np.argwhere(flags)[0])
            message = fault.message(lane) if isinstance(fault, Fault) else message
            which = f"decision [{show(decisions[lane[:2]])}]: " if decisions.size else ""
            raise SimulationError(f"{which}{message}")
