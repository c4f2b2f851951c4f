"""Tables as spreadsheets save them and people type them. What is ambiguous is never guessed."""

import csv
import io
import math
import re
import reprlib
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from experiments.files.text import read_text
from jaxsim.core.errors import InputError, unknown

MAX_MEGABYTES = 100
_TOP = 200  # the rows from which the layout is worked out
_ONE_COLUMN = "\0"  # a delimiter that no text holds

_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group}'’ ]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_PLAIN = {
    ".": str.maketrans("", "", ",'’ "),
    ",": str.maketrans(",", ".", ".'’ "),
}
_MISSING = re.compile(r"nan?|n/a|null|none|inf|#\S+[!?]|#n/a", re.IGNORECASE)
_SUMMARY = re.compile(r"(?:(?:grand |sub)?totals?|sum|average|mean):?", re.IGNORECASE)
_FLAGS = {
    **dict.fromkeys(("1", "1.0", "1,0", "1.00", "1,00", "yes", "y", "true", "t"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "0.00", "0,00", "no", "n", "false", "f"), False),
}


class Row(NamedTuple):
    number: int  # as a spreadsheet counts: from 1, with titles and empty rows
    cells: list[str]  # trimmed, and without empty ones at the end

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """Rows are split as they are asked for, so that a large file is never held cell by cell."""

    path: str
    text: str
    delimiter: str
    header: list[str]  # empty if there is none
    start: int  # the number of the first row of data

    def rows(self) -> Iterator[Row]:
        """The rows of data. A header that comes again, as in joined files, is passed over."""
        for row in _split(self.path, self.text, self.delimiter):
            if row.number < self.start or row.cells == self.header:
                continue
            if self.header and len(row.cells) > len(self.header):
                raise self.error(
                    row.number,
                    f"has {len(row.cells)} cells and the header {len(self.header)}: name every "
                    "column, and put quotes round a cell that holds the separator",
                )
            if _SUMMARY.fullmatch(label := next(filter(None, row.cells))):
                raise self.error(row.number, f"{label!r} marks a summary, not data: delete the row")
            yield row

    def error(self, row: int, problem: str, column: int | None = None) -> InputError:
        place = f"{self.path}, row {row}"
        if column is not None:
            name = Row(0, self.header).cell(column)
            place += f", column {reprlib.repr(name) if name else column + 1}"
        return InputError(f"{place}: {problem}")

    def named(self, name: str) -> list[int]:
        """The columns with this heading, in any letter case and with spaces for underscores."""
        return [i for i, heading in enumerate(self.header) if _fold(heading) == _fold(name)]

    def column(self, name: str) -> int:
        """The column with this heading, or else with this number, counted from 1."""
        found = self.named(name)
        if len(found) > 1:
            raise InputError(
                f"{self.path}: columns {found[0] + 1} and {found[1] + 1} are both called "
                f"{name!r}: give the number of the one that you mean"
            )
        if found or _is_position(name):
            return found[0] if found else int(name) - 1
        if not self.header:
            raise InputError(
                f"{self.path} has no header with {name!r}: add one, or give the column's number"
            )
        hint = unknown("column", name, self.header[:50])
        raise InputError(f"{self.path}: {hint} (a column's number, from 1, will also do)")

    def row_number(self, index: int) -> int:
        return next(islice(self.rows(), index, None)).number

    def flags(self, column: int) -> NDArray[np.bool_]:
        def flag(row: Row) -> bool:
            cell = row.cell(column)
            if cell.lower() not in _FLAGS:
                problem = f"{_quoted(cell)} is not 1/0, yes/no or true/false: write one of those"
                raise self.error(row.number, problem, column)
            return _FLAGS[cell.lower()]

        return np.fromiter(map(flag, self.rows()), bool)

    def numbers(self, columns: Sequence[int]) -> NDArray[np.float64]:
        """[rows, columns]. Any number that can be read in only one way fixes the decimal mark."""
        values = {".": array("d"), ",": array("d")}
        seen: dict[str, tuple[int, str, int]] = {}  # the first cell of each kind, with its place
        for row in self.rows():
            for column in columns:
                cell = row.cell(column)
                point, comma = _read(cell, "."), _read(cell, ",")
                if point is None and comma is None:
                    problem = f"{_quoted(cell)} is not a number: correct it, or delete the row"
                    raise self.error(row.number, problem, column)
                if point is None or comma is None:
                    kind = "," if point is None else "."
                else:
                    kind = "whole" if point == comma else "either"
                seen.setdefault(kind, (row.number, cell, column))
                values["."].append(point or 0)
                values[","].append(comma or 0)
        return np.array(values[self._decimal_mark(seen)]).reshape(-1, len(columns))

    def _decimal_mark(self, seen: dict[str, tuple[int, str, int]]) -> str:
        if "." in seen and "," in seen:
            (first, earlier, _), (row, cell, column) = sorted((seen["."], seen[","]))
            problem = f"{cell!r} and {earlier!r} (row {first}) differ in their decimal mark"
            raise self.error(row, f"{problem}: use the same one throughout", column)
        if "." in seen or "," in seen or "either" not in seen:
            return "," if "," in seen else "."
        # Only numbers like 1.234 are left. Whole ones among them suggest a mark of thousands.
        row, cell, column = seen["either"]
        mark, other = ".," if "." in cell else ",."
        usual = "," if self.delimiter == ";" else "."
        if mark == usual and (self.delimiter == "," or "whole" not in seen):
            return mark
        raise self.error(
            row,
            f"{cell!r} is ambiguous: to settle it for the whole file, write {cell}0 if it is a "
            f"decimal fraction, or {cell}{other}0 if it is {cell.replace(mark, '')}",
            column,
        )


