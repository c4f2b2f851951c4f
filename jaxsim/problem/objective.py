"""What is optimised."""

from dataclasses import dataclass
from typing import Literal

from jaxsim.core.errors import InputError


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
