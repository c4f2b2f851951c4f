"""A simulator that exists already, as a plain Python function, made into a problem."""

import dis
import inspect
import math
import reprlib
import threading
import warnings
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray
from pydantic import Field

from jaxsim.engine.batch import Progress
from jaxsim.engine.replication import Outcome
from jaxsim.errors import InputError, SimulationError
from jaxsim.problem import Horizon, Objective, Problem, Simulator
from jaxsim.space import Space, show
from jaxsim.spec import Count, checked
from jaxsim.stream import Stream

Function = Callable[[NDArray[Any], int], float]

_ONE_AT_A_TIME = threading.RLock()  # for all functions, since they may seed a global generator


@checked
def from_function(
    function: Function,
    space: Space,
    objective: Objective,
    *,
    replications: Annotated[Count, Field(ge=2)] = 128,
    budget: Count = 2000,
) -> Problem:
    """A problem whose replications are calls of `function(decision, seed)`, which gives a number.

    The decision is a NumPy vector and the seed an integer below 2³¹. In one replication every
    candidate gets the same seed. Calls are made one at a time, and none twice in a search.

    Args:
        replications: calls behind a reported value. A search gives a candidate a 32nd of them.
        budget: the most calls of a search that is given no budget.
    """
    if not (callable(function) and isinstance(space, Space) and isinstance(objective, Objective)):
        raise InputError(
            "give a function of (decision, seed), a space such as jaxsim.integers(…), and a "
            "jaxsim.Objective, in that order"
        )
    _check_arguments(function)
    runner = partial(_Calls, function, objective.name)
    return Problem(
        _Opaque(), space, objective, Horizon(1), replications, runner=runner, budget=budget
    )


def _check_arguments(function: Function) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # a compiled function need not say what it takes
        return
    name = f"{getattr(function, '__name__', 'the function')}{signature}"
    try:
        given = signature.bind("decision", "seed").arguments
    except TypeError:
        raise InputError(
            f"{name} cannot be called with (decision, seed): write it to take those two, where "
            "the decision is one vector, and give any other argument a default"
        ) from None
    seed = next((key for key, value in given.items() if value == "seed"), None)
    if seed and inspect.isfunction(function) and not _reads(inspect.unwrap(function), seed):
        warnings.warn(
            f"{name} never uses {seed!r}, so its results cannot be repeated and its candidates "
            "share no random numbers: draw from a generator such as numpy.random.default_rng(seed)",
            stacklevel=4,
        )


def _reads(function: Any, argument: str) -> bool:
    if not inspect.isfunction(function) or "locals" in function.__code__.co_names:
        return True
    operands = (instruction.argval for instruction in dis.get_instructions(function))
    return any(argument in (name if isinstance(name, tuple) else [name]) for name in operands)


class _Opaque(Simulator):
    def init(self, decision: Array, stream: Stream) -> Any:
        raise InputError("JAX cannot trace a plain Python function: use evaluate or optimize")


class _Calls:
    """A `Runner` that remembers its results, since searches come back to the same decisions."""

    def __init__(self, function: Function, name: str) -> None:
        self.function, self.name = function, name
        self.known: dict[tuple[bytes, int], float] = {}

    def __call__(
        self,
        decisions: NDArray[Any],
        keys: Array,
        replications: range,
        counted: NDArray[Any],
        progress: Progress | None,
    ) -> Outcome:
        values = np.zeros((*decisions.shape[:2], len(replications)))
        done, total = 0, counted.sum() * len(replications)
        for group, words in enumerate(np.asarray(jax.random.key_data(keys))):
            seeds = [_seed(*words, index) for index in replications]
            for candidate, index in np.ndindex(counted[group], len(seeds)):
                decision, seed = decisions[group, candidate], seeds[index]
                if (call := (decision.tobytes(), seed)) not in self.known:
                    self.known[call] = self._value(decision, seed)
                values[group, candidate, index] = self.known[call]
                done += 1
                if progress:
                    progress(done / total)
        return Outcome({self.name: values}, {}, {})  # type: ignore[dict-item]

    def _value(self, decision: NDArray[Any], seed: int) -> float:
        # By way of its digits, float32's 0.1 arrives as Python's.
        given = decision.astype(str).astype(int if decision.dtype.kind == "i" else float)
        place = f"decision [{show(decision)}], seed {seed}"
        try:
            with _ONE_AT_A_TIME:
                result = self.function(given, seed)
        except Exception as error:
            error.add_note(f"Raised for {place}.")
            raise
        value = np.asarray(result if not isinstance(result, tuple | list) else None)
        if value.size != 1 or value.dtype.kind not in "biuf" or not math.isfinite(value.item()):
            raise SimulationError(
                f"{place}: the function returned {reprlib.repr(result)}; return one finite number"
            )
        return value.item()


def _seed(*words: int) -> int:
    """Hashed, so that a function may take `seed + 1` for a second stream."""
    return int(np.random.SeedSequence([*map(int, words)]).generate_state(1)[0] >> 1)
