"""What a learner finds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxsim.problem import Plan


class Guarantee(NamedTuple):
    """What ranking and selection promises. Every field but `note` is a key of the JSON."""

    note: str
    covers: str  # the set of candidates, in words
    candidates: int
    survivors: int
    confidence: float
    tolerance: float
    within: float | None  # of the best candidate; None where nothing is promised
    reached: bool  # whether that is the tolerance
    doubt: str | None
    rarest_event: float | None


class Answer(NamedTuple):
    """What one run of a learner recommends."""

    plan: Plan
    notes: tuple[str, ...] = ()  # for a person
    details: Mapping[str, Any] = {}  # for a program; JSON can hold it
    guarantee: Guarantee | None = None
    undecided: tuple[Any, ...] = ()  # better decisions that may meet the constraints, best first

    def written_out(self) -> "Answer":
        """Return the answer with its guarantee among its notes and details."""
        if self.guarantee is None:
            return self
        keys = self.guarantee._asdict()
        notes = (*self.notes, *filter(None, [keys.pop("note")]))
        return self._replace(
            notes=notes, details={**self.details, "guarantee": keys}, guarantee=None
        )
