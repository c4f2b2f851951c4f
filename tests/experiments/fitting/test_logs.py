"""Logs as people save them: each gives the same fit, or a message that names the cause."""

import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from experiments import fit
from jaxsim import InputError

HOURS = "unit,hours\nA,2\nB,3.5\nC,1.5\nD,4\nE,2.5\nF,6\n"
BEGUN = pd.to_datetime(["2025-03-02 23:50:00", "2025-03-11 06:00:30", "2025-03-25 12:00:00"])
SECONDS = [1269, 93_784, 45]
ENDED = BEGUN + pd.to_timedelta(SECONDS, "s")


@pytest.fixture
def fitted(tmp_path):
    def run(text, **options):
        (tmp_path / "log.csv").write_text(text, "utf-8")
        return fit(tmp_path / "log.csv", dist="exponential", **options)

    return run


@pytest.mark.parametrize(
    "text",
    [
        HOURS + "Total hours,19.5\n",
        HOURS + ",19.5\n",
        HOURS + "Press A Total,19.5\n",
        HOURS + "合計,19.5\n",
        HOURS + "Summe,19.5\nMittelwert,3.25\nMax,6\n",
        HOURS + "Average,3.3\n",
        HOURS + "Total,25\n",
        HOURS + "Printed by the night shift\n",
        HOURS.replace("D,", "Line 1 total,7\nD,") + "Line 2 total,12.5\nGrand total,19.5\n",
        HOURS.replace("D,", "Välisumma 1,7\nD,") + "Välisumma 2,12.5\n",
        HOURS.replace("hours\n", "hours\n,19.5\n"),
        HOURS.replace("A,", "North,7\nA,").replace("D,", "South,12.5\nD,") + "Grand Total,19.5\n",
        HOURS.replace("B,", ",2\nB,").replace("D,", ",5\nD,") + ",12.5\n",
        HOURS.replace("D,", "Carried forward,7\nBrought forward,7\nD,"),
    ],
)
def test_a_summary_is_left_out_with_a_note(fitted, text):
    fits = fitted(text, time="hours")
    assert fits.best.mean == 3.25
    assert fits.notes[0].startswith("Left out row")


@pytest.mark.parametrize(
    "text",
    [
        HOURS + "Yhteensä,19.5\n",
        "hours\n2\n3.5\n4\n9.5\n",
        HOURS + "Total failure,9\n",
        HOURS + "Max,5\n",
    ],
)
def test_what_could_be_data_or_a_summary_is_refused(fitted, text):
    with pytest.raises(InputError, match="this may be a summary"):
        fitted(text, time="hours")


def test_a_last_row_without_its_time_is_no_footer(fitted):
    with pytest.raises(InputError, match="row 4, column 'hours': an empty cell"):
        fitted("unit,hours,state\nA,4,F\nB,9,F\nC,,S\n", time="hours", failed="state")


def test_a_row_after_the_total_is_refused(fitted):
    with pytest.raises(InputError, match="row 9: this follows the summary in row 8"):
        fitted(HOURS + "Total,19.5\nTarget,3\n", time="hours")


def test_data_that_only_resemble_summaries_are_kept(fitted):
    text = "fitter,cause,hours\nMax,total loss,1\nAda,leak,2\nAda,total loss,7\nMax,leak,3\n"
    assert fitted(text, time="hours").times.tolist() == [1, 2, 7, 3]
    assert fitted(HOURS.replace("1.5", "5.5"), time="hours").log.failures == 6
    text = "job,hours,note\nA,30,x\nB,15,x\nC,45,\nD,20,x\nE,60,x\n"
    assert fitted(text, time="hours").log.failures == 5


@pytest.mark.parametrize(
    ("option", "codes"),
    [
        ("failed", "F S F"),
        ("failed", "f c F"),
        ("failed", "T F T"),
        ("failed", "Failed Suspended Failed"),
        ("censored", "F T F"),
        ("censored", "F S F"),
        ("censored", "0 1 0"),
    ],
)
def test_status_codes(fitted, option, codes):
    text = "hours,code\n" + "".join(map("{},{}\n".format, (4, 9, 7), codes.split()))
    assert fitted(text, time="hours", **{option: "code"}).failed.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("heading", "cells", "options", "advice"),
    [
        ("qty", "1 12 3", {}, "--count 'qty'"),
        ("x", "1 1 140", {}, "--count 'x'"),
        ("age at entry", "0 5 2", {}, "--entry 'age at entry'"),
        ("x", "F S F", {}, "--failed 'x'"),
        ("suspended", "0 1 0", {}, "--censored 'suspended'"),
        ("suspended", "0 1 0", {"failed": "suspended"}, "give it as --censored"),
        ("failed", "0 1 0", {"censored": "failed"}, "give it as --failed"),
        ("not failed", "0 1 0", {"censored": "not failed"}, None),
        ("serial number", "311 312 315", {}, None),
        ("reason", "failure upgrade failure", {}, "--failed 'reason'"),
        ("suspensions", "10 8 20", {}, "rows of their own"),
        ("state", "TX OH TX", {}, None),
        ("failure mode", "seal bearing seal", {}, None),
        ("number", "4001 4002 4003", {}, None),
        ("shift", "1 2 3", {}, None),
    ],
)
def test_a_column_that_would_change_the_answer(fitted, heading, cells, options, advice):
    text = f"hours,{heading}\n" + "".join(map("{},{}\n".format, (4, 9, 7), cells.split()))
    notes = fitted(text, time="hours", **options).notes
    warnings = [note for note in notes if note.startswith("Warning")]
    assert [advice in warning for warning in warnings] == [True] * bool(advice)


