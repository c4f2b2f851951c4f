"""From confidence intervals to outcomes, and from the outcomes of the readings to a verdict."""

import pytest

from experiments.papers.outcomes import all_of, at_least, exceeds, near, scaled
from experiments.papers.verdicts import Claim, Reading, Verdict, listed
from jaxsim import Estimate


def about(mean, half_width):
    return Estimate(mean, mean - half_width, mean + half_width)


@pytest.mark.parametrize(
    ("first", "second", "outcome"),
    [
        (about(10, 3), about(4.9, 4), True),  # the difference has a half width of 5
        (about(10, 3), about(5.1, 4), None),
        (about(10, 3), about(15.1, 4), False),
        (2.0, 2.0, False),
        (None, 2.0, None),
    ],
)
def test_exceeds_needs_the_whole_interval(first, second, outcome):
    assert exceeds(first, second) is outcome


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("mean", "outcome"),
    [(103, True), (97, True), (105, None), (95, None), (107, False), (93, False)],
)
def test_near_needs_the_whole_interval(mean, outcome, sign):
    assert near(scaled(about(mean, 1), sign), sign * 100.0, 0.05) is outcome


def test_at_least_needs_the_whole_interval():
    numbers = [about(12, 1), about(10.5, 1), about(9.5, 1), about(8, 1), 10.0, None]
    assert [at_least(number, 10) for number in numbers] == [True, None, None, False, True, None]


def test_outcomes_combine_in_three_values():
    assert [all_of(True, x) for x in (True, None, False)] == [True, None, False]
    assert all_of(None, False) is False


def claim(readings, obstacle=""):
    """A word for each reading, and in it a letter for each case: yes, no, ? or untried (-)."""
    letters = {"y": True, "n": False, "?": None}
    made = [
        Reading({str(k): letters[x] for k, x in enumerate(word, 1) if x != "-"}, word, number > 0)
        for number, word in enumerate(readings.split())
    ]
    return Claim("It is so.", "A test.", made, obstacle)


@pytest.mark.parametrize(
    ("readings", "verdict", "reason"),
    [
        ("yyy", Verdict.HOLDS, "Every case passes."),
        ("yy yy", Verdict.HOLDS, "under all 2 readings"),
        ("yn yy", Verdict.DEPENDS, "under: yy (tried afterwards)."),
        ("yy nn", Verdict.DEPENDS, "under: yy."),
        ("ynn nyy", Verdict.DEPENDS, "The most, 2 of 3, pass under: nyy"),
        ("y?y", Verdict.INCONCLUSIVE, "Undecided: 2."),
        ("yy y?", Verdict.INCONCLUSIVE, "Undecided: 2."),
        ("yn y?", Verdict.INCONCLUSIVE, "Undecided: 2."),
        ("yn y-", Verdict.INCONCLUSIVE, "No such case"),
        ("", Verdict.INCONCLUSIVE, "No such case"),
        ("y?n", Verdict.FAILS, "fail: 3."),
        ("nnn ynn", Verdict.FAILS, "fail under all 2 readings: 2, 3."),
    ],
)
def test_a_claim_fails_only_where_no_reading_rescues_it(readings, verdict, reason):
    assert claim(readings).verdict == verdict
    assert reason in claim(readings).reason


@pytest.mark.parametrize("readings", ["yy", "nn", "yy nn", "?", ""])
def test_stand_ins_cannot_be_checked_whichever_way_they_come_out(readings):
    unchecked = claim(readings, "Stand-ins.")
    assert (unchecked.verdict, unchecked.reason) == (Verdict.UNCHECKABLE, "Stand-ins.")


def test_the_evidence_shows_each_reading():
    assert claim("yyy ny?").evidence == (
        "[yyy] Yes: all 3. [ny? (tried afterwards)] Yes: 2. No: 1. Undecided: 3."
    )
    assert listed(["1", "2", "3", "5", "6", "8"]) == "1–3, 5, 6, 8"


def test_a_refuted_row_is_judged_apart_from_the_rest_of_its_table():
    parts = claim("ynnn yyyn").row_by_row("line")
    assert [(part.words, part.verdict) for part in parts] == [
        ("It is so (lines 1–3).", Verdict.DEPENDS),
        ("It is so (line 4).", Verdict.FAILS),
    ]
    assert [part.verdict for part in claim("yy").row_by_row("line")] == [Verdict.HOLDS]
