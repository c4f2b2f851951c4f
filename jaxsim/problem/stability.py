"""Decisions of a space that cannot be used, such as those with no steady state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsim.core.errors import InputError
from jaxsim.problem.space.part import show


def _none(decision: NDArray[Any]) -> None:
    return None


@dataclass(frozen=True)
class Stability:
    """A model's knowledge of its unstable decisions, which reports refuse and searches avoid.

    A policy with an action that is not allowed is treated alike.

    Attributes:
        reason: says why one decision is unstable, or gives None.
        repair: gives a stable decision near an unstable one.
        doubt: says why a decision may be unstable, for when its simulation does not settle.
    """

    reason: Callable[[NDArray[Any]], str | None] = _none
    repair: Callable[[NDArray[Any]], NDArray[Any]] | None = None
    doubt: Callable[[NDArray[Any]], str | None] = _none

    def check(self, decisions: NDArray[Any]) -> None:
        """Raise an `InputError` if any of decisions [N, D] is unstable."""
        for decision in decisions if self.repair else ():
            if reason := self.reason(decision):
                raise InputError(f"decision [{show(decision)}]: {reason}")

    def repaired(self, decisions: NDArray[Any]) -> NDArray[Any]:
        """Return decisions [..., D] with a stable one in place of each that is not."""
        if self.repair is None or not decisions.size:
            return decisions
        rows = decisions.reshape(-1, decisions.shape[-1])
        stable = [self.repair(row) if self.reason(row) else row for row in rows]
        return np.array(stable, decisions.dtype).reshape(decisions.shape)


ALWAYS_STABLE = Stability()