@pytest.mark.parametrize(
    "cells",
    [
        ("00:21:09", "26:03:04", "0:00:45"),
        ("0 days 00:21:09", "1 days 02:03:04", "0 days 00:00:45"),
        ("21m 9s", "1d 2h 3min 4s", "45 s"),
    ],
)
def test_durations(fitted, cells):
    text = "stop\n" + "\n".join(cells)
    assert fitted(text, time="stop", unit="minutes").times * 60 == pytest.approx(SECONDS)
    with pytest.raises(InputError, match="--unit"):
        fitted(text, time="stop")


def stamped(form, rows=slice(None)):
    pairs = zip(BEGUN[rows].strftime(form), ENDED[rows].strftime(form), strict=True)
    return "from;to\n" + "\n".join(map(";".join, pairs))


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S+01:00",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S",
        "%d/%m/%y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d %b %Y %H:%M:%S",
        "%Y%m%d%H%M%S",
        "%d.%m.%y %H.%M.%S",
        "%a %d %B %Y %H:%M:%S",
    ],
)
def test_timestamps(fitted, form):
    assert fitted(stamped(form), start="from", end="to", unit="s").times.tolist() == SECONDS


def test_plain_numbers_as_start_and_end(fitted):
    options = {"start": "a", "end": "b", "unit": "h"}
    assert fitted("a,b\n1000,1040\n1100,1107\n", **options).times.tolist() == [40, 7]
    assert fitted("a,b\n1700000000,1700007200\n", **options).times.tolist() == [2]
    with pytest.raises(InputError, match="may be a time of day"):
        fitted("a,b\n0850,0910\n", **options)
    with pytest.raises(InputError, match="may be a spreadsheet's date"):
        fitted("a,b\n45719.25,45719.5\n", **options)


def test_dates_that_no_row_settles_are_refused(fitted):
    text, options = (
        stamped("%d/%m/%Y %H:%M:%S", slice(2)),
        {"start": "from", "end": "to", "unit": "s"},
    )
    with pytest.raises(InputError, match="day-first or month-first"):
        fitted(text, **options)
    assert fitted(text, dates="dmy", **options).times.tolist() == SECONDS[:2]


def test_a_fault_of_a_whole_column_is_explained_as_that(fitted):
    with pytest.raises(InputError, match=r"in all 3 rows .* swap --start and --end"):
        fitted(stamped("%Y-%m-%d %H:%M:%S"), start="to", end="from", unit="s")
    with pytest.raises(InputError, match=r"in all 2 rows the cell may be h:mm or m:ss"):
        fitted("stop\n1:30\n2:15\n", time="stop", unit="s")


def test_pandas_durations_and_frames():
    frame = pd.DataFrame({"a": BEGUN, "b": ENDED, "stop": ENDED - BEGUN})
    for fits in (
        fit(frame.stop, unit="s"),
        fit(frame.stop.to_numpy(), unit="s"),
        fit(start=frame.a, end=frame.b, unit="s"),
        fit(frame, time="stop", unit="s"),
        fit(frame, start="a", end="b", unit="s"),
    ):
        assert fits.times.tolist() == SECONDS


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Read me"])
    sheet = book.create_sheet("Stops")
    for row in [["Press 4"], [], [None, "from", "to", "stop", "hours", "failed"]]:
        sheet.append(row)
    for begun, ended, hours in zip(BEGUN, ENDED, (1.234, 8, 2.5), strict=True):
        sheet.append([None, begun, ended, (ended - begun).to_pytimedelta(), hours, hours < 5])
    sheet.append([None, "Total", None, dt.timedelta(seconds=sum(SECONDS)), 11.734])
    book.save(path)
    assert fit(path, start="from", end="to", unit="s").times.tolist() == SECONDS
    assert fit(path, time="stop", unit="s", sheet="stops").times.tolist() == SECONDS
    assert fit(path, time="hours", failed="failed", dist="exponential").best.mean == 11.734 / 2
    with pytest.raises(InputError, match="unknown sheet 'Stop'"):
        fit(path, time="hours", sheet="Stop")
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="choose one with --sheet"):
        fit(path, time="hours")


def test_a_workbook_past_a_limit_is_refused_before_it_is_read(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active["A1"], book.active["XFD1000000"] = "hours", 1
    book.save(path)
    with pytest.raises(InputError, match="1,000,000 rows by 16,384 columns"):
        fit(path, time="hours")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings2.xml", np.zeros(251 * 10**6, np.uint8).data)
    with pytest.raises(InputError, match="unpacks to 251 MB"):
        fit(path, time="hours")
