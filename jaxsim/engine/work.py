"""What a replication costs, and the budget that follows from it.

No clock enters an estimate, so a default budget, and with it an answer, is the same on any CPU.
"""

import math
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.extend import core

from jaxsim.core.generator import GENERATOR
from jaxsim.problem import Problem, Simulator
from jaxsim.random.stream import Stream

SECONDS = 3.0  # of simulation in a default search, on two cores
LEAST_BUDGET = 2000

_NANOSECONDS = 0.1  # of one operation in one lane
_OVERHEAD = 60  # nanoseconds on the host for each replication
_SHARERS = 16  # candidates that draw their noise once
_LOOP_TURNS = 4  # where the compiler cannot tell
_COSTS = dict.fromkeys(("log", "log1p", "exp", "expm1", "pow", "lgamma", "sin", "cos", "tanh"), 10)
_COSTS |= dict.fromkeys(("div", "sqrt", "gather", "dynamic_slice", "sort", "cumsum"), 4)
_COSTS |= dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "slice"), 0)
_COSTS |= {"threefry2x32": 50, "random_bits": 100}
_CONSTRAINED = 32  # common random numbers sharpen a difference, and not a comparison with a limit


def default_budget(problem: Problem, seconds_each: float) -> int:
    """Return what the problem's noise and dimension call for, if that takes only seconds."""
    wanted = problem.effort.usual_budget * max(1, problem.space.dimension / 8)
    wanted *= _CONSTRAINED if problem.constraints else 1
    return round(min(wanted, max(LEAST_BUDGET, SECONDS / seconds_each)))


def seconds_each(problem: Problem, steps: int, *, alone: bool = False) -> float:
    """Estimate the time of one replication in a search's batches, or of one decision `alone`."""
    step = None if alone else problem.effort.step_nanoseconds
    if step is None:
        decision = jax.ShapeDtypeStruct((problem.space.dimension,), problem.space.dtype)
        drawn, whole = (
            _operations(_step.trace(problem.runnable, decision, moves).jaxpr.jaxpr)
            for moves in (False, True)
        )
        step = _NANOSECONDS * (whole - drawn + drawn / (1 if alone else _SHARERS))
    return 1e-9 * (_OVERHEAD + steps * step)


@partial(jax.jit, static_argnames="moves")
def _step(simulator: Simulator, decision: Array, moves: bool) -> Any:
    """Only ever traced: the noise of a step, and if it `moves`, the step too."""
    key = jax.random.key(0, impl=GENERATOR)
    noise = simulator.noise(Stream(key))
    if not moves:
        return noise
    shapes = jax.eval_shape(lambda: simulator.init(decision, Stream(key)))
    state = jax.tree.map(lambda leaf: jax.numpy.zeros(leaf.shape, leaf.dtype), shapes)
    return simulator.step(decision, state, noise)


def _operations(jaxpr: core.Jaxpr) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if inner := list(core.jaxprs_in_params(equation.params)):
            turns = _LOOP_TURNS if name == "while" else equation.params.get("length", 1)
            total += turns * sum(map(_operations, inner))
            continue
        arrays = equation.invars if name.startswith(("reduce", "arg", "dot")) else equation.outvars
        sizes = (math.prod(getattr(array.aval, "shape", ())) for array in arrays)
        total += _COSTS.get(name, 1) * max(sizes, default=0)
    return total
