"""Mahadevan, Marchalleck, Das and Gosavi (1997): the learning curve, Table 3 and Figure 6."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from experiments.papers.findings import Findings, Panel, Rows, Table, chart
from experiments.papers.lab import Lab, Study
from experiments.papers.outcomes import Outcome, all_of, exceeds, near, scaled
from experiments.papers.verdicts import Claim, Reading
from experiments.scenarios import load_scenario
from jaxsim.problem import Heuristic, Plan, Problem
from learners.control.network import with_network

SMART, AR, COR = "SMART", "age replacement", "COR"
_LEARNERS = {SMART: "trained-network", AR: "age-replacement", COR: "cor"}
_PUBLISHED = {
    "runs": 1,
    "copies": 1,
    "networks": "separate",
    "optimizer": "sgd",
    "sharpening": 0,
    "anchor": 0,
    "forgetting": False,
    "averaging": False,
}
_CONSTANTS = {"step_size": 0.003, "exploration": 0.005, "hidden": 16}  # the paper's are not known
_STAND_INS = "The systems and the learning constants are stand-ins."
_METRICS = {
    "failures": "failures per 1,000 time units",
    "maintenances": "maintenances per 1,000 time units",
    "idle": "idle time per 1,000 time units",
}

Sensitivity = Mapping[str, Mapping[str, Mapping[float, Any]]]
"""By metric, by learner, and then by the cost of maintenance."""


class _Size(NamedTuple):
    systems: tuple[int, ...]
    epochs: int
    replications: int  # of the fixed policies
    duration: int


_FULL = _Size(tuple(range(1, 11)), 5_000_000, 128, 100_000)
_QUICK = _Size((1, 10), 200_000, 32, 15_000)


def _with_network(trained: Study, scenario: str) -> Problem:
    """The system with the networks learned on it among its rules, to be scored at length."""
    run, problem = trained.run, trained.run.problem(scenario)
    [weights] = run.decisions(run.cell(scenario, "neural-smart"))
    network = Plan(with_network(problem, len(weights)), weights)

    def trained_network() -> Plan:
        return network

    return replace(
        problem, heuristics={**problem.heuristics, _LEARNERS[SMART]: Heuristic(trained_network)}
    )


def _rise(curve: list[float]) -> float | None:
    """How much of the way from the first stage to the last quarter the middle quarter has gone."""
    eighths = np.array_split(np.array(curve), 8)
    middle, end = np.hstack(eighths[3:5]).mean(), np.hstack(eighths[6:]).mean()
    return float((middle - curve[0]) / (end - curve[0])) if end > curve[0] else None


def _responds(sensitivity: Sensitivity, learner: str) -> dict[str, Outcome]:
    outcomes = {}
    for metric, series in sensitivity.items():
        cheap, *_, expensive = series[learner].values()
        outcomes[metric] = (
            exceeds(cheap, expensive) if metric == "maintenances" else exceeds(expensive, cheap)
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
    def claim(words: str, test: str, outcomes: Mapping[str, Outcome]) -> Claim:
        return Claim(words, test, [Reading(outcomes)], _STAND_INS)

    early = sum(rise is not None and rise >= 0.9 for rise in rises.values())
    failures = {learner: [*own.values()][-1] for learner, own in sensitivity["failures"].items()}
    return [
        Claim(
            "The reward rates are those of Table 3.",
            "None.",
            [],
            "Our copy of the paper lacks its parameters and its figures.",
        ),
        *(
            claim(
                f"SMART beats {rule} on every system.",
                "The paired gain is above 0.",
                {k: exceeds(row[f"gain over {rule}"]) for k, row in systems.items()},
            )
            for rule in (COR, AR)
        ),
        claim(
            "On most systems, learning converges well before training ends.",
            "On most, the learning curve has made 90% of its rise by halfway.",
            {f"it has on {early} of {len(rises)}": 2 * early > len(rises)},
        ),
        claim(
            "As maintenance gets more expensive, SMART maintains less, fails more and idles more.",
            "Each metric moves that way from the lowest cost to the highest.",
            _responds(sensitivity, SMART),
        ),
        claim(
            "Age replacement responds linearly to that cost.",
            "No point is further from a fitted line than 10% of the metric's range.",
            {metric: _is_straight(series[AR]) for metric, series in sensitivity.items()},
        ),
        Claim(
            "SMART responds nonlinearly to it.",
            "None: it takes several trainings at each cost to tell a bend from the luck of one.",
            [],
            _STAND_INS,
        ),
        claim(
            "At the highest cost, SMART has almost 50% more failures than age replacement.",
            "Its failures are within 10% of 1.5 times those of age replacement.",
            {"10": near(failures[SMART], scaled(failures[AR], 1.5), 0.1)},
        ),
    ]


def reproduce(lab: Lab) -> Findings:
    size = _QUICK if lab.quick else _FULL
    names = {str(system): f"five-products-{system}" for system in size.systems}
    models: dict[str, Any] = {name: load_scenario(name) for name in names.values()}
    # There is one network to select from, and it is scored in the next study.
    trained = lab.study(
        "training",
        {name: replace(model.problem(), budget=1) for name, model in models.items()},
        {"neural-smart": {"budget": size.epochs, **_PUBLISHED, **_CONSTANTS}},
        scored=False,
        replications=2,
        duration=500,
        warmup=0,
        memory=1,
    )
    fixed = lab.study(
        "fixed-policies",
        {name: _with_network(trained, name) for name in models},
        list(_LEARNERS.values()),
        replications=size.replications,
        duration=size.duration,
    )

    systems = {
        label: {
            "maintenance cost": models[name].maintenance_cost,
            **{column: fixed.value(name, learner) for column, learner in _LEARNERS.items()},
            **{f"gain over {rule}": fixed.lead(name, _LEARNERS[rule]) for rule in (COR, AR)},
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
    curve = details["1"]["learning_curve"]
    millions = np.array(curve["epochs"]) / 1e6
    learning: dict[str, Any] = {
        f"{SMART} while it learns": dict(zip(millions, curve["mean"], strict=True)),
        **{
            label: dict.fromkeys(millions, systems["1"][column])
            for label, column in ((AR, AR), (COR, COR), (f"{SMART}, fixed", SMART))
        },
    }
    return Findings(
        "SMART on a machine with five products",
        "Mahadevan, Marchalleck, Das and Gosavi, “Self-improving factory simulation using "
        "continuous-time average-reward reinforcement learning”, 1997.",
        "Our copy of the paper lacks Tables 1–3, so the ten systems have this project's own "
        "stand-in parameters, and no claim can be checked. The outcomes say only how the "
        "stand-ins behave. *SMART* is `neural-smart` with the published rule: one copy of the "
        "system, one network for each action, plain gradient steps, and no sharpening, anchor, "
        f"forgetting or averaging. Its constants are ours: {_CONSTANTS['hidden']} hidden units, a "
        f"step size of {_CONSTANTS['step_size']:g} and an exploration rate of "
        f"{_CONSTANTS['exploration']:g}, both falling tenfold. Its thermometer inputs fill "
        f"gradually, where the paper's switch on. Budget: one training of {size.epochs:,} epochs "
        f"on each system. All policies are then fixed, and meet the same {size.replications} "
        f"replications of {size.duration:,} time units. The confidence intervals cover that "
        "simulation, and not the luck of the training.\n\n"
        "Two of the paper's remarks are not tested, since they follow from the rules' formulas: "
        "COR ignores the cost of maintenance, and age replacement maintains later as it rises.",
        claims(systems, rises, sensitivity),
        [Table("Table 3", "Reward per unit time. Gains are paired.", "system", systems)],
        [
            chart(
                "smart-figure-5",
                "Figure 5: the learning curve of system 1, exploration included. The level lines "
                "are fixed policies.",
                [Panel("decision epochs (millions)", "reward rate", learning)],
            ),
            chart(
                "smart-figure-6",
                "Figure 6: sensitivity to the cost of maintenance.",
                [Panel("cost of one maintenance", y, sensitivity[k]) for k, y in _METRICS.items()],
            ),
        ],
    )
