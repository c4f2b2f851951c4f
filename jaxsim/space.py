"""The set of allowed decisions. A decision is a vector; arrays of them keep it as the last axis."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from jaxsim.errors import InputError
from jaxsim.pytree import Pytree, static
from jaxsim.stream import uniforms

MAX_ENUMERATED = 2_000_000


class Space(Pytree):
    """A box of whole or real numbers, with optional constraints.

    Build one with `integers`, `reals` or `choices`.
    """

    name: str = static()
    whole: bool = static()
    low: Any  # [dimension]
    high: Any  # [dimension]
    values: Any = None  # [choices], rising: the only values that a coordinate may take
    total: Any = None  # the coordinates sum to at most this
    ordered: bool = static(default=False)  # the coordinates never fall
    movable: tuple[tuple[str, str], ...] = static(
        default=(("lower", "widen the range"), ("upper", "widen the range"))
    )  # the ends that a user chose, as against those that nature sets, and how to move each

    @property
    def dimension(self) -> int:
        return self.low.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.int32 if self.whole else jnp.result_type(float))

    @property
    def discrete(self) -> bool:
        return self.whole or self.values is not None

    @property
    def spacing(self) -> Array:
        """A small move along each coordinate: the next value, or a hundredth of a real range."""
        if self.values is not None:
            return jnp.full(self.dimension, jnp.diff(self.values).max(initial=0), float)
        return jnp.ones(self.dimension) if self.whole else (self.high - self.low) / 100

    def axes(self, points: int = 101) -> list[NDArray[Any]]:
        """The values of each coordinate; `points` evenly spaced ones for a real coordinate."""
        if self.values is not None:
            return [np.asarray(self.values)] * self.dimension
        ends = zip(self.low, self.high, strict=True)
        return [np.arange(a, b + 1) if self.whole else np.linspace(a, b, points) for a, b in ends]

    @property
    def size(self) -> float:
        """The number of decisions, before constraints."""
        if self.values is not None:
            return len(self.values) ** self.dimension
        return math.prod(int(n) + 1 for n in self.high - self.low) if self.whole else math.inf

    def enumerate(self) -> NDArray[Any]:
        """Every allowed decision, [decisions, dimension]."""
        if self.size > MAX_ENUMERATED:
            count = f"about 10^{math.log10(self.size):.0f}" if self.discrete else "infinitely many"
            raise InputError(
                f"there are {count} {self.name}, and at most {MAX_ENUMERATED:,} can be "
                "enumerated: narrow the range, give a list of candidates, or use the auto learner"
            )
        grid = np.zeros((1, 0), self.dtype)
        for axis in self.axes():
            grid = np.column_stack([grid.repeat(len(axis), axis=0), np.tile(axis, len(grid))])
        return grid[self.contains(grid)].astype(self.dtype)

    def _violations(self, decisions: NDArray[Any]) -> dict[str, NDArray[np.bool_]]:
        """Each rule, in words, with the decisions that break it."""
        slack = 0 if self.whole else 1e-6 * np.maximum(abs(self.low), abs(self.high))
        low, high = (show(end[:1] if np.ptp(end) == 0 else end) for end in (self.low, self.high))
        inside = (decisions >= self.low - slack) & (decisions <= self.high + slack)
        rules = {f"must lie between {low} and {high}": ~inside.all(-1)}
        if self.whole:
            rules["must be whole numbers"] = (decisions != np.round(decisions)).any(-1)
        if self.values is not None:
            listed = np.isin(decisions.astype(self.dtype), self.values.astype(self.dtype))
            rules[f"must be among {show(self.values)}"] = ~listed.all(-1)
        if self.total is not None:
            over = decisions.sum(-1) > self.total + np.sum(slack)
            rules[f"must sum to at most {self.total:g}"] = over
        if self.ordered:
            rules["must be in rising order"] = (np.diff(decisions) < 0).any(-1)
        return rules

    def contains(self, decisions: ArrayLike) -> NDArray[np.bool_]:
        return ~np.any(list(self._violations(np.asarray(decisions)).values()), axis=0)

    def check(self, decisions: Any) -> NDArray[Any]:
        """One decision or a list of them as [decisions, dimension], or an `InputError`."""
        try:
            rows = np.atleast_2d(np.asarray(decisions, float))
        except (TypeError, ValueError):
            raise InputError(
                f"give each decision as {self.dimension} numbers ({self.name})"
            ) from None
        if rows.size == 0 and self.dimension > 0:
            raise InputError(f"no decision was given: give at least one list of {self.name}")
        if rows.ndim != 2 or rows.shape[1] != self.dimension:
            raise InputError(
                f"decision [{show(rows[0].ravel())}] has {rows[0].size} values: "
                f"give {self.dimension} ({self.name})"
            )
        with np.errstate(invalid="ignore"):
            violations = self._violations(rows)
        for rule, broken in violations.items():
            if broken.any():
                row = broken.argmax()
                which = f"decision {row + 1}" if len(rows) > 1 else "decision"
                raise InputError(f"{which} [{show(rows[row])}]: {self.name} {rule}")
        return rows.astype(self.dtype)

    def on_bounds(self, decision: NDArray[Any]) -> tuple[tuple[str, ...], dict[str, list[int]]]:
        """A warning for each movable end that `decision` touches, and the coordinates that do."""
        name = self.name.replace("_", " ")
        margin = 0 if self.discrete else 1e-3 * (self.high - self.low)
        at = {"lower": decision <= self.low + margin, "upper": decision >= self.high - margin}
        notes, coordinates = [], {}
        for end, remedy in self.movable:
            places = np.flatnonzero(at[end] & (self.low < self.high))
            if len(places):
                coordinates[end] = places.tolist()
                notes.append(
                    f"Warning: {name} (number {show(places + 1)}) at the {end} bound; "
                    f"a better decision may lie beyond it: {remedy}."
                )
        return tuple(notes), coordinates

    def constrain(self, point: Array) -> Array:
        """The nearest point within the bounds and constraints, not yet rounded."""
        low, high = jnp.asarray(self.low, float), jnp.asarray(self.high, float)
        point = _isotonic(point.astype(float)) if self.ordered else point.astype(float)
        if self.total is None:
            return jnp.clip(point, low, high)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            small, large = bracket
            shift = (small + large) / 2
            over = jnp.clip(point - shift, low, high).sum() > self.total
            return jnp.where(over, shift, small), jnp.where(over, large, shift)

        widest = jnp.max(point - low, initial=0)
        _, shift = jax.lax.fori_loop(0, 40, halve, (jnp.zeros_like(widest), widest))
        return jnp.clip(point - shift, low, high)

    def project(self, point: Array) -> Array:
        """An allowed decision next to `point`."""
        point = self.constrain(point)
        if self.values is not None:
            values = jnp.asarray(self.values)
            return values[jnp.abs(point[:, None] - values.astype(float)[None]).argmin(1)]
        if not self.whole:
            return point
        nearest = jnp.round(point)
        if self.total is not None:  # take back the largest roundings until the sum fits
            rank = jnp.argsort(jnp.argsort(point - nearest)).astype(float)
            nearest -= (rank < nearest.sum() - self.total).astype(float)
        return nearest.astype(jnp.int32)

    def sample(self, key: Array) -> Array:
        """A random allowed decision."""
        low, high = jnp.asarray(self.low, float), jnp.asarray(self.high, float)
        margin = self.spacing / 2 if self.discrete else 0.0
        point = low - margin + (high - low + 2 * margin) * uniforms(key, self.dimension)
        return self.project(jnp.sort(point) if self.ordered else point)


def _isotonic(point: Array) -> Array:
    """The nearest non-decreasing vector, by the max–min formula over means of stretches."""
    index = jnp.arange(len(point))
    first, last = index[:, None], index[None, :]
    within = (first[..., None] <= index[None, None]) & (index[None, None] <= last[..., None])
    means = jnp.mean(point[None, None] * jnp.ones(within.shape), -1, where=within)
    lowest = jax.lax.cummin(jnp.where(first <= last, means, jnp.inf), axis=1, reverse=True)
    return jnp.where(first <= last, lowest, -jnp.inf).max(0)


def show(decision: ArrayLike, most: int = 24) -> str:
    """A decision as a person would type it, cut short after `most` values."""
    values = np.asarray(decision).ravel()
    shown = ", ".join(f"{v:.0f}" if float(v).is_integer() else f"{v:.6g}" for v in values[:most])
    return shown + (f", … ({len(values):,} in all)" if len(values) > most else "")


def _box(
    name: str, whole: bool, low: ArrayLike, high: ArrayLike, total: float | None, ordered: bool
) -> Space:
    lows, highs = np.broadcast_arrays(*(np.atleast_1d(np.asarray(x, float)) for x in (low, high)))
    ends = np.append(lows, highs)
    if lows.ndim != 1 or not (np.isfinite(ends).all() and (lows <= highs).all()):
        raise InputError(f"{name}: give finite bounds with low ≤ high, not {low!r} and {high!r}")
    if whole and ((ends % 1 != 0) | (abs(ends) > 2**24)).any():
        raise InputError(f"{name}: give whole bounds of at most {2**24:,}, or use reals")
    if total is not None and total < lows.sum():
        raise InputError(f"{name} sum to at least {lows.sum():g}: raise the total from {total:g}")
    if ordered and (np.ptp(lows) > 0 or np.ptp(highs) > 0):
        raise InputError(f"{name}: ordered coordinates must share their bounds")
    if total is not None:  # a total that cannot bind might not fit the decisions' dtype
        total = min(total, highs.sum())
        total = float(math.floor(total) if whole else total)
    dtype = np.int32 if whole else float
    lows, highs = lows.astype(dtype), highs.astype(dtype)
    return Space(name=name, whole=whole, low=lows, high=highs, total=total, ordered=ordered)


def integers(
    name: str, low: ArrayLike, high: ArrayLike, *, total: int | None = None, ordered: bool = False
) -> Space:
    """Whole numbers from `low` to `high`, both included. Lists give one bound a coordinate."""
    return _box(name, True, low, high, total, ordered)


def reals(
    name: str, low: ArrayLike, high: ArrayLike, *, total: float | None = None, ordered: bool = False
) -> Space:
    """Real numbers from `low` to `high`. Lists give one bound a coordinate."""
    return _box(name, False, low, high, total, ordered)


def choices(name: str, values: Sequence[float], dimension: int = 1) -> Space:
    """`dimension` coordinates, each of them one of `values`."""
    listed = np.unique(np.asarray(values, float))
    if len(listed) == 0:
        raise InputError(f"{name}: give at least one value to choose from")
    whole = bool((listed % 1 == 0).all())
    box = _box(name, whole, [listed[0]] * dimension, listed[-1], None, False)
    return box.replace(values=listed.astype(box.low.dtype))
