"""The findings as a Markdown page."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from experiments.papers.findings import Findings, Published, Table
from experiments.papers.verdicts import Verdict
from jaxsim.statistics import Estimate

FIGURES = "figures/papers"

_LEGEND = (
    "Columns headed *paper* are published figures. ± bounds a 95% interval, any other number is "
    "exact, and a dash means that none is known. Each claim has a test, which is put to each "
    "case: *yes* or *no* if the whole interval is on one side, and otherwise *undecided*. A claim "
    "**holds** if every case says yes, **does not hold** if any says no, and otherwise **cannot "
    "be checked** by this run. The tests and their margins are this project's own, and the "
    "intervals are not widened for the number of cases."
)


def markdown(
    papers: Mapping[str, Findings], notes: Mapping[str, Sequence[str]], origin: str
) -> str:
    counts = (
        [f"`{name}`", found.title, *(str(tally[verdict]) for verdict in Verdict)]
        for name, found in papers.items()
        for tally in [Counter(claim.verdict for claim in found.claims)]
    )
    parts = [
        "# The papers, reproduced",
        origin,
        _grid(["name", "paper", *Verdict], counts),
        _LEGEND,
    ]
    for name, found in papers.items():
        parts += _section(found, notes[name])
    return "\n\n".join(parts) + "\n"


def _section(found: Findings, notes: Sequence[str]) -> Iterator[str]:
    yield from (f"## {found.title}", found.source, found.method)
    claims = ([c.words, f"**{c.verdict}**", c.test, c.evidence] for c in found.claims)
    yield _grid(["claim", "verdict", "test", "cases"], claims)
    for table in found.tables:
        yield from (f"### {table.title}", table.caption, _numbers(table))
    yield "### Figures"
    for picture in found.pictures:
        yield f"![{picture.name}]({FIGURES}/{picture.name}.png)\n\n{picture.caption}"
    if notes:
        yield from ("### Warnings", "\n".join(f"- {note}" for note in notes))


def _numbers(table: Table) -> str:
    rows = (
        [label, *(_number(row.get(column)) for column in table.columns)]
        for label, row in table.rows.items()
    )
    return _grid([table.heading, *table.columns], rows, align="--:")


def _number(number: Any) -> str:
    if number is None:
        return "–"
    if isinstance(number, int):
        return f"{number:,}"
    if isinstance(number, Estimate):
        return str(number).replace(" ", "\N{NO-BREAK SPACE}")
    return f"{number:g}" if isinstance(number, Published) else f"{number:.5g}"


def _grid(header: Sequence[str], rows: Iterable[Sequence[str]], align: str = "---") -> str:
    rule = ["---", *[align] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
