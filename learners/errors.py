"""Errors that tell a learner's mistakes from those of the model that it runs on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
from numpy.typing import NDArray

from jaxsim.core.errors import InputError, SimulationError, describe
from jaxsim.problem import Space

_MARK = "raised_outside_the_learner"
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class LearnerError(InputError):
    """A learner broke its contract, or raised an exception.

    It is an `InputError` whose message names the learner and the cause. In a comparison, only the
    cell (one learner on one scenario) that raised it fails.
    """


def allowed(space: Space, decisions: Any, action: str) -> NDArray[Any]:
    """Return what a learner gave as [N, D], or raise a `LearnerError` that names its `action`."""
    try:
        return space.check(decisions)
    except InputError as error:
        raise LearnerError(
            f"{action} what the space does not allow: {error}; `space.project` and "
            "`space.projected` give the nearest allowed decisions"
        ) from None


@contextmanager
def outside_the_learner() -> Iterator[None]:
    """Let an exception from the simulator, the disk or a callback pass `blaming` as it is."""
    try:
        yield
    except Exception as error:
        vars(error)[_MARK] = True
        raise


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put a learner's name on whatever goes wrong in it. An `InputError` is its refusal."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if _MARK in vars(error):
            raise
        if isinstance(error, LearnerError):
            raise LearnerError(f"the learner {name} {error}") from error.__cause__
        if isinstance(error, InputError | SimulationError):
            raise type(error)(f"{name}: {error}") from error
        remedy = isinstance(error, _UNTRACEABLE) * (
            "; its methods are traced, so use jax.numpy and jnp.where, or write it as a plain "
            "function of `search`"
        )
        raise LearnerError(f"the learner {name} raised {describe(error)}{remedy}") from error
