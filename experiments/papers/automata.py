"""Gosavi, Tezcan and Wichinrojjarun (2005): Table 2, of lines, and Table 4, of flights."""

from typing import Any, NamedTuple

from experiments.papers.findings import Findings, Panel, Published, Rows, Table, by_row, chart
from experiments.papers.lab import Lab, optimum
from experiments.papers.verdicts import AGREES, CLOSE, Claim, all_of, any_of, exceeds, near, within
from experiments.scenarios import load_scenario

# LA and SA.
_TABLE_2 = [
    (8.35, 8.31), (7.88, 7.88), (1.87, 1.88), (10.00, 9.99), (17.76, 17.70),
    (4.82, 4.84), (3.88, 3.87), (15.56, 15.56), (13.81, 13.79), (6.7041, 6.24),
]  # fmt: skip

# LA, SA and EMSR.
_TABLE_4 = [
    (174.982, 171.28, 144.42), (259.141, 258.13, 238.23), (442.240, 442.240, 394.47),
    (182.267, 186.34, 142.13), (315.590, 321.98, 251.88), (539.873, 531.24, 444.44),
    (261.907, 261.907, 260.74), (367.851, 362.67, 233.64), (545.759, 545.759, 424.46),
    (849.800, 849.800, 731.47), (412.833, 414.34, 357.88), (348.781, 341.234, 289.14),
    (204.559, 204.559, 128.03), (331.575, 331.575, 252.10), (568.654, 568.654, 470.96),
]  # fmt: skip

LA, SA, AUTO, PAPER, BOUND = "`automata`", "`annealing`", "`auto`", "paper: LA", "sell to everyone"
LEAD = "`automata` less `annealing`"
PLAIN = {"EMSR-a": {"learner": "emsr-a"}, "EMSR-b": {"learner": "emsr-b"}}
OVERBOOKED = {f"{name}, overbooked": {**rule, "overbook": True} for name, rule in PLAIN.items()}
_LINE_LENGTH = {"warmup": 2000, "duration": 5000}


class _Effort(NamedTuple):
    systems: tuple[int, ...]
    runs: int
    solutions: int  # that a run of automata or annealing can pay for
    each: int  # replications of a solution
    scoring: int  # replications of a recommendation

    @property
    def budget(self) -> int:
        return self.solutions * self.each

    def __str__(self) -> str:
        return (
            f"{self.runs} run{'s' * (self.runs > 1)} of {self.solutions:,} solutions × {self.each} "
            f"replication{'s' * (self.each > 1)}, re-scored on {self.scoring:,}"
        )


_LINES = tuple(range(1, len(_TABLE_2) + 1))
_FULL = {
    "before_service": _Effort(_LINES, 4, 8192, 1, 32),
    "after_service": _Effort(_LINES, 1, 8192, 1, 16),
    "flights": _Effort(tuple(range(1, len(_TABLE_4) + 1)), 4, 8192, 64, 4096),
}
_QUICK = {
    "before_service": _Effort((1,), 3, 4096, 1, 16),
    "after_service": _Effort((1,), 1, 4096, 1, 8),
    "flights": _Effort((13,), 3, 4096, 16, 1024),
}


def _search(
    lab: Lab, name: str, models: dict[str, Any], effort: _Effort, rules: Rows, **length: int
) -> dict[str, dict[str, Any]]:
    """For each model: the value of each learner and rule, and the paired lead of automata."""
    searches = {k: {"replications": effort.each} for k in ("automata", "annealing")}
    options = {"budget": effort.budget, "replications": effort.scoring, **length}
    study = lab.study(name, models, {**searches, **rules}, runs=effort.runs, **options)
    auto = lab.study(f"{name}-auto", models, "auto", **options)
    return {
        scenario: {
            LA: study.value(scenario, "automata"),
            SA: study.value(scenario, "annealing"),
            AUTO: auto.value(scenario, "auto"),
            LEAD: study.lead(scenario, "annealing"),
            **{rule: study.value(scenario, rule) for rule in rules},
            **{f"gain over {rule}": study.lead(scenario, rule) for rule in rules},
        }
        for scenario in models
    }


def _lines(lab: Lab, blocking: str, effort: _Effort) -> Rows:
    lines: dict[int, Any] = {n: load_scenario(f"line-{n}") for n in effort.systems}
    models = {f"line-{n}": line.replace(blocking=blocking) for n, line in lines.items()}
    found = _search(lab, blocking, models, effort, {}, **_LINE_LENGTH)
    return {
        str(n): {
            **dict(zip((PAPER, "paper: SA"), map(Published, _TABLE_2[n - 1]), strict=True)),
            "optimum": optimum(model),
            **found[name],
        }
        for n, (name, model) in zip(effort.systems, models.items(), strict=True)
    }


def _flights(lab: Lab, effort: _Effort) -> Rows:
    models: dict[str, Any] = {f"airline-{n}": load_scenario(f"airline-{n}") for n in effort.systems}
    found = _search(lab, "flights", models, effort, {**PLAIN, **OVERBOOKED})
    published = (PAPER, "paper: SA", "paper: EMSR")
    return {
        str(n): {
            **dict(zip(published, map(Published, _TABLE_4[n - 1]), strict=True)),
            BOUND: model.arrival_rate * sum(c.share * c.fare for c in model.classes),
            "optimum": optimum(model),
            "optimum with no-shows": optimum(model.replace(cancel_timing="departure")),
            **found[name],
        }
        for n, (name, model) in zip(effort.systems, models.items(), strict=True)
    }


