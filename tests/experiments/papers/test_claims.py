"""Every verdict follows from the numbers: made-up results turn each one either way."""

import pytest

from experiments.papers import automata, mcat, samw, smart, spsa
from experiments.papers.verdicts import Claim, Verdict, all_of, any_of, exceeds, near, scaled
from jaxsim import Estimate

HOLDS, FAILS, UNKNOWN = Verdict


def about(mean, half_width=1e-3):
    return Estimate(mean, mean - half_width, mean + half_width)


def unconfirmed(claims):
    return {n: claim.verdict for n, claim in enumerate(claims) if claim.verdict != HOLDS}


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


def test_outcomes_combine_in_three_values():
    assert [all_of(True, x) for x in (True, None, False)] == [True, None, False]
    assert [any_of(False, x) for x in (True, None, False)] == [True, None, False]
    assert (all_of(None, False), any_of(None, True)) == (False, True)


@pytest.mark.parametrize(
    ("outcomes", "verdict", "evidence"),
    [
        ([True, True, True], HOLDS, "Yes: all 3."),
        ([True, None, True], UNKNOWN, "Yes: a; c. Undecided: b."),
        ([True, None, False], FAILS, "Yes: a. No: c. Undecided: b."),
        ([], UNKNOWN, "No such case was run."),
    ],
)
def test_one_case_refutes_and_it_takes_all_to_confirm(outcomes, verdict, evidence):
    claim = Claim("words", "test", dict(zip("abc", outcomes, strict=False)))
    assert (claim.verdict, claim.evidence) == (verdict, evidence)


def mcat_claims(printed=10.1, run=9.9, width=0.01, rule=5.0, later=9.0, fast=8.0, long=9.8):
    solved = {"paper: optimum": printed, mcat.OPTIMUM: 10.0, mcat.PUBLISHED: about(run, width)}
    other = {"paper: optimum": None, mcat.PUBLISHED: about(later), mcat.RULE: about(rule)}
    steps = {mcat.USUAL: 9.0, mcat.FAST: fast, mcat.LONG: long}
    return mcat.claims(
        {"1": solved, "10": {**other, f"paper: {mcat.RULE}": 5.1}},
        {label: {"MCAT": about(value), mcat.OPTIMUM: 10.0} for label, value in steps.items()},
    )


def smart_claims(
    paper=2.0, cor=1.0, ar=0.1, rise=0.95, flat=(4, 4, 4), rule=(2, 3, 4), learned=(2, 3, 6)
):
    row = {"paper": paper, smart.SMART: about(2.0)}
    row |= {f"gain over {smart.COR}": about(cor), f"gain over {smart.AR}": about(ar)}
    failures = {smart.COR: flat, smart.AR: rule, smart.SMART: learned}
    sensitivity = {
        metric: {
            learner: {500 + 100 * n: about(start + slope * x) for n, x in enumerate(values)}
            for learner, values in failures.items()
        }
        for metric, start, slope in (("failures", 0, 1), ("maintenances", 9, -1), ("idle", 1, 2))
    }
    return smart.claims({"1": row}, {"1": 0.99, "2": rise, "3": None}, sensitivity)


def samw_claims(early=60, tree=10, constant=5, second=2):
    def row(error):
        return {samw.ERROR: about(error), samw.EARLY: about(early)}

    first = {samw.FULL: row(40), samw.SINGLE: row(50), samw.AMS: row(8), samw.NMS: row(tree)}
    first |= dict.fromkeys(samw.CONSTANT.values(), row(constant))
    return samw.claims(first, dict.fromkeys(first, row(second)))


def spsa_claims(early=99.0, last=99.5):
    return spsa.claims(
        {
            spsa.label(setting, start): {"valued exactly": about(value), "optimum": 100.0}
            for setting, far in ((spsa.EARLY, early), (spsa.PUBLISHED, last))
            for start, value in zip(spsa.STARTS, (99.9, far), strict=True)
        }
    )


def automata_claims(after=10.2, best=None, line=0.1, bound=11.0, flight=-0.1, emsr=1, overbooked=1):
    def row(value, lead, optimum=None):
        found = {automata.LA: about(7), automata.SA: about(7), automata.AUTO: about(value)}
        return {**found, automata.PAPER: 10.0, automata.LEAD: about(lead), "optimum": optimum}

    gains = {f"gain over {rule}": about(1) for rule in (*automata.PLAIN, *automata.OVERBOOKED)}
    gains["gain over EMSR-b"] = about(emsr)
    gains["gain over EMSR-a, overbooked"] = about(overbooked)
    return automata.claims(
        {"1": row(8, line)},
        {"1": row(after, 5, best)},
        {"1": {**row(8, flight), **gains, automata.BOUND: bound}},
    )


NONLINEAR = {8: UNKNOWN}  # no run of ours can tell


@pytest.mark.parametrize(
    ("claims", "change", "expected"),
    [
        (mcat_claims, {}, {}),
        (mcat_claims, {"printed": 11}, {0: FAILS}),
        (mcat_claims, {"run": 9}, {1: FAILS}),
        (mcat_claims, {"width": 1}, {1: UNKNOWN}),
        (mcat_claims, {"rule": 4}, {2: FAILS}),
        (mcat_claims, {"later": 4}, {3: FAILS}),
        (mcat_claims, {"fast": 9.5}, {4: FAILS}),
        (mcat_claims, {"long": 9}, {5: FAILS}),
        (smart_claims, {}, NONLINEAR),
        (smart_claims, {"paper": None}, {0: UNKNOWN, **NONLINEAR}),
        (smart_claims, {"cor": -1}, {1: FAILS, **NONLINEAR}),
        (smart_claims, {"ar": -1}, {2: FAILS, **NONLINEAR}),
        (smart_claims, {"ar": 0}, {2: UNKNOWN, **NONLINEAR}),
        (smart_claims, {"rise": 0.5}, {3: FAILS, **NONLINEAR}),
        (smart_claims, {"flat": (4, 4, 5)}, {4: FAILS, **NONLINEAR}),
        (smart_claims, {"rule": (6, 5, 4)}, {5: FAILS, **NONLINEAR}),
        (smart_claims, {"learned": (7, 7, 6)}, {6: FAILS, **NONLINEAR}),
        (smart_claims, {"rule": (2, 2, 4)}, {7: FAILS, **NONLINEAR}),
        (smart_claims, {"learned": (2, 3, 4)}, {9: FAILS, **NONLINEAR}),
        (samw_claims, {}, {}),
        (samw_claims, {"early": 45}, {0: FAILS}),
        (samw_claims, {"tree": 45}, {1: FAILS}),
        (samw_claims, {"constant": 45}, {2: FAILS}),
        (samw_claims, {"second": 45}, {3: FAILS}),
        (spsa_claims, {}, {}),
        (spsa_claims, {"last": 97}, {0: FAILS}),
        (spsa_claims, {"early": 97}, {1: FAILS}),
        (automata_claims, {}, {}),
        (automata_claims, {"after": 12}, {0: FAILS}),
        (automata_claims, {"best": 12.0}, {0: FAILS}),
        (automata_claims, {"line": 0.2}, {1: FAILS}),
        (automata_claims, {"bound": 9.0}, {2: FAILS}),
        (automata_claims, {"flight": -0.2}, {3: FAILS}),
        (automata_claims, {"emsr": -1}, {4: FAILS}),
        (automata_claims, {"overbooked": -1}, {5: FAILS}),
        (automata_claims, {"overbooked": 0}, {5: UNKNOWN}),
    ],
)
def test_a_result_turns_only_its_own_claim(claims, change, expected):
    assert unconfirmed(claims(**change)) == expected
