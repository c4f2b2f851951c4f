"""The first interface: a problem is a decision space, an objective and a pure simulator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from jaxsim.errors import InputError
from jaxsim.pytree import Pytree, static
from jaxsim.space import Space
from jaxsim.spec import Spec
from jaxsim.stream import Stream

if TYPE_CHECKING:
    from jaxsim.engine.batch import Runner
    from jaxsim.process import Control

Sums = dict[str, Any]
"""Named amounts (arrays, or tuples of them) that the engine adds up after the warm-up."""


class Ratio(NamedTuple):
    """A metric estimated as the sum of all numerators over the sum of all denominators.

    Use it where the denominator is random, as elapsed time is. A mean of each replication's own
    ratio would keep a bias that no number of replications removes.
    """

    numerator: Array
    denominator: Array


Metrics = dict[str, Array | Ratio]


class Simulator(Pytree):
    """One replication of one decision. The engine adds every batch axis.

    Fields are traced, so that new rates and costs reuse the compiled code; mark sizes `static`.
    """

    block: ClassVar[int] = 64
    """Steps whose noise is drawn at once, and whose sums are kept in the dtype that `step` gave."""

    def init(self, decision: Array, stream: Stream) -> Any:
        """The state at the start."""
        raise NotImplementedError

    def noise(self, stream: Stream) -> Any:
        """The randomness of one step. It cannot see the decision, so candidates can share it."""
        raise NotImplementedError

    def step(self, decision: Array, state: Any, noise: Any) -> tuple[Any, Sums]:
        """The next state, and what this step adds to the totals."""
        raise NotImplementedError

    def end_block(self, decision: Array, state: Any) -> tuple[Any, Sums]:
        """Work too dear for every step: sample a time average, empty a counter, reset a clock."""
        return state, {}

    def metrics(self, decision: Array, state: Any, totals: Sums) -> Metrics:
        """The results, the objective among them, from the last state and the totals."""
        raise NotImplementedError

    def faults(self, decision: Array, state: Any, totals: Sums) -> dict[str, Array]:
        """Messages, each with a flag that says whether to raise it. NaN needs no entry here."""
        return {}

    def time_in(self, denominator: float) -> float | None:
        """The simulated time behind this denominator of the objective, where that tells it."""
        return None


class GridSimulator(Simulator):
    """A layout that batches for itself over candidates and replications.

    A decision is [dimension, candidates], and a stream has one key per replication. Metrics and
    faults end in the axes [candidates, replications]. All candidates share one warm-up.
    """

    cached: bool = static(default=True)
    """Whether to work through the candidates a few at a time, to stay in a CPU's cache."""

    def replications_per_tile(self, replications: int) -> int:
        """How many of `replications` run fastest in step on a CPU. More means padding."""
        raise NotImplementedError


@dataclass(frozen=True)
class Objective:
    """The metric to optimise.

    Either of the last two fields lets a guarantee allow for events too rare to have been seen.

    Attributes:
        bounds: the least and the greatest value that a replication can have.
        largest_event: the most that one event, such as a failure, adds to or takes from a
            replication's total. In a steady state, that is before the division by the duration.
    """

    name: str
    direction: Literal["max", "min"]
    unit: str = ""
    bounds: tuple[float, float] | None = None
    largest_event: float | None = None

    def __post_init__(self) -> None:
        if self.direction not in ("max", "min"):
            raise InputError(f'direction must be "max" or "min", not {self.direction!r}')
        if self.bounds is not None and not self.bounds[0] <= self.bounds[1]:
            raise InputError(f"bounds: give the smaller first, not {self.bounds!r}")
        if self.largest_event is not None and not self.largest_event >= 0:
            raise InputError(f"largest_event: give a size of 0 or more, not {self.largest_event!r}")

    @property
    def sign(self) -> int:
        """Times a value, this gives a score: larger is better."""
        return 1 if self.direction == "max" else -1


