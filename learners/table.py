"""Every learner by name, with the problems that it fits."""

from collections.abc import Callable
from typing import NamedTuple

from jaxsim.errors import InputError, unknown
from jaxsim.problem import Horizon, Problem, SteadyState
from jaxsim.process import has_table
from learners import heuristics
from learners.control import mcat, neural_smart, smart
from learners.job import Answer
from learners.planning import multistage
from learners.search import annealing, auto, automata, pathwise, samw_run, select, spsa


class Need(NamedTuple):
    """What a learner asks of a problem."""

    words: str
    met_by: Callable[[Problem], bool]


class Entry(NamedTuple):
    run: Callable[..., list[Answer]]  # (job, **settings); its docstring's first line says what
    need: Need
    counts: str = "replications"  # the unit of its budget


_ANY = Need("any problem", lambda problem: True)
_DIFFERENTIABLE = Need(
    "real decisions, and a simulator whose derivative is unbiased (no decision changes the rate "
    "of an event)",
    lambda problem: problem.differentiable and not problem.space.discrete,
)

_PROCESS = Need(
    "a decision process that runs for ever",
    lambda problem: problem.control is not None and isinstance(problem.length, SteadyState),
)
_TABLE = Need(
    "a decision process that runs for ever and whose states fit a table",
    lambda problem: _PROCESS.met_by(problem) and has_table(problem),
)
_EPOCHS = "decision epochs"
_FINITE_PROCESS = Need(
    "a decision process with a finite horizon",
    lambda problem: problem.control is not None and isinstance(problem.length, Horizon),
)

LEARNERS: dict[str, Entry] = {
    "auto": Entry(auto.run, _ANY),
    "select": Entry(select.run, _ANY),
    "automata": Entry(automata.run, _ANY),
    "annealing": Entry(annealing.run, _ANY),
    "mcat": Entry(mcat.run, _TABLE, _EPOCHS),
    "smart": Entry(smart.run, _TABLE, _EPOCHS),
    "relaxed-smart": Entry(smart.run_relaxed, _TABLE, _EPOCHS),
    "neural-smart": Entry(neural_smart.run, _PROCESS, _EPOCHS),
    "spsa": Entry(spsa.run, _ANY),
    "pathwise": Entry(pathwise.run, _DIFFERENTIABLE),
    "samw": Entry(samw_run.run, _ANY),  # real decisions need its list of candidates
    "ams": Entry(multistage.adaptive, _FINITE_PROCESS, _EPOCHS),
    "nms": Entry(multistage.equal, _FINITE_PROCESS, _EPOCHS),
}


def fitting(problem: Problem) -> dict[str, Entry]:
    """The learners that can run on `problem`, its own heuristics among them."""
    entries = {name: entry for name, entry in LEARNERS.items() if entry.need.met_by(problem)}
    own = {name: Entry(heuristics.as_learner(h), _ANY) for name, h in problem.heuristics.items()}
    return entries | own


def find(name: str, problem: Problem) -> Entry:
    entries = fitting(problem)
    if name in entries:
        return entries[name]
    fits = f"The learners that fit this problem are {', '.join(entries)}."
    if name in LEARNERS:
        raise InputError(f"{name} needs {LEARNERS[name].need.words}. {fits}")
    hint = str(unknown("learner", name, [*LEARNERS, *entries]))
    raise InputError(
        f"{hint} {fits}" if hint.endswith("?") else f"no learner {name!r} here. {fits}"
    )
