"""Linear programs that find out, before any simulation, what linear constraints leave."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize, sparse

from jaxsim.core.errors import InputError
from jaxsim.problem.space.linear import LinearRows
from jaxsim.problem.space.part import Part
from jaxsim.problem.space.polytope import Polytope

Floats = NDArray[np.float64]

_INFEASIBLE = 2  # the status of SciPy's `milp`
_FLAT = 1e-7  # of the widths: a direction with less room is an equality
_ANCHORS = 8
_SECONDS = 20  # to decide whether any decision exists


def survey(
    given: LinearRows, parts: Sequence[Part], region: tuple[Floats, Floats], start: Floats | None
) -> Polytope | None:
    """Describe the decisions in `region` that satisfy the rows, or return None if none does."""
    dimension, firsts = len(region[0]), np.cumsum([0, *(part.dimension for part in parts)])
    own = (
        LinearRows.within(part).placed(first, dimension)
        for part, first in zip(parts, firsts, strict=False)
    )
    rows = LinearRows.stack([given, *own])
    program = _Program(rows, parts, region)
    if (known := program.decision(np.zeros(dimension)) if start is None else start) is None:
        return None

    ends = [program.corner(sign * unit) for sign in (1, -1) for unit in np.eye(dimension)]
    reached = [region[i // dimension] if end is None else end for i, end in enumerate(ends)]
    low, high = np.diagonal(np.reshape(reached, (2, dimension, dimension)), axis1=1, axis2=2)
    varies = high - low > _FLAT * np.nan_to_num(np.maximum(abs(low), abs(high)), posinf=0)
    low, high = np.where(varies, low, known), np.where(varies, high, known)
    widths = np.where(varies & np.isfinite(high - low), high - low, 1)
    corners = np.unique([known, *(end for end in ends if end is not None)], axis=0)
    corners, basis = _spanning(program, np.where(varies, corners, known), widths, varies)

    anchors = [known, *corners] if not any(part.discrete for part in parts) else [known]
    if len(anchors) == 1:
        ways = np.random.default_rng(0).normal(size=(_ANCHORS, dimension)) / widths
        anchors += [x for way in ways if (x := program.decision(way)) is not None]
    discrete = np.concatenate([[part.discrete] * part.dimension for part in parts])
    sound = ~rows.misses(np.array(anchors, np.float32).astype(float), discrete).any(1)
    if not sound.any():
        return None
    room = np.ptp(rows.sums(corners), axis=0) > _FLAT * (abs(rows.matrix) @ (widths * varies))
    return Polytope(
        given=given,
        rows=rows,
        conditioned=_conditioned(rows),
        faces=rows.take(room & (rows.low < rows.high)),
        corners=corners,
        basis=basis,
        anchors=np.array(anchors)[sound],
        low=low,
        high=high,
    )


def _spanning(
    program: "_Program", corners: Floats, widths: Floats, varies: NDArray[np.bool_]
) -> tuple[Floats, Floats]:
    """Add corners until no direction normal to their span has room. Return them, and a basis."""
    while True:
        _, sizes, axes = np.linalg.svd((corners - corners[0]) / widths)
        freedom = int((sizes > 10 * _FLAT).sum())
        found = (program.corner(sign * way / widths) for way in axes[freedom:] for sign in (1, -1))
        new = [
            np.where(varies, x, corners[0])
            for x in found
            if x is not None
            and np.linalg.norm(axes[freedom:] @ (varies * (x - corners[0]) / widths)) > 100 * _FLAT
        ]
        if not new:
            return corners, axes[:freedom] * varies
        corners = np.unique([*corners, *new], axis=0)


def _conditioned(rows: LinearRows) -> LinearRows:
    """Rewrite the rows so that setting one multiplier disturbs the others as little as it can."""
    norms = np.linalg.norm(rows.matrix, axis=1)
    rows, norms = rows.take(norms > 0), norms[norms > 0]
    rows = LinearRows(rows.matrix / norms[:, None], rows.low / norms, rows.high / norms)
    equal, others = rows.take(rows.low == rows.high), rows.take(rows.low < rows.high)
    if not len(equal.matrix):
        return rows
    normals, point = linalg.orth(equal.matrix.T).T, np.linalg.lstsq(equal.matrix, equal.low)[0]
    matrix = others.matrix - others.matrix @ normals.T @ normals
    others = LinearRows(matrix, *(end - others.sums(point) for end in others[1:]))
    others = others.take(np.linalg.norm(matrix, axis=1) > _FLAT)
    return LinearRows.stack([LinearRows(normals, normals @ point, normals @ point), others])


class _Program:
    """The constraints as a mixed-integer program. A listed value has a binary variable."""

    def __init__(
        self, rows: LinearRows, parts: Sequence[Part], region: tuple[Floats, Floats]
    ) -> None:
        scales = np.maximum(abs(rows.matrix).max(1), 1e-300)  # the solver's tolerance is absolute
        scales = np.where(rows.matrix.any(1), scales, 1)
        self.rows = LinearRows(rows.matrix / scales[:, None], rows.low / scales, rows.high / scales)
        self.region = region
        self.integer = np.concatenate([[part.integer] * part.dimension for part in parts])
        values = (part.values for part in parts for _ in range(part.dimension))
        self.lists = {i: listed for i, listed in enumerate(values) if listed is not None}

    def corner(self, costs: Floats) -> Floats | None:
        """Return the real point of least cost, or None if there is no least."""
        found = optimize.milp(costs / abs(costs).max(), bounds=self.region, constraints=[self.rows])
        return np.clip(found.x, *self.region) if found.success else None

    def decision(self, costs: Floats) -> Floats | None:
        """Return an allowed decision of fairly low cost, or None if none is found."""
        count, extra = len(costs), sum(map(len, self.lists.values()))
        constraints: list[Any] = [(np.pad(self.rows.matrix, ((0, 0), (0, extra))), *self.rows[1:])]
        if self.lists:
            picks = sparse.block_diag([[values] for values in self.lists.values()])
            ones = sparse.block_diag([[np.ones(len(values))] for values in self.lists.values()])
            own = sparse.csr_array(np.eye(count)[[*self.lists]])
            constraints += [
                (sparse.hstack([-own, picks]), 0, 0),
                (sparse.hstack([0 * own, ones]), 1, 1),
            ]
        # A limit on nodes keeps the anchors the same on every machine.
        limit = {"node_limit": 50, "mip_rel_gap": 0.1} if costs.any() else {"time_limit": _SECONDS}
        found = optimize.milp(
            np.pad(costs, (0, extra)),
            integrality=np.pad(self.integer, (0, extra), constant_values=True),
            bounds=[np.pad(x, (0, extra), constant_values=i) for i, x in enumerate(self.region)],
            constraints=constraints,
            options=limit,
        )
        if found.x is None:
            if costs.any() or found.status == _INFEASIBLE:
                return None
            raise InputError(
                f"no decision that satisfies the linear constraints was found in {_SECONDS} s: "
                "narrow the bounds, or loosen an equality into at_least and at_most"
            )
        point = np.clip(
            np.where(self.integer, found.x[:count].round(), found.x[:count]), *self.region
        )
        for i, values in self.lists.items():
            point[i] = values[abs(values - point[i]).argmin()]
        return point