def claims(before: Rows, after: Rows, flights: Rows) -> list[Claim]:
    def best(row: Any) -> Any:
        found = max((row[k] for k in (LA, SA, AUTO)), key=lambda value: value.mean)
        return found if row["optimum"] is None else row["optimum"]

    def comparable(rows: Rows) -> dict[str, Any]:
        return {k: within(row[LEAD], CLOSE * abs(row[SA].mean)) for k, row in rows.items()}

    def beats(rules: Rows) -> dict[str, Any]:
        return {
            k: all_of(*(exceeds(row[f"gain over {rule}"]) for rule in rules))
            for k, row in flights.items()
        }

    return [
        Claim(
            "The lines earn the profits of Table 2.",
            f"Under either blocking rule, the optimum, or else the best learner, is within "
            f"{AGREES:.0%} of the paper's LA.",
            {
                k: any_of(*(near(best(rows[k]), row[PAPER], AGREES) for rows in (before, after)))
                for k, row in before.items()
            },
        ),
        Claim(
            "On lines, automata are comparable to annealing.",
            f"With blocking before service, the paired difference is within {CLOSE:.0%}.",
            comparable(before),
        ),
        Claim(
            "The flights can earn the revenues of Table 4.",
            "The paper's LA is below the revenue of selling to everyone.",
            {k: exceeds(row[BOUND], row[PAPER]) for k, row in flights.items()},
        ),
        Claim(
            "On flights, automata are level with annealing.",
            f"The paired difference is within {CLOSE:.0%}.",
            comparable(flights),
        ),
        Claim("Automata beat EMSR.", "The paired gains over both rules are above 0.", beats(PLAIN)),
        Claim(
            "Automata beat EMSR, if that may overbook (our variant).",
            "The same, with both rules on capacity / (1 − cancellation probability) seats.",
            beats(OVERBOOKED),
        ),
    ]


def _only(rows: Rows, *columns: str) -> Rows:
    return {label: {column: row[column] for column in columns} for label, row in rows.items()}


def reproduce(lab: Lab) -> Findings:
    efforts = _QUICK if lab.quick else _FULL
    before, after = (_lines(lab, k, efforts[k]) for k in ("before_service", "after_service"))
    flights = _flights(lab, efforts["flights"])
    searches = (PAPER, "paper: SA", BOUND, "optimum", "optimum with no-shows", LA, SA, AUTO, LEAD)
    rules = [*PLAIN, *OVERBOOKED]
    against = ("paper: EMSR", *rules, *(f"gain over {rule}" for rule in rules))
    line_panels = [
        Panel(f"line, blocking {when} service", "profit / the paper's LA", shares, level=1)
        for when, rows in (("before", before), ("after", after))
        for shares in [by_row(rows, [LA, SA, AUTO], per=PAPER)]
    ]
    revenues = by_row(flights, [PAPER, LA, "EMSR-b", "EMSR-b, overbooked"], per=BOUND)
    return Findings(
        "Learning automata on lines and flights",
        "Gosavi, Tezcan and Wichinrojjarun, report SOPTL-05-02, 2005.",
        "LA is the report's automata and SA its annealing. Ours have this project's defaults, "
        "since the printed annealing move never lowers a buffer. The report does not say how it "
        "counts the parts in a buffer, so both blocking rules are shown; *before service* is its "
        "wording. It gives no nesting, cancellation time or fee for flights: ours are total "
        "nesting, a uniform time and no fee. Budgets, with blocking before service: "
        f"{efforts['before_service']}. After service: {efforts['after_service']}. A line's "
        f"replication is {_LINE_LENGTH['duration']:,} time units after a warm-up of "
        f"{_LINE_LENGTH['warmup']:,}, where the report has four of 100,000. Flights: "
        f"{efforts['flights']}. `auto` is run once on the same budget, and the interval of a "
        "single run covers only its re-scoring. These budgets are small "
        "for the long lines, so a learner's profit there is only a lower bound on the optimum.",
        claims(before, after, flights),
        [
            Table("Table 2, blocking before service", "Profit per unit time.", "line", before),
            Table("Table 2, blocking after service", "Profit per unit time.", "line", after),
            Table(
                "Table 4, search",
                "Revenue per unit time. No policy earns more than selling to everyone, with no "
                "refund and no limit on seats. The optimum is that of booking limits; *with "
                "no-shows* it is of the same flight if all cancellations come at departure.",
                "flight",
                _only(flights, *searches),
            ),
            Table(
                "Table 4, EMSR",
                "Revenue per unit time, and the paired gain of `automata` over each rule. Total "
                "nesting is hard on EMSR: it keeps seats for a whole horizon's dearer requests, "
                "even after most of those have booked.",
                "flight",
                _only(flights, *against),
            ),
        ],
        [
            chart("automata-table-2", "Table 2 as shares of the published profit.", line_panels),
            chart(
                "automata-table-4",
                "Table 4 as shares of selling to everyone. Nothing above 1 can be earned.",
                [Panel("flight", "revenue / selling to everyone", revenues, level=1)],
            ),
        ],
    )
