"""Decisions as people give them: typed on the command line, or in rows of a spreadsheet."""

import re
from itertools import count, islice
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from experiments.files.tables import Table, is_number, read_table
from jaxsim.core.errors import InputError
from jaxsim.problem import Space


def parse_decision(text: str, space: Space) -> NDArray[Any]:
    """A checked decision from "2,3,10", as typed or as the library prints it."""
    try:
        numbers = [float(x) for x in re.split(r"\s*[,;]\s*|\s+", text.strip(" []()"))]
    except ValueError:
        raise InputError(
            f"decision {text!r}: give {space.dimension} numbers with commas between ({space.name})"
        ) from None
    return space.check([numbers])[0]


def read_decisions(path: str | Path, space: Space) -> NDArray[Any]:
    """Checked decisions from a table with one in each row, [decisions, dimension]."""
    table = read_table(path, space.dimension, space.labels)
    names = [f"decision_{x}" if table.named(f"decision_{x}") else x for x in space.labels]
    if all(map(table.named, names)):  # as `to_frame` writes them, among any other columns
        columns = [table.column(name) for name in names]
    elif space.joint and any(map(table.named, names)):
        missing = next(name for name in names if not table.named(name))
        raise InputError(f"{path}: no column is headed {missing}: use {', '.join(names)}")
    else:
        columns = _in_order(table, _columns_of_numbers(table, space))
    decisions = table.numbers(columns)
    if not (allowed := space.contains(decisions)).all():
        first = int(allowed.argmin())
        try:
            space.check(decisions[first])
        except InputError as error:
            raise table.error(table.row_number(first), str(error)) from None
    return space.check(decisions)


def _in_order(table: Table, columns: list[int]) -> list[int]:
    """From left to right, unless the headings number them, as b1, b2 and b3 do."""
    headings = [table.header[i] for i in columns if i < len(table.header)]
    stems = [heading.rstrip("0123456789") for heading in headings]
    if len(set(stems)) > 1 or len(set(headings) - set(stems)) < len(columns):
        return columns
    return sorted(columns, key=lambda i: (len(table.header[i]), table.header[i]))


def _columns_of_numbers(table: Table, space: Space) -> list[int]:
    """All but the labels: columns of text, and a first one without a heading (pandas' index)."""
    first = int(table.header[:1] == [""])
    columns: set[int] = set()
    for row in table.rows():
        numbers = [i for i, cell in enumerate(row.cells) if i >= first and is_number(cell)]
        columns.update(numbers)
        too_many = len(columns) > space.dimension
        if too_many or len(row.cells) - first < space.dimension:
            raise table.error(
                row.number,
                f"found numbers in {len(columns if too_many else numbers)} columns: give "
                f"{space.dimension} ({space.name}), or head those {space.labels[0]} and so on",
            )
    others = (i for i in count(first) if i not in columns)  # reading them finds what is wrong
    return sorted([*columns, *islice(others, space.dimension - len(columns))])
