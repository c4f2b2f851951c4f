"""Chang, Fu, Hu and Marcus (2007): Figures 1 and 2."""

from typing import Any

import numpy as np

from experiments.papers.findings import Findings, Panel, Rows, Table, chart
from experiments.papers.lab import Lab, Study, optimum
from experiments.papers.verdicts import Claim, exceeds
from experiments.scenarios import load_scenario
from jaxsim.statistics import Estimate

FULL, SINGLE, AMS, NMS = "SAMW", "SAMW, single sampling", "AMS", "NMS"
CONSTANT = {FULL: "SAMW, β = 2", SINGLE: "SAMW, single sampling, β = 2"}
ERROR, EARLY = "error (%)", "error at a tenth (%)"

_COSTS = {"Figure 1": (0.003, 0.012), "Figure 2": (3, 12)}  # of holding, and of a lost sale
_ITERATIONS = 1015  # 1 + 4 + … + 14², where single sampling ends an epoch
_SAMPLES = [5, 10, 15, 25, 40, 55]  # two trees of the last cost about as much as those iterations
_TREES = 2


def _learners() -> dict[str, dict[str, Any]]:
    samw = {"learner": "samw", "iterations": _ITERATIONS, "rewards": "raw"}
    tree = {"samples": _SAMPLES, "trees": _TREES, "noise": "independent"}
    return {
        FULL: samw,
        SINGLE: {**samw, "variant": "single"},
        CONSTANT[FULL]: {**samw, "beta": 2},
        CONSTANT[SINGLE]: {**samw, "variant": "single", "beta": 2},
        AMS: {"learner": "ams", "exploration": 1, **tree},
        NMS: {"learner": "nms", **tree},
    }


def _curves(study: Study, scenario: str, learner: str) -> tuple[Any, Any]:
    """The periods simulated, and the estimates of the optimum then, [points, runs]."""
    details = study.details(scenario, learner)
    periods = np.array(details[0]["curve"]["periods"]) * details[0].get("trees", 1)
    return periods, np.array([run["curve"]["estimate"] for run in details]).T


def claims(first: Rows, second: Rows) -> list[Claim]:
    """From the tables of Figures 1 and 2."""
    versions = (FULL, SINGLE)
    return [
        Claim(
            "Both versions of SAMW converge.",
            "In Figure 1, the error at the end is below that at a tenth of the periods.",
            {k: exceeds(first[k][EARLY], first[k][ERROR]) for k in versions},
        ),
        Claim(
            "AMS and NMS do better than SAMW with its annealing schedule.",
            "In Figure 1, each ends with a smaller error than either version.",
            {
                f"{tree} against {k}": exceeds(first[k][ERROR], first[tree][ERROR])
                for tree in (AMS, NMS)
                for k in versions
            },
        ),
        Claim(
            "A constant β = 2 improves SAMW.",
            "In Figure 1, it ends with a smaller error than the schedule.",
            {k: exceeds(first[k][ERROR], first[CONSTANT[k]][ERROR]) for k in versions},
        ),
        Claim(
            "SAMW does even better with costs beyond its reward bound.",
            "It ends with a smaller relative error in Figure 2 than in Figure 1.",
            {k: exceeds(first[k][ERROR], second[k][ERROR]) for k in versions},
        ),
    ]


def reproduce(lab: Lab) -> Findings:
    runs, budget = 5 if lab.quick else 25, 1_000_000
    shop: Any = load_scenario("inventory")
    models = {k: shop.replace(holding_cost=h, shortage_cost=p) for k, (h, p) in _COSTS.items()}
    study = lab.study("estimates", models, _learners(), runs=runs, replications=256)
    auto = lab.study("auto", models, "auto", budget=budget, replications=256)

    tables, pictures = [], []
    for name, model in models.items():
        best, rows, series = optimum(model), {}, {}
        assert best is not None
        for learner in _learners():
            periods, estimates = _curves(study, name, learner)
            errors = 100 * abs(estimates / best - 1)
            rows[learner] = {
                "paper": None,
                "periods": int(periods[-1]),
                "estimate": Estimate.of(estimates[-1]),
                "optimum": best,
                ERROR: Estimate.of(errors[-1]),
                EARLY: Estimate.of(errors[abs(periods - periods[-1] / 10).argmin()]),
                "cost of its policy": study.exact(name, learner),
                "`auto`": auto.exact(name, "auto"),
            }
            series[learner] = dict(zip(periods, map(Estimate.of, estimates), strict=True))
        costs = f"holding cost {model.holding_cost:g}, shortage cost {model.shortage_cost:g}"
        tables.append(Table(f"End of {name}", f"Total cost, with {costs}.", "learner", rows))
        panel = Panel("periods simulated", "estimate of the optimal cost", series, level=best)
        caption = f"{name}: {costs}. The grey line is the exact optimum."
        file = f"samw-{name.lower().replace(' ', '-')}"
        pictures.append(chart(file, caption, [panel], xscale="log"))
    return Findings(
        "SAMW on inventory control",
        "Chang, Fu, Hu and Marcus, IEEE Transactions on Automatic Control, 2007, "
        "doi 10.1109/TAC.2006.887917.",
        "The paper gives curves and no numbers, and our copy lacks the curves. Each learner is run "
        f"{runs} times. SAMW has T = {_ITERATIONS:,} iterations on unscaled costs. A run of AMS or "
        f"NMS averages {_TREES} trees with up to {_SAMPLES[-1]} samples a node, and the periods of "
        "both count. They sample independently and value a node by its best action. AMS has the "
        "published exploration bonus. "
        "An error is the mean distance of a run's estimate from the exact optimum. Policies "
        f"are valued exactly; that of `auto` comes from one run of {budget:,} replications.",
        claims(tables[0].rows, tables[1].rows),
        tables,
        pictures,
    )
