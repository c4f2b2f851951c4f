"""Warns of a column that was not named and would change the fit."""

import re
from collections.abc import Iterator

import numpy as np

from experiments.files.cells import as_number, as_seconds, folded
from experiments.files.table import Table
from experiments.fitting import status
from experiments.fitting.log import Floats

_SAMPLE = 5000  # rows
_COUNT = re.compile(
    r"\b(?:counts?|units|items|pieces|pcs|qty|quantity|freq|frequency|weights?|anzahl|menge"
    r"|nombre|cantidad)\b|^(?:n|num|number)(?: of .*| failed| in .*| units)?$|^no\.? of|^failures$"
)
_ENTRY = re.compile(r"entr[yéa]|enter|trunc|eintritt|\bage (?:at|on|when)|(?:start|initial) age")
_UNTIL = re.compile(r"\b(?:until|upper|right|found|to)\b|interval end")
_STATUS = re.compile(r"\b(?:status|state|outcome|zustand|état|estado)\b")
_CHANCE = 1e-3  # that an unrelated column stays below the times
_SURVIVORS = "those units rows of their own, with --count and --censored"
_LOOKS = {
    "survivors": "a count of units that had not failed, and they were left out",
    "count": "a count of units, and each row was read as one unit",
    "entry": "an age at entry, and every unit was read as watched from new",
    "until": "the upper end of an interval, and the times were read as exact",
    "failed": "a status, and every time was read as a failure",
    "censored": "a status, and every time was read as a failure",
}


def warnings_of_unused(table: Table, used: dict[str, int], times: Floats) -> Iterator[str]:
    rows = np.zeros(len(table), bool)
    rows[np.linspace(0, len(table) - 1, min(len(table), _SAMPLE)).astype(int)] = True
    sample = table.kept(rows)
    for column in sorted(set(range(min(sample.widths().max(), 200))) - set(used.values())):
        heading = table.heading(column)
        for option in _likely_options(heading, sample.cells(column), times[rows]):
            taken = (
                {"failed", "censored", "until"} if option in ("failed", "censored") else {option}
            )
            if not taken & used.keys():
                name = repr(heading) if heading else column + 1
                remedy = _SURVIVORS if option == "survivors" else f"--{option} {name}"
                yield (
                    f"Warning: column {name} looks like {_LOOKS[option]}: if it is one, "
                    f"give {remedy}."
                )
                break


def _likely_options(heading: str, cells: list[str], times: Floats) -> Iterator[str]:
    words, different = folded(heading), set(cells)
    meanings, by_state = status.read(different)
    named = _STATUS.search(words) or status.says_failed(heading) is not None
    both = len(meanings) == len(different - {""}) and len(set(meanings.values())) == 2
    repeated = 1 < len(different) <= min(4, len(cells) - 1)
    coded = all(len(cell) <= 1 for cell in different)
    spelt = by_state and any(meaning and len(cell) > 2 for cell, meaning in meanings.items())
    if both or (repeated and (spelt or (named and coded) or words == "status")):
        yield "censored" if status.says_failed(heading) is False and not by_state else "failed"
    readings = np.array([[as_number(c, "."), as_number(c, ","), as_seconds(c)] for c in cells])
    values = readings[:, np.isfinite(readings).sum(0).argmax()]
    filled = np.array(cells) != ""
    if np.isnan(values[filled]).any() or not (values[filled] > 0).any() or (values < 0).any():
        return
    mostly_ones = (values == 1).mean() >= 0.5 and values.max() >= 5 and values.min() >= 1
    serial = len(values) > 2 and (np.diff(values) == 1).all()
    if status.says_failed(heading) is False and (values % 1 == 0).all() and values.max() > 1:
        yield "survivors"
    if (
        (values % 1 == 0).all()
        and (values != 1).any()
        and not serial
        and (_COUNT.search(words) or mostly_ones)
    ):
        yield "count"
    values, times = values[filled & np.isfinite(times)], times[filled & np.isfinite(times)]
    if _ENTRY.search(words) or _stays_below(values, times):
        yield "entry"
    if _UNTIL.search(words) and (values >= times).all():
        yield "until"


def _stays_below(values: Floats, times: Floats) -> bool:
    """Return whether values are below their own rows' times more than chance would have it."""
    if (
        not len(values)
        or (values > times).any()
        or np.ptp(values / np.maximum(times, 1e-300)) < 0.2
    ):
        return False
    shares = 1 - np.searchsorted(np.sort(times), values) / len(times)
    return bool(np.log(shares).sum() < np.log(_CHANCE))
