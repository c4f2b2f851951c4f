"""Metrics with a value for each machine, station or class, and the names of single entries."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsim.core.errors import unknown

_ENTRY = re.compile(r"(.+?)\[(.+)\]")


class Entry(NamedTuple):
    """One value of a vector metric, under a name such as "wait[agents]"."""

    name: str
    metric: str
    position: int

    def of(self, metrics: Mapping[str, Any]) -> Any:
        """Return its value. The denominator of a ratio may be common to all entries."""
        vectors = [k for k, m in metrics.items() if any(map(np.ndim, jax.tree.leaves(m)))]
        if self.metric not in vectors:
            raise unknown("metric with several values", self.metric, vectors)
        return jax.tree.map(lambda x: x[self.position] if np.ndim(x) else x, metrics[self.metric])


class Flow(NamedTuple):
    """How jobs pass between the stations of a line or a network.

    Attributes:
        links: each (from, to, share of the jobs), by position.
        sizes: maps a decision to each station's servers and the places before it. Those are
            infinite if unlimited, and NaN where no job waits.
    """

    links: tuple[tuple[int, int, float], ...]
    sizes: Callable[[Any], tuple[Sequence[float], Sequence[float]]]


class Rows(NamedTuple):
    """What the entries of a model's vector metrics stand for.

    Attributes:
        kind: a singular noun, such as "machine".
        names: one for each entry.
        flow: where the entries are stations, with their shares of time among the metrics.
    """

    kind: str = ""
    names: tuple[str, ...] = ()
    flow: Flow | None = None

    @classmethod
    def of(cls, kind: str, given: Iterable[str | None], flow: Flow | None = None) -> "Rows":
        """Return rows with the given names, numbering those without a name from 1."""
        return cls(kind, tuple(name or str(number) for number, name in enumerate(given, 1)), flow)

    def entries(self, metrics: Iterable[str]) -> tuple[Entry, ...]:
        """Return the entries that these metric names refer to, by name or by number from 1."""
        matches = (_ENTRY.fullmatch(name) for name in dict.fromkeys(metrics) if self.names)
        return tuple(Entry(m[0], m[1], self._position(m[2])) for m in matches if m)

    def _position(self, label: str) -> int:
        if label in self.names:
            return self.names.index(label)
        if label.isdecimal() and "0" not in self.names and 1 <= int(label) <= len(self.names):
            return int(label) - 1
        raise unknown(self.kind, label, self.names)