def read_table(path: str | Path, width: int = 1, names: Sequence[str] = ()) -> Table:
    """Find the separator, the header and the first row of data.

    Args:
        width: the number of columns that the caller needs.
        names: headings that the caller expects, which tell the header from a title.
    """
    path, text = str(path), read_text(path, MAX_MEGABYTES)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        text = text[declared.end() :]
    delimiter = declared[1] if declared else _delimiter(path, text, width)
    top = list(islice(_split(path, text, delimiter), _TOP))
    above = _above_data(top, width, names)
    if above == len(top):
        raise InputError(f"{path} has no rows of numbers: check that it is the right file")
    header = top[above - 1].cells if above else []
    table = Table(path, text, delimiter, header, top[above].number)
    split = [row for row in top[above:] if len(row.cells) > 1]
    if len(header) > 1 or not split:
        return table
    # A file of one column has no separator to tell that its commas are decimal.
    decimal = delimiter == "," and not declared and width == 1
    if any(map(table.named, names)):
        return replace(table, delimiter=_ONE_COLUMN) if decimal else table
    if not (decimal and all(is_number(",".join(row.cells)) for row in split)):
        return replace(table, header=[])  # it was a title
    if header:
        return replace(table, delimiter=_ONE_COLUMN)
    raise table.error(
        split[0].number,
        f"{','.join(split[0].cells)!r} may be one number or two: add a header that names "
        "each column",
    )


def _split(path: str, text: str, delimiter: str, strict: bool = True) -> Iterator[Row]:
    lines = (line.rstrip(" \n") + "\n" for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 0
    try:
        for number, record in enumerate(reader, 1):
            cells = [cell.strip() for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(number, cells)
    except csv.Error as error:
        raise InputError(
            f"{path}, row {number + 1}: {error}; check that each quotation mark is closed at "
            "the end of its cell, and that the file was saved as CSV"
        ) from None


def _delimiter(path: str, text: str, width: int) -> str:
    """The separator that sets a number apart in the most rows. The comma may be a decimal mark
    and the space a mark of thousands, so they yield to any other that does half as well."""

    def rows_split(delimiter: str) -> int:
        rows = islice(_split(path, text[:100_000], delimiter, strict=False), _TOP)
        trailing = delimiter == ";" and ";\n" in text  # one column, beside an empty one
        return sum((trailing or len(cells) > 1) and any(map(is_number, cells)) for _, cells in rows)

    counts = {mark: rows_split(mark) for mark in ("\t;|, " if width > 1 else "\t;|,")}
    return next((mark for mark, n in counts.items() if 2 * n >= max(1, *counts.values())), ",")


def _above_data(top: list[Row], width: int, names: Sequence[str]) -> int:
    """How many of the rows are titles and the header."""
    wanted = {_fold(name) for name in names if not _is_position(name)}
    matches = [(len(wanted & {*map(_fold, cells)}), len(cells)) for _, cells in top]
    if matches and max(matches)[0]:
        return matches.index(max(matches)) + 1
    above = 0
    for index, (_, cells) in enumerate(top, 1):
        numbers = sum(map(is_number, cells))
        if numbers >= width or is_number(next(filter(None, cells))):
            break
        words = any(re.match(r"\W*[^\W\d]", cell) for cell in cells)
        if words and not numbers and not any(map(_MISSING.fullmatch, cells)):
            above = index
    return above


def _read(cell: str, mark: str) -> float | None:
    if not _NUMBER[mark].fullmatch(cell):
        return None
    value = float(cell.translate(_PLAIN[mark]))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _is_position(name: str) -> bool:
    return bool(re.fullmatch(r"[1-9][0-9]{0,5}", name))


def _fold(heading: str) -> str:
    return re.sub(r"[\s_-]+", " ", heading).strip("# ").casefold()


def _quoted(cell: str) -> str:
    return reprlib.repr(cell) if cell else "an empty cell"
