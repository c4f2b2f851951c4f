"""Finds rows of totals and averages by their arithmetic, so that their language does not matter.

A row that has the arithmetic and also the look of a summary is left out, with a note. One that has
only the arithmetic, or only the look, could be data, and is refused.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from experiments.files.cells import as_numbers, as_seconds, is_value, only_mark, quoted
from experiments.files.table import Table

_WORDS = (
    r"(?:grand |sub-?|sous-)?tota(?:l[aeit]?|ls|al|ux)|sums?|(?:zwischen|gesamt)?summ[ae]|somm[ae]"
    r"|som[a]?|suma|gesamt(?:ergebnis)?|insgesamt|razem|celkem|toplam|итого|всего|Σ|average|avg|mean"
    r"|mittelwert|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde|среднее"
)
_CARRIED = re.compile(r"(?:carried|brought) (?:forward|over)|übertrag|\b[cb]/f\b", re.IGNORECASE)
_TOTAL = re.compile(
    rf"\b(?:{_WORDS})\b|{_CARRIED.pattern}|合[計计]|[總总小][計计]|平均|합계|평균", re.IGNORECASE
)
_STATISTIC = re.compile(
    r"(?:min|max)(?:imum)?|median|count|anzahl|st(?:andard|d)?\.? ?dev\w*|sd|std|mt[tb][rf]",
    re.IGNORECASE,
)
_FOOT = 8  # rows at the end, among which averages are looked for
_SAMPLE = 1000  # rows that show which columns are always filled
_CHANCE = 0.002  # that a row of data equals the mean, below which that is no coincidence


class _Column:
    """The values of one column, leniently read. A cell that holds none counts as 0."""

    def __init__(self, cells: list[str], mark: str, values: NDArray[np.float64]) -> None:
        self.cells, self.mark, self.filled = cells, mark, ~np.isnan(values)
        self._read, self.values = values, np.nan_to_num(values)
        self._sums = np.append(0, self.values.cumsum())
        self._terms = np.append(0, (self.values != 0).cumsum())

    @classmethod
    def of(cls, cells: list[str], mark: str) -> "_Column":
        values = as_numbers(cells, mark)
        for row in np.flatnonzero(np.isnan(values)).tolist():
            values[row] = as_seconds(cells[row])
        return cls(cells, mark, values)

    def at(self, rows: slice) -> "_Column":
        return _Column(self.cells[rows], self.mark, self._read[rows])

    def chain(self, fewest: int) -> list[int]:
        """Return totals of groups that cover the rows, if that is beyond coincidence."""
        ends = [-1]
        while (found := self.next_total(ends[-1] + 1, ends[-1] + 1, fewest)) is not None:
            ends.append(found)
        sums = [end for before, end in itertools.pairwise(ends) if end > before + 2]
        unit = 2 * min(map(self.rounding, range(min(_SAMPLE, len(self.cells)))), default=1)
        surprise = np.log(abs(self.values[sums]) / unit + 1).sum() if len(sums) > 1 else 0
        return ends[1:] if ends[-1] == len(self.cells) - 1 and surprise > -np.log(_CHANCE) else []

    def rounding(self, row: int) -> float:
        """Return half a unit in the last place of a cell."""
        digits = re.search(rf"[{self.mark}](\d+)$", self.cells[row])
        return 0.5 * 10.0 ** -len(digits[1] if digits else "") + 1e-9 * abs(self.values[row])

    def equals(self, row: int, total: float, terms: float) -> bool:
        """Rounded terms need not add up to their rounded total, but integers do."""
        slack = self.rounding(row)
        slack *= 1 + 2 * math.sqrt(terms) * (slack < 0.4)
        return bool(total) and abs(self.values[row] - total) <= min(slack, 0.01 * abs(total))

    def next_total(self, first: int, row: int, fewest: int) -> int | None:
        """Return the first row from `row` on that is the sum of those from `first` to it."""
        while row < len(self.values):
            stop = min(len(self.values), row + max(64, row - first))
            sums = self._sums[row:stop] - self._sums[first]
            terms = self._terms[row:stop] - self._terms[first]
            near = (abs(self.values[row:stop] - sums) <= 0.01 * abs(sums)) & (terms >= fewest)
            for offset in np.flatnonzero(near).tolist():
                if self.equals(row + offset, sums[offset], terms[offset]):
                    return row + offset
            row = stop
        return None


class _Finder:
    def __init__(self, table: Table, columns: Sequence[int], designed: bool) -> None:
        self.table, self.data, self.designed = table, np.ones(len(table), bool), designed
        self.above = False  # whether totals stand above their groups
        every = list(map(table.cells, columns))
        mark = table.decimal or _likely_mark(every, table.separator)
        self.columns = [_Column.of(cells, mark) for cells in every]

    @cached_property
    def _kinds(self) -> NDArray[np.int64]:
        """For each column, how many of the first rows have it empty, with text, with a value."""
        rows = list(map(self.table.row, range(min(_SAMPLE, len(self.table)))))
        counts = np.zeros((max(map(len, rows)), 3), np.int64)
        for row in rows:
            counts[range(len(counts)), self._kinds_in(row, len(counts))] += 1
        return counts

    @staticmethod
    def _kinds_in(row: list[str], width: int) -> list[int]:
        return [bool(cell) + is_value(cell) for cell in (row + [""] * width)[:width]]

    def label(self, row: int) -> str:
        cells = self.table.row(row)
        words = (cell for cell in cells if cell and not is_value(cell))
        return next(filter(_TOTAL.search, cells), next(words, ""))

    def stands_out(self, row: int) -> bool:
        """A summary has a word for one, or a gap or text where nearly all rows have neither."""
        if _TOTAL.search(self.label(row)):
            return True
        counts, own = self._kinds, self._kinds_in(self.table.row(row), len(self._kinds))
        usual = counts.argmax(1)
        return bool(((own < usual) & (counts.max(1) >= 0.7 * counts.sum(1))).any())

    def groups(self, column: _Column) -> bool:
        """Mark a total below each group, or above each as in a pivot table, whatever its look."""
        rows = np.arange(len(self.data))
        orders = slice(None), slice(-1), slice(None, None, -1), slice(-2, None, -1)
        for order, fewest in itertools.product(() if self.designed else orders, (2, 1)):
            if chain := column.at(order).chain(fewest):
                self.data[rows[order][chain]] = False
                self.above = order.step == -1
                return True
        return False

    def subtotals(self, column: _Column) -> None:
        """Mark each total of the rows since the last, if it has a word for one or no label."""
        first = row = 0
        while (found := column.next_total(first, row, 1)) is not None:
            row, label = found + 1, self.label(found)
            bare = not label and found > first + 1 and not self.table.row(found)[0]
            if _TOTAL.search(label) or bare:
                brought_forward = column.values[row : row + 1].tolist() == [column.values[found]]
                first = row = row + (brought_forward and bool(_CARRIED.search(label)))
                self.data[found:row] = False

    def _agreements(self, row: int, others: NDArray[np.bool_]) -> Iterator[str]:
        """Yield what each value of a row is of the other rows: "sum", "mean", or else ""."""
        for column in (column for column in self.columns if column.filled[row]):
            values, slack = column.values[others & column.filled], column.rounding(row)
            if len(values) > 1 and column.equals(row, values.sum(), len(values)):
                yield "sum" if np.count_nonzero(values) > 1 else ""
            elif len(values) > 1 and abs(column.values[row] - values.mean()) <= slack:
                spread = np.subtract(*np.percentile(values, [75, 25]))
                yield "mean" if slack < _CHANCE * spread else "near the mean"
            else:
                yield ""

    def _is_named(self, row: int) -> bool:
        label = self.label(row).rstrip(": ")
        return bool(_TOTAL.fullmatch(label) or _STATISTIC.fullmatch(label))

    def _is_unique(self, row: int) -> bool:
        """A label that other rows have too is a name or a category, as Max and Total may be."""
        label, rows = self.label(row), np.flatnonzero(self.data)[:_SAMPLE]
        return not any(label in self.table.row(other) for other in rows if other != row)

    def ends(self) -> None:
        """Mark the summaries in the first row and the last ones, or refuse what may be one."""
        rows = np.arange(len(self.data))
        for row in rows[-_FOOT:]:  # a block of them begins with a total or a mean
            rest = rows[row:][self.data[row:]]
            if self.data[row] and self._sums_up(row, self.data & (rows < row)):
                if not any(map(self._is_plain, rest[1:])):
                    self.data[rest] = False
                elif _TOTAL.search(self.label(row)):
                    self.data[row] = False
        if self.data[0] and self._sums_up(0, self.data & (rows > 0)):
            self.data[0] = False
        for row in rows[::-1][:_FOOT]:
            blank = not any(column.cells[row] for column in self.columns)
            label, filled = self.label(row), sum(map(bool, self.table.row(row)))
            footer = blank and (filled == 1 or _TOTAL.search(label))
            total = _TOTAL.fullmatch(label.rstrip(": ")) and self._is_unique(row)
            if self.data[row] and not (footer or total):
                break
            self.data[row] = False
        for row in {0, *np.flatnonzero(self.data)[-1:]}:
            self._refuse_if_doubtful(row, self.data & (rows != row))

    def refuse_a_tail(self) -> None:
        """A few rows below the last summary may be more statistics, such as a target."""
        last = int(np.flatnonzero(~self.data).max(initial=0))
        tail = len(self.data) - 1 - last
        if 0 < tail <= _FOOT and last and not (self.above or _CARRIED.search(self.label(last))):
            raise self.table.error(
                last + 1,
                f"this follows the summary in row {self.table.row_numbers[last]}, so it may be "
                "one too: delete it if so, and otherwise delete that summary",
            )

    def _is_plain(self, row: int) -> bool:
        return not (self.stands_out(row) or self._is_named(row))

    def _sums_up(self, row: int, others: NDArray[np.bool_]) -> bool:
        found = set(self._agreements(row, others))
        labelled = bool(found - {""} and _TOTAL.search(self.label(row)))
        return labelled or bool(found & {"sum", "mean"} and self.stands_out(row))

    def _refuse_if_doubtful(self, row: int, others: NDArray[np.bool_]) -> None:
        if not self.data[row] or others.sum() < 3:
            return
        found = set(self._agreements(row, others))
        if found == {"sum"} or (found == {"mean"} and row and not self.designed):
            reason, remedy = f"it is the {found.pop()} of the other rows", "move it between two"
        elif (_TOTAL.search(self.label(row)) or (row and self._is_named(row))) and self._is_unique(
            row
        ):
            reason, remedy = f"it has the label {quoted(self.label(row))}", "change that"
        else:
            return
        raise self.table.error(
            row, f"this may be a summary, since {reason}: delete it if so, and otherwise {remedy}"
        )

    def labelled(self) -> None:
        """A row within the table that begins with just a word for a summary is one."""
        for row in np.flatnonzero(self.data).tolist():
            first = self.table.lines[row].lstrip("\0").partition("\0")[0]
            if first[:1].isalpha() and _TOTAL.fullmatch(first.rstrip(": ")):
                if any(column.filled[row] for column in self.columns):
                    problem = f"{first!r} marks a summary, but not of the rows above it"
                    raise self.table.error(row, f"{problem}: delete the row, or change its label")
                self.data[row] = False


def _likely_mark(every: list[list[str]], separator: str | None) -> str:
    for cell in (cell for cells in every for cell in cells[:_SAMPLE]):
        if mark := only_mark(cell):
            return mark
    return "," if separator == ";" else "."


def without_summaries(table: Table, columns: Sequence[int], designed: bool = False) -> Table:
    """Return the table without the rows that sum up those columns, and with a note of them.

    Args:
        designed: the numbers were chosen and not observed, so one is often the sum of others.
    """
    finder = _Finder(table, columns, designed)
    for column in finder.columns:
        if not finder.groups(column):
            finder.subtotals(column)
    finder.ends()
    finder.labelled()
    finder.refuse_a_tail()
    if not len(left := np.flatnonzero(~finder.data)):
        return table
    if not finder.data.any():
        raise table.error(0, "there are only summaries here: give the rows that they sum up")
    labels = [f" ({quoted(x)})" if (x := finder.label(row)) else "" for row in left[:5]]
    listed = ", ".join(f"{table.row_numbers[r]}{x}" for r, x in zip(left, labels, strict=False))
    more = f" and {len(left) - 5:,} more" * (len(left) > 5)
    what = (
        "row {} as a summary or a footer" if len(left) == 1 else "rows {} as summaries or footers"
    )
    return table.kept(finder.data, f"Left out {what.format(listed + more)}, and not data.")