@dataclass(frozen=True)
class SteadyState:
    """A system that runs for ever. Times are in the model's own unit."""

    duration: float  # measured time of one replication
    warmup: float | Callable[[NDArray[Any]], NDArray[Any]]  # or one for each of many decisions
    steps_per_time: float = 1.0
    whole_blocks: bool = field(default=False, repr=False)
    """Whether both times are rounded up to whole blocks, as a layout tuned to its block needs."""


@dataclass(frozen=True)
class Horizon:
    """A system that ends after a fixed number of steps."""

    steps: int


class Solution(NamedTuple):
    """An exact optimum."""

    decision: ArrayLike
    metrics: Mapping[str, ArrayLike]
    note: str  # what it is the optimum of, and how that is known
    details: Mapping[str, Any] = {}  # further keys for the JSON output


@dataclass(frozen=True)
class Exact:
    """A model's exact solver. Both functions raise `NoExactSolution` where they do not apply."""

    value: Callable[[NDArray[Any]], Mapping[str, ArrayLike]]  # the metrics of a decision
    optimum: Callable[[], Solution]
    quick: bool = True  # whether `optimum` is fast enough to stand in every report
    transient: Callable[[NDArray[Any], int, int], NDArray[np.float64]] | None = None
    """(decisions [N, D], steps of warm-up, measured steps) → [N], by how much the objective of such
    a run is expected to exceed its long-run value. It is NaN where that is too much work to find.
    """


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that the engine and the learners know of a model."""

    simulator: Simulator
    space: Space
    objective: Objective
    length: SteadyState | Horizon
    replications: int = 128  # of a reported value; learners size their samples from it
    budget: int | None = None  # replications that a default search can afford; else 500 times that
    wide: Simulator | None = None
    """A faster layout with the same results, which batches for itself. It is a `GridSimulator`,
    or it runs one replication with the candidates as the last axis of decisions, states and sums.
    """
    differentiable: bool = False  # whether the simulator's derivative is that of the objective
    resumable: bool = False  # whether a run may go on from its state under another decision
    exact: Exact | None = None
    heuristics: Mapping[str, Callable[..., "Plan"]] = field(default_factory=dict)
    control: "Control | None" = None  # the decision process behind the simulator, if any
    runner: "Callable[[], Runner] | None" = None
    """Who runs the replications, if not the compiled simulator. Each engine makes its own."""
    families: Mapping[str, Callable[[NDArray[Any]], "Problem"]] = field(default_factory=dict)
    """The model's other policy families by the name of their space, each built for a decision."""
    variants: Mapping[str, tuple[str, Mapping[str, Any]]] = field(default_factory=dict)
    """Further baselines of a report, by label: the name of a heuristic, and its settings."""
    starts: Callable[[], Sequence[NDArray[Any]]] | None = None
    """Decisions from which a search may start. By default, the heuristics' plans in this space."""


class _Pair(NamedTuple):
    problem: Problem
    decision: NDArray[Any]


class Plan(_Pair):
    """A decision with the problem that gives it its meaning: `jaxsim.evaluate(*plan)` runs it."""

    details: Mapping[str, Any]  # what a heuristic worked out on the way
    meaning: str  # in words, where the numbers would mislead

    def __new__(
        cls,
        problem: Problem,
        decision: NDArray[Any],
        details: Mapping[str, Any] | None = None,
        meaning: str = "",
    ) -> Self:
        plan = super().__new__(cls, problem, decision)
        plan.details, plan.meaning = details or {}, meaning
        return plan


class Model(Spec):
    """A checked description of a system, as a scenario file holds it."""

    def problem(self) -> Problem:
        raise NotImplementedError


def as_problem(model: Model | Problem) -> Problem:
    if isinstance(model, Problem):
        return model
    if isinstance(model, Model):
        return model.problem()
    raise InputError(
        f"expected a model or a Problem, not {model!r}: "
        "experiments.load_scenario reads a file or a shipped name"
    )
