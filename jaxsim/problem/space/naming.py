"""Between a decision as one vector, and its parts by name."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsim.core.errors import InputError, unknown
from jaxsim.problem.space.part import Slot


def by_name(slots: Sequence[Slot], decision: Any) -> dict[str, Any]:
    """Return the parts of one decision, each as a scalar or a vector of its own kind."""
    return {slot.name: slot.value(decision) for slot in slots}


def flatten(
    slots: Sequence[Slot], named: Mapping[str, Any], *, repeat: bool = False
) -> NDArray[np.float64]:
    """Return the vector of a value for each part. With `repeat`, one number may fill a part."""
    names, pieces = [slot.name for slot in slots], []
    for name in named:
        if name not in names:
            raise unknown("name", name, names)
    for slot in slots:
        if slot.name not in named:
            raise InputError(f"{slot.name} is missing: give each of {', '.join(names)}")
        size, given = slot.stop - slot.start, named[slot.name]
        try:
            values = np.asarray(given, float)
            pieces.append(np.broadcast_to(values, size) if repeat else values.reshape(size))
        except (TypeError, ValueError):
            count = "one number" if size == 1 else f"{size} numbers"
            raise InputError(f"{slot.name}: give {count}, not {reprlib.repr(given)}") from None
    return np.concatenate(pieces)


def labels(slot: Slot, bare: bool) -> list[str]:
    """Return a heading for each coordinate of a part. A scalar's may be the `bare` name."""
    if bare and slot.scalar:
        return [slot.name]
    return [f"{slot.name}_{i + 1}" for i in range(slot.stop - slot.start)]
