"""Figures of decisions: a policy over its states, and the objective over two coordinates."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

from experiments.comparison.results import objective_label
from experiments.plots import style
from experiments.scoring import Scores
from jaxsim.core.errors import InputError
from jaxsim.problem import TABLE, Model, Plan, Problem, as_problem

_MAX_POINTS = 201


def action_table(plan: Plan) -> NDArray[Any] | None:
    """The action in each cell of the process's table, if the plan can be put that way."""
    control, family = plan.problem.control, plan.problem.family
    if control is None or (shape := control.process.table_shape) is None:
        return None
    if family is TABLE:
        return np.reshape(plan.decision, shape)
    own = family is None and control.tabulate  # it takes only decisions of the model's own family
    return own(plan.decision).reshape(shape) if own else None


def policy_map(plan: Plan, *, ax: Axes | None = None) -> Axes:
    """Plot the action that a policy takes in each state. The table's last axis runs across.

    Args:
        plan: a decision with its problem, such as a recommendation's `plan`.
        ax: where to draw. By default a new figure.

    Returns:
        The Matplotlib axes.

    Examples:
        >>> machine = experiments.load_scenario("maintenance-1").problem()
        >>> ax = plots.policy_map(jaxsim.Plan(machine, np.array([6, 4, 2])))
    """
    table, control = action_table(plan), plan.problem.control
    if table is None or control is None:
        raise InputError(f"{plan.problem.space.name} cannot be put as a table of actions to map")
    names = control.action_names or [f"action {n}" for n in range(control.process.actions)]
    counts = control.table_axes or [f"state index {n + 1}" for n in range(table.ndim)]
    return _draw_table(table, counts, names, style.axes(ax))


def _draw_table(
    table: NDArray[Any], counts: Sequence[str], actions: Sequence[str], ax: Axes
) -> Axes:
    rows = table.reshape(math.prod(table.shape[:-1]), -1)
    palette = ("#E8E8E8", *style.COLOURS)
    few = len(actions) <= len(palette)
    image = ax.imshow(
        rows,
        cmap=ListedColormap(palette[: len(actions)]) if few else "cividis",
        vmin=-0.5,
        vmax=len(actions) - 0.5,
        origin="lower",
        aspect="auto",
        interpolation="none",
    )
    if few:
        style.legend(ax, {name: Patch(color=palette[n]) for n, name in enumerate(actions)})
    else:
        ax.figure.colorbar(image, ax=ax, label="action", ticks=MaxNLocator(integer=True))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ticks = range(0, len(rows), math.ceil(len(rows) / 12)) if table.ndim > 1 else range(0)
    states = [", ".join(map(str, np.unravel_index(tick, table.shape[:-1]))) for tick in ticks]
    ax.set_yticks(ticks, states)
    words = [name.replace("_", " ") for name in counts]
    style.label(ax, words[-1], ", ".join(words[:-1]))
    return ax


def surface(
    model: Model | Problem,
    paths: Mapping[str, ArrayLike] | None = None,
    *,
    points: int = 21,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot contours of the simulated objective over a decision of two coordinates.

    Args:
        model: a model or a problem.
        paths: for each label, the decisions that a search went through, shape [steps, 2].
        points: along each coordinate, at most.
        options: for `jaxsim.evaluate`, such as `replications`, `duration` and `seed`.
        ax: where to draw. By default a new figure.

    Returns:
        The Matplotlib axes.

    Examples:
        >>> line = experiments.load_scenario("flow-line")
        >>> ax = plots.surface(line, points=5, replications=2, duration=20)
    """
    problem = as_problem(model)
    space, name = problem.space, problem.space.name.replace("_", " ")
    if space.dimension != 2 or (space.low == space.high).any():
        raise InputError(f"a surface needs two coordinates that can vary, and {name} are not that")
    if not 2 <= points <= _MAX_POINTS:
        raise InputError(f"points: give 2 to {_MAX_POINTS}, not {points}")
    low, high = space.region
    if visited := [space.check(path) for path in (paths or {}).values()]:  # past an infinite bound
        low, high = np.vstack([low, *visited]).min(0), np.vstack([high, *visited]).max(0)
    x, y = space.axes(points, (low, high))
    grid = np.stack(np.meshgrid(x, y), -1)
    allowed, values = space.contains(grid), np.full(grid.shape[:2], np.nan)
    if min(allowed.any(0).sum(), allowed.any(1).sum()) < 2 or (
        space.linear and len(space.linear.basis) < 2
    ):
        raise InputError(f"the constraints on {name} leave no area to draw")
    scores = Scores.of(problem, grid[allowed], **options)
    values[allowed] = scores.metric(problem.objective.name).mean

    # Levels at quantiles show the shape near the optimum, which even steps would leave flat.
    shares = np.linspace(0, 1, 11) ** 1.7
    levels = np.unique(np.nanquantile(values, shares if problem.objective.sign < 0 else 1 - shares))
    levels = levels if len(levels) > 1 else levels + np.array([-0.5, 0.5])
    ax = style.axes(ax)
    shades = [str(grey) for grey in np.linspace(0.55, 0.98, len(levels) - 1)]
    filled = ax.contourf(x, y, values, levels, colors=shades[:: problem.objective.sign])
    words = objective_label({"objective": problem.objective.name, "unit": problem.objective.unit})
    ax.figure.colorbar(filled, ax=ax, label=style.text(words), format="%.4g")

    handles = {}
    halo = [patheffects.withStroke(linewidth=3, foreground="white")]
    for index, (label, path) in enumerate((paths or {}).items()):
        steps, look = space.check(path), style.line(index) | style.marker(index)
        size = 4 + 3 * min(3, len(paths or {}) - 1 - index)  # so that later paths hide no earlier
        [handles[label]] = ax.plot(*steps.T, ms=size, path_effects=halo, clip_on=False, **look)
        ax.plot(*steps[-1], "*", color=look["color"], ms=2 * size + 6, mec="white", clip_on=False)
    for axis, integer in zip((ax.xaxis, ax.yaxis), space.is_integer, strict=True):
        if integer:
            axis.set_major_locator(MaxNLocator(integer=True))
    title = "Not settled everywhere: give a longer warmup" if scores.drifts else ""
    across, up = space.labels if space.joint else (f"{name}, first", f"{name}, second")
    style.label(ax, across.replace("_", " "), up.replace("_", " "), title)
    style.legend(ax, handles)
    return ax
