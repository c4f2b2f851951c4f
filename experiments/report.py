"""report.html: one page that holds its own figures, runs no script and asks for nothing."""

import base64
import contextlib
import io
import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from html import escape
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from experiments import plots
from experiments.comparison.results import LEGEND, Comparison, summary_tables
from experiments.plots.decisions import action_table
from experiments.plots.style import SIZE
from jaxsim.core.errors import InputError, SimulationError
from jaxsim.problem import TABLE, Plan
from learners import Recommendation

_SCENARIOS_DRAWN = 24
_SCENARIOS_MAPPED = 4  # a surface is simulated, so it is dearer than the other figures

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 54rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.5rem; font-size: 1.25rem }
table { border-collapse: collapse; display: block; overflow-x: auto;
        font-variant-numeric: tabular-nums }
th, td { padding: .3rem 1.2rem .3rem 0; text-align: left; border-bottom: 1px solid #ddd }
h2 + table td { white-space: nowrap }
figure { margin: 1.5rem 0 } img { max-width: 100% }
figcaption { color: #555; font-size: .9rem } pre { overflow-x: auto; font-size: .8rem }
</style>
"""


def comparison_page(run: Comparison) -> bytes:
    return _page("Comparison of learners", run, _comparison(run))


def optimization_page(run: Comparison, result: Recommendation) -> bytes:
    [cell] = run.manifest["configuration"]["cells"]
    parts = [
        result._repr_html_(),
        _figure("The recommendation so far, re-scored, with its 95% band.", plots.progress, run),
        *_surface(run, cell["scenario"]),
        *_policy("The recommended policy.", Plan(result.problem, result.decision)),
    ]
    return _page(f"{cell['scenario']}, optimised by {cell['learner']}", run, parts)


def _comparison(run: Comparison) -> Iterator[str]:
    finished = run.summary[run.summary["status"] == "finished"]
    yield _paragraph(f"{len(finished)} of {len(run.summary)} cells finished. {LEGEND}")
    yield from map(_paragraph, run.notes)
    if not finished.empty:
        yield _figure("Solvability profile, over all scenarios.", plots.solvability, run)
    cells = run.manifest["configuration"]["cells"]
    for key in dict.fromkeys(key for cell in cells for key in cell["swept"]):
        with contextlib.suppress(InputError):  # scenarios with different objectives
            yield _figure(f"The sweep over {key}, with 95% intervals.", plots.sweep, run, key)

    scenarios = run.summary["scenario"].unique()
    for number, (title, table) in enumerate(summary_tables(run)):
        if number == _SCENARIOS_DRAWN:
            yield _paragraph("The remaining scenarios have tables only.")
        yield f"<h2>{escape(title)}</h2>{_table(table)}"
        scenario = scenarios[number]
        own = finished[finished["scenario"] == scenario]
        if own.empty or number >= _SCENARIOS_DRAWN:
            continue
        caption = "Recommendations so far: the mean of the runs, with a 95% band between runs."
        yield _figure(caption, plots.progress, run, scenario)
        yield _figure("Final gaps, a mark for each run.", plots.final_gaps, run, scenario)
        if number < _SCENARIOS_MAPPED:
            yield from _surface(run, scenario)
            for cell, learner in zip(own["cell"], own["learner"], strict=True):
                with contextlib.suppress(InputError):  # a family that only its learner knows
                    yield from _policy(f"The policy of {learner}, first run.", run.plans(cell)[0])


def _surface(run: Comparison, scenario: str) -> Iterator[str]:
    problem, configuration = run.problem(scenario), run.manifest["configuration"]
    points = run.progress[(run.progress["scenario"] == scenario) & (run.progress["run"] == 0)]
    if problem.space.dimension != 2 or problem.family is TABLE:
        return
    points = points[points["family"] == problem.space.name]  # as the records store it
    if points.empty:
        return
    paths = {
        learner: [json.loads(decision) for decision in own["decision"]]
        for learner, own in points.groupby("learner", sort=False)
    }
    options = {name: configuration[name] for name in ("duration", "warmup", "seed")}
    replications = max(2, configuration["scenarios"][scenario]["replications"] // 16)
    caption = (
        f"The objective from {replications} replications a point (lighter is better), and each "
        "learner's recommendations in its first run. A star marks the last."
    )
    try:
        yield _figure(caption, plots.surface, problem, paths, replications=replications, **options)
    except (InputError, SimulationError) as error:
        yield _paragraph(f"No surface is drawn: {error}")


def _policy(caption: str, plan: Plan) -> Iterator[str]:
    if action_table(plan) is not None:
        yield _figure(caption, plots.policy_map, plan)


def _figure(caption: str, draw: Callable[..., Any], *arguments: Any, **options: Any) -> str:
    """Text stays text in the SVG, so the browser supplies any glyph that Matplotlib lacks."""
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(SIZE[0], SIZE[1] - 0.7))
        draw(*arguments, ax=figure.subplots(), **options)
        figure.savefig(svg, format="svg", bbox_inches="tight", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    words = escape(caption)
    return f'<figure><img alt="{words}" src="{source}"><figcaption>{words}</figcaption></figure>'


def _paragraph(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def _table(table: pd.DataFrame) -> str:
    def row(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    rows = (row("td", cells) for cells in table.itertuples(index=False))
    return f"<table>{row('th', table.columns)}{''.join(rows)}</table>"


def _page(title: str, run: Comparison, parts: Iterable[str]) -> bytes:
    manifest = escape(json.dumps(run.manifest, indent=1, ensure_ascii=False))
    page = [
        f"{_HEAD}<title>{escape(title)}</title>\n<h1>{escape(title)}</h1>",
        *parts,
        f"<details><summary>Configuration and versions</summary><pre>{manifest}</pre></details>",
        "</html>\n",
    ]
    return "\n".join(page).encode(errors="replace")
