"""Gosavi, Das and Sarkar (2004): Table 3, and what section 5.1 says of the step size."""

from dataclasses import replace
from typing import Any, NamedTuple

from experiments.papers.findings import Findings, Panel, Published, Rows, Table, by_row, chart
from experiments.papers.lab import Lab, Study
from experiments.papers.verdicts import AGREES, Claim, exceeds, near
from experiments.scenarios import load_scenario
from jaxsim.exact import solve
from jaxsim.statistics import Estimate

# The optimum (systems 1–9) or age replacement (10–14), and MCAT.
_TABLE_3 = [
    (0.034, 0.034), (0.076, 0.075), (0.035, 0.035), (0.028, 0.028), (0.025, 0.025),
    (0.031, 0.030), (0.028, 0.028), (0.057, 0.057), (0.020, 0.020),
    (0.01531, 0.02951), (0.01545, 0.02993), (0.01578, 0.02957), (0.01607, 0.03012),
    (0.01608, 0.03063),
]  # fmt: skip
_SOLVED = 9  # the systems whose optimum the paper knew
_RUNS, _TIME = 30, 1_000_000

PUBLISHED, DEFAULT, RULE, OPTIMUM = "MCAT as published", "`mcat`", "age replacement", "optimum"
SLOW, LONG, USUAL, FAST = "η = 0.01", "η = 0.01, ten times as long", "η = 0.1", "η = 0.3"
_STEP_SIZES = {SLOW: (0.01, 1), LONG: (0.01, 10), USUAL: (0.1, 1), FAST: (0.3, 1)}


class _Size(NamedTuple):
    systems: tuple[int, ...]
    mcat: int | None  # epochs; None is the learner's default
    auto: int  # replications
    duration: int


_FULL = _Size(tuple(range(1, 15)), None, 20_000, 200_000)
_QUICK = _Size((1,), 7_500_000, 1000, 100_000)


def _as_published(system: int, model: Any, epochs: float, step_size: float) -> dict[str, Any]:
    known, _ = _TABLE_3[system - 1]
    worst = -model.repair_cost / model.time_to_failure.mean
    return {
        "learner": "mcat",
        "budget": _RUNS * round(epochs),
        "runs": _RUNS,
        "step_size": step_size,
        "bounds": (worst, known if system <= _SOLVED else 2 * known),
        "simplify": False,
    }


def _mean_run(study: Study, scenario: str, learner: str) -> Estimate:
    return Estimate.of(study.details(scenario, learner)[0]["exact_runs"])


def _system(lab: Lab, size: _Size, system: int) -> tuple[dict[str, Any], Rows]:
    """Its row of Table 3, and for the first system the rows of the step sizes."""
    name, (known, learned) = f"maintenance-{system}", _TABLE_3[system - 1]
    model: Any = load_scenario(name)
    best = solve(model)
    served = model.products[0].demand_rate * best.metrics["service_level"].mean[0]
    epochs = _TIME * (served + best.metrics["failures"].mean[0])  # a part is finished or lost
    steps = _STEP_SIZES if system == 1 else {USUAL: _STEP_SIZES[USUAL]}
    learners = {k: _as_published(system, model, n * epochs, eta) for k, (eta, n) in steps.items()}
    learners |= {"mcat": {"budget": size.mcat}, "auto": {"budget": size.auto}}
    if system > _SOLVED:
        learners["age-replacement"] = {}
    # A search's budget also sizes the selection among trained runs.
    scenario = {name: replace(model.problem(), budget=size.auto) if lab.quick else model}
    options = {"replications": 4 if lab.quick else 32, "duration": size.duration}
    study = lab.study(f"system-{system}", scenario, learners, memory=lab.memory, **options)
    exact = {OPTIMUM: float(best.value.mean[0])}
    row = {
        "paper: optimum": Published(known) if system <= _SOLVED else None,
        **exact,
        "paper: MCAT": Published(learned),
        PUBLISHED: _mean_run(study, name, USUAL),
        DEFAULT: study.exact(name, "mcat"),
        "`auto`": study.exact(name, "auto"),
        f"paper: {RULE}": Published(known) if system > _SOLVED else None,
        RULE: study.value(name, "age-replacement") if system > _SOLVED else None,
    }
    return row, {label: {"MCAT": _mean_run(study, name, label), **exact} for label in steps}


def claims(systems: Rows, steps: Rows) -> list[Claim]:
    solved = {k: row for k, row in systems.items() if row["paper: optimum"] is not None}
    others = {k: row for k, row in systems.items() if k not in solved}
    return [
        Claim(
            "The optima of systems 1–9 are those of Table 3.",
            f"The exact optimum is within {AGREES:.0%} of the paper's.",
            {k: near(row[OPTIMUM], row["paper: optimum"], AGREES) for k, row in solved.items()},
        ),
        Claim(
            "MCAT reaches the optimum on systems 1–9.",
            f"As published, its mean run is within {AGREES:.0%} of the exact optimum.",
            {k: near(row[PUBLISHED], row[OPTIMUM], AGREES) for k, row in solved.items()},
        ),
        Claim(
            "Age replacement earns what Table 3 says on systems 10–14.",
            f"Ours is within {AGREES:.0%} of the paper's.",
            {k: near(row[RULE], row[f"paper: {RULE}"], AGREES) for k, row in others.items()},
        ),
        Claim(
            "MCAT beats age replacement on systems 10–14.",
            "As published, its mean run earns more.",
            {k: exceeds(row[PUBLISHED], row[RULE]) for k, row in others.items()},
        ),
        Claim(
            "A step size above 0.1 gives worse policies.",
            f"{USUAL} earns more than {FAST}.",
            {"system 1": exceeds(steps[USUAL]["MCAT"], steps[FAST]["MCAT"])},
        ),
        Claim(
            "A step size below 0.1 still reaches the optimum, given time.",
            f"{LONG}, is within {AGREES:.0%} of the exact optimum.",
            {"system 1": near(steps[LONG]["MCAT"], steps[LONG][OPTIMUM], AGREES)},
        ),
    ]


def reproduce(lab: Lab) -> Findings:
    size = _QUICK if lab.quick else _FULL
    found = {str(system): _system(lab, size, system) for system in size.systems}
    systems, steps = {label: row for label, (row, _) in found.items()}, found["1"][1]
    shares = by_row(systems, ["paper: MCAT", PUBLISHED, DEFAULT, "`auto`", RULE], per=OPTIMUM)
    return Findings(
        "MCAT on preventive maintenance",
        "Gosavi, Das and Sarkar, IIE Transactions 36, 2004.",
        f"*{PUBLISHED}* is the mean of {_RUNS} runs with η = 0.1, each valued exactly. A run has "
        f"the epochs that the optimal policy meets in {_TIME:,} time units. ψ_min is the cost of "
        "a repair over the mean life, negated. ψ_max is the paper's optimum, or on systems 10–14 "
        "twice its figure for age replacement; the paper asks for a multiple and names none. "
        f"`mcat` has its default settings and {f'{size.mcat:,} epochs' if size.mcat else 'budget'}"
        f", and `auto` has {size.auto:,} replications of {size.duration:,} time units. Each of "
        "these two is run once, and its answer is valued exactly.",
        claims(systems, steps),
        [
            Table("Table 3", "Reward per unit time.", "system", systems),
            Table("Step sizes", f"The mean of {_RUNS} runs on system 1.", "setting", steps),
        ],
        [
            chart(
                "mcat-table-3",
                "Table 3 as shares of the exact optimum.",
                [Panel("system", "reward rate / exact optimum", shares, level=1)],
            )
        ],
    )
