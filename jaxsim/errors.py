"""What the library raises and warns. Every message names the remedy."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input, refused on the host before anything is compiled."""


class NoExactSolution(InputError):
    """The model has no exact solver for these parameters, or the problem is too large for it."""


class SimulationError(RuntimeError):
    """A fault inside a compiled simulation, raised once the simulation has ended."""


class IntervalWarning(UserWarning):
    """A confidence interval is in doubt. The result carries the same words as a note."""


class DriftWarning(IntervalWarning):
    """The system had not forgotten its start, so the warm-up was too short."""


class NoVarianceWarning(IntervalWarning):
    """All replications were equal, which does not make their value exact."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one if any is near."""
    options = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), options, n=1)
    if nearest:
        remedy = f"did you mean {nearest[0]!r}?"
    else:
        remedy = f"use one of {', '.join(options)}" if options else "there are none, so remove it"
    return InputError(f"unknown {what} {name!r}: {remedy}")
