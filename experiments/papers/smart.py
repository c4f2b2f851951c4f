"""Mahadevan, Marchalleck, Das and Gosavi (1997): the learning curve, Table 3 and Figure 6."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from experiments.papers.findings import Findings, Panel, Rows, Table, chart
from experiments.papers.lab import Lab, Study
from experiments.papers.verdicts import (
    AGREES,
    Claim,
    Outcome,
    all_of,
    exceeds,
    near,
    scaled,
)
from experiments.scenarios import load_scenario
from jaxsim.problem import Plan, Problem
from learners.control.network import with_network

SMART, AR, COR, AUTO = "`neural-smart`", "age replacement", "COR", "`auto`"
_LEARNERS = {SMART: "neural-smart", AR: "age-replacement", COR: "cor", AUTO: "auto"}
_METRICS = {
    "failures": "failures per 1,000 time units",
    "maintenances": "maintenances per 1,000 time units",
    "idle": "idle time per 1,000 time units",
}

Sensitivity = Mapping[str, Mapping[str, Mapping[float, Any]]]
"""By metric, by learner, and then by the cost of maintenance."""


class _Size(NamedTuple):
    systems: tuple[int, ...]
    epochs: int | None  # None is the learner's default
    auto: int  # replications
    replications: int  # of the fixed policies
    duration: int | None


_FULL = _Size(tuple(range(1, 11)), None, 1000, 256, None)
_QUICK = _Size((1, 10), 2_000_000, 200, 64, 15_000)


def _with_policies(trained: Study, scenario: str) -> Problem:
    """The system with what was learned on it among its rules, to be scored at length."""
    run, problem = trained.run, trained.run.problem(scenario)
    [weights] = run.decisions(run.cell(scenario, "neural-smart"))
    network = Plan(with_network(problem, len(weights)), weights)
    [age] = run.plans(run.cell(scenario, "auto"))

    def neural_smart() -> Plan:
        return network

    def auto() -> Plan:
        return age

    return replace(
        problem, heuristics={**problem.heuristics, "neural-smart": neural_smart, "auto": auto}
    )


def _rise(curve: list[float]) -> float | None:
    """How much of the way from the first stage to the last quarter the middle quarter has gone."""
    eighths = np.array_split(np.array(curve), 8)
    middle, end = np.hstack(eighths[3:5]).mean(), np.hstack(eighths[6:]).mean()
    return float((middle - curve[0]) / (end - curve[0])) if end > curve[0] else None


def _responds(sensitivity: Sensitivity, learner: str) -> dict[str, Outcome]:
    outcomes = {}
    for metric, series in sensitivity.items():
        cheap, *_, dear = series[learner].values()
        outcomes[metric] = (
            exceeds(cheap, dear) if metric == "maintenances" else exceeds(dear, cheap)
        )
    return outcomes


def _is_straight(series: Mapping[float, Any]) -> Outcome:
    if len(series) < 3:
        return None
    costs, means = list(series), np.array([value.mean for value in series.values()])
    line, margin = np.polyval(np.polyfit(costs, means, 1), costs), 0.1 * np.ptp(means)
    points = zip(series.values(), line, strict=True)
    return all_of(*(near(value, float(on), margin / abs(on)) for value, on in points))


def claims(
    systems: Rows, rises: Mapping[str, float | None], sensitivity: Sensitivity
) -> list[Claim]:
    def ends(metric: str, learner: str) -> tuple[Any, Any]:
        cheap, *_, dear = sensitivity[metric][learner].values()
        return cheap, dear

    early = sum(rise is not None and rise >= 0.9 for rise in rises.values())
    half_as_many_again = scaled(ends("failures", AR)[1], 1.5)
    return [
        Claim(
            "The reward rates are those of Table 3.",
            "Needs the paper's parameters and figures, which our copy lacks.",
            {k: near(row[SMART], row["paper"], AGREES) for k, row in systems.items()},
        ),
        *(
            Claim(
                f"SMART beats {rule} on every system.",
                "The paired gain is above 0.",
                {k: exceeds(row[f"gain over {rule}"]) for k, row in systems.items()},
            )
            for rule in (COR, AR)
        ),
        Claim(
            "On most systems, learning converges well before training ends.",
            "On most, the learning curve has made 90% of its rise by halfway.",
            {f"it has on {early} of {len(rises)}": 2 * early > len(rises)},
        ),
        Claim(
            "COR is insensitive to the cost of maintenance.",
            "Each metric at the highest cost is within 10% of that at the lowest.",
            {metric: near(*ends(metric, COR), 0.1) for metric in sensitivity},
        ),
        *(
            Claim(
                f"As maintenance gets dearer, {name} maintains less, fails more and idles more.",
                "Each metric moves that way from the lowest cost to the highest.",
                _responds(sensitivity, learner),
            )
            for name, learner in ((AR, AR), ("SMART", SMART))
        ),
        Claim(
            "Age replacement responds linearly to that cost.",
            "No point is further from a fitted line than 10% of the metric's range.",
            {metric: _is_straight(series[AR]) for metric, series in sensitivity.items()},
        ),
        Claim(
            "SMART responds nonlinearly to it.",
            "Needs several trainings at each cost, to tell a bend from the luck of one.",
            {},
        ),
        Claim(
            "At the highest cost, SMART has almost 50% more failures than age replacement.",
            "Its failures are within 10% of 1.5 times those of age replacement.",
            {"system 10": near(ends("failures", SMART)[1], half_as_many_again, 0.1)},
        ),
    ]


def reproduce(lab: Lab) -> Findings:
    size = _QUICK if lab.quick else _FULL
    names = {str(system): f"five-products-{system}" for system in size.systems}
    models: dict[str, Any] = {name: load_scenario(name) for name in names.values()}
    learners: Rows = {"neural-smart": {"budget": size.epochs}, "auto": {"budget": size.auto}}
    options = {"duration": size.duration, "memory": lab.memory}
    trained = lab.study("training", models, learners, replications=2, **options)
    fixed = lab.study(
        "fixed-policies",
        {name: _with_policies(trained, name) for name in models},
        list(_LEARNERS.values()),
        replications=size.replications,
        **options,
    )

    systems = {
        label: {
            "maintenance cost": models[name].maintenance_cost,
            "paper": None,
            **{column: fixed.value(name, learner) for column, learner in _LEARNERS.items()},
            **{f"gain over {rule}": fixed.lead(name, _LEARNERS[rule]) for rule in (COR, AR, AUTO)},
        }
        for label, name in names.items()
    }
    sensitivity = {
        metric: {
            column: {
                model.maintenance_cost: scaled(fixed.metric(name, learner, metric), 1000)
                for name, model in models.items()
            }
            for column, learner in _LEARNERS.items()
        }
        for metric in _METRICS
    }
    details = {label: trained.details(name, "neural-smart")[0] for label, name in names.items()}
    rises = {label: _rise(own["learning_curve"]["mean"]) for label, own in details.items()}
    curve, networks = details["1"]["learning_curve"], details["1"]["runs"]
    millions = np.array(curve["epochs"]) / 1e6
    learning: dict[str, Any] = {
        f"{SMART} while it learns": dict(zip(millions, curve["mean"], strict=True)),
        **{
            label: dict.fromkeys(millions, systems["1"][column])
            for label, column in ((AR, AR), (COR, COR), (f"{SMART}, fixed", SMART))
        },
    }
    duration = size.duration or fixed.run.problem(names["1"]).length.duration  # type: ignore[union-attr]
    return Findings(
        "SMART on a machine with five products",
        "Mahadevan, Marchalleck, Das and Gosavi, “Self-improving factory simulation using "
        "continuous-time average-reward reinforcement learning”, 1997.",
        "Our copy of the paper lacks Tables 1–3, so the ten systems have this project's own "
        "stand-in parameters, and the verdicts are about those. No exact value is known. "
        f"`neural-smart` is run once with its default settings: it trains {networks} "
        f"network{'s' * (networks > 1)} for {millions[-1]:.3g} million epochs each, and keeps the "
        "best. Those defaults go beyond the published rule: many copies of the system feed each "
        "update, the gap between the actions is widened, and the weights are averaged. "
        f"`auto` searches for the best age of maintenance with {size.auto:,} replications. "
        f"All policies are then fixed, and meet the same {size.replications} replications of "
        f"{duration:,.0f} time units. The intervals cover that simulation, and not the luck of "
        "the training.",
        claims(systems, rises, sensitivity),
        [Table("Table 3", "Reward per unit time. Gains are paired.", "system", systems)],
        [
            chart(
                "smart-figure-5",
                "Figure 5: the learning curve of system 1, from the copies that act greedily, as "
                "the mean of the networks trained. The level lines are fixed policies.",
                [Panel("decision epochs of one network (millions)", "reward rate", learning)],
            ),
            chart(
                "smart-figure-6",
                "Figure 6: sensitivity to the cost of maintenance.",
                [Panel("cost of one maintenance", y, sensitivity[k]) for k, y in _METRICS.items()],
            ),
        ],
    )
