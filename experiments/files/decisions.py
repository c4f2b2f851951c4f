"""Decisions as people give them: typed on the command line, or in rows of a spreadsheet."""

import re
from typing import Any

from numpy.typing import NDArray

from jaxsim.errors import InputError
from jaxsim.space import Space


def parse_decision(text: str, space: Space) -> NDArray[Any]:
    """A checked decision from "2,3,10", as typed or as the library prints it."""
    try:
        numbers = [float(x) for x in re.split(r"\s*[,;]\s*|\s+", text.strip(" []()"))]
    except ValueError:
        raise InputError(
            f"decision {text!r}: give {space.dimension} numbers with commas between ({space.name})"
        ) from None
    return space.check([numbers])[0]


def read_decisions(path: Any, space: Space) -> NDArray[Any]:
    raise NotImplementedError
