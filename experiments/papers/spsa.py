"""“Random-direction optimization algorithms…” (2001): the paths on the contours of Figure 1."""

import json
from typing import Any, NamedTuple

import pandas as pd

from experiments.papers.findings import Findings, Picture, Rows, Table, blank
from experiments.papers.lab import Lab, Study, optimum
from experiments.papers.verdicts import CLOSE, Claim, near
from experiments.plots import surface
from experiments.scenarios import load_scenario

EARLY, PUBLISHED, DEFAULT = "as published, 10 iterations", "as published", "default"
STARTS = ((900, 100), (3500, 6000))
_FEW, _WINDOW, _PLANT = 10, 500, "promotion"
_SETTING = {"step_size": 10, "perturbation": 1000, "pairs": 1, "replications": 1, "average": 0}


class _Size(NamedTuple):
    runs: int
    iterations: int  # of the published setting
    budget: int  # replications of the default, and of `auto`
    duration: int


_FULL, _QUICK = _Size(10, 2000, 2000, 20_000), _Size(3, 200, 400, 5000)


def label(setting: str, start: tuple[int, int]) -> str:
    return f"{setting}, from {start}"


def claims(rows: Rows) -> list[Claim]:
    def is_close(setting: str) -> dict[str, Any]:
        own = {f"from {start}": rows[label(setting, start)] for start in STARTS}
        return {k: near(row["valued exactly"], row["optimum"], CLOSE) for k, row in own.items()}

    return [
        Claim(
            "The iterates converge quickly from either start.",
            f"As published, the profit at the end of our budget is within {CLOSE:.0%} of the "
            "exact optimum.",
            is_close(PUBLISHED),
        ),
        Claim(
            "After a few iterations, the objective is close to its optimum.",
            f"The same, after {_FEW} iterations.",
            is_close(EARLY),
        ),
    ]


def _paths(study: Study, size: _Size, seed: int) -> Picture:
    points = study.run.progress[study.run.progress["run"] == 0]
    paths = {
        name: [json.loads(decision) for decision in points["decision"][points["learner"] == name]]
        for name in (label(setting, start) for setting in (PUBLISHED, DEFAULT) for start in STARTS)
    }
    figure, plant = blank(9), study.run.problem(_PLANT)
    options: dict[str, Any] = {"replications": 8, "duration": size.duration, "seed": seed}
    for ax, setting in zip(figure.subplots(2), (PUBLISHED, DEFAULT), strict=True):
        own = {label(setting, start): paths[label(setting, start)] for start in STARTS}
        surface(plant, own, points=33, ax=ax, **options)
        ax.set(xlabel="promotion level θ₁ (stock)", ylabel="hedging level θ₂ (stock)")
    return Picture(
        "spsa-figure-1",
        "Figure 1: the first run of each setting, on contours of the simulated profit. Marks are "
        "evenly spaced over the budget, and a star is the last. The start (900, 100) breaks "
        "θ₁ ≤ θ₂, so it is projected.",
        figure,
        pd.DataFrame(
            [(name, *point) for name, path in paths.items() for point in path],
            columns=["series", "promotion_level", "hedging_level"],
        ),
    )


def reproduce(lab: Lab) -> Findings:
    size = _QUICK if lab.quick else _FULL
    settings = {
        EARLY: {**_SETTING, "window": _WINDOW, "budget": 2 * _FEW},
        PUBLISHED: {**_SETTING, "window": _WINDOW, "budget": 2 * size.iterations},
        DEFAULT: {"budget": size.budget},
    }
    learners = {
        label(setting, start): {"learner": "spsa", "start": start, **own}
        for setting, own in settings.items()
        for start in STARTS
    }
    options = {
        "replications": 2 if lab.quick else 16,
        "duration": size.duration,
        "memory": lab.memory,
    }
    study = lab.study("paths", _PLANT, learners, runs=size.runs, **options)
    auto = lab.study("auto", _PLANT, "auto", budget=size.budget, **options)
    plant: Any = load_scenario(_PLANT)
    known = {"optimum": optimum(plant), "`auto`": auto.exact(_PLANT, "auto")}
    rows = {
        name: {
            "paper": None,
            "simulated": study.value(_PLANT, name),
            "valued exactly": study.exact(_PLANT, name),
            **known,
        }
        for name in learners
    }
    return Findings(
        "Random directions on hedging and promotion",
        "“Random-direction optimization algorithms with applications to threshold controls”, "
        "Journal of Optimization Theory and Applications 110(1), 2001.",
        "The paper gives a figure and no numbers. It omits the rates at which demand switches, so "
        "those are this project's own, and the verdicts are about them. *As published* is `spsa` "
        f"with ε = 10 and δ = 1000, for {size.iterations:,} iterations; the window of {_WINDOW} "
        f"time units is our choice. The default `spsa` and `auto` have {size.budget:,} "
        f"replications of {size.duration:,} time units. Each setting is run {size.runs} times, "
        "and `auto` once. Exact values come from a stock grid extrapolated to zero spacing.",
        claims(rows),
        [Table("Ends of the paths", "Profit per unit time.", "setting", rows)],
        [_paths(study, size, lab.seed)],
    )
