"""The result of one run of a learner, and the guarantee that may come with it."""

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
    within: float | None  # the bound on the distance from the best; None if there is none
    reached: bool  # whether that bound meets the tolerance
    doubt: str | None
    rarest_event: float | None


class Answer(NamedTuple):
    """What one run of a learner recommends."""

    plan: Plan
    notes: tuple[str, ...] = ()  # sentences for the report
    details: Mapping[str, Any] = {}  # values for the report's JSON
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
