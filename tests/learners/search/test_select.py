from dataclasses import replace

import numpy as np
import pytest

import jaxsim
import learners
from learners.search import select
from tests.support import bowl, compilations


def race_on(means, spreads, rng, tolerance=1.0, confidence=0.9):
    """Normal observations with a large part in common, which pairing must cancel."""

    def draw(alive, count):
        own = rng.standard_normal((len(alive), count)) * spreads[alive, None]
        return means[alive, None] + own + 50 * rng.standard_normal(count)

    race = select.start(draw(np.arange(len(means)), 10), tolerance, confidence)
    while not race.finished:
        race = select.observe(race, draw(race.alive, max(1, race.counts[race.alive[0]] // 4)))
    return race


@pytest.mark.parametrize(
    ("count", "repetitions"),
    [(2, 1000), (50, 200), pytest.param(1000, 1000, marks=pytest.mark.slow)],
)
def test_the_least_favourable_configuration(count, repetitions):
    rng, means = np.random.default_rng(count), np.zeros(count)
    means[count // 3] = 1
    spreads = np.linspace(3, 5, count)
    winners = [race_on(means, spreads, rng).alive[0] for _ in range(repetitions)]
    assert np.mean(np.equal(winners, count // 3)) >= 0.9


def test_the_margin_by_hand():
    """n = 3 and β = 0.3/6 give aλ = (2/4)(20 − 1)·S² = 38. The lead is 0.5."""
    race = select.start(np.array([[0.0, 0, 0], [-2.5, -0.5, 1.5]]), 7.0, 0.7)
    assert race.within == pytest.approx(38 / 3.5 / 3 + 3.5 - 0.5)
    race = select.observe(race._replace(tolerance=0.1), np.array([[0.0] * 3, [-0.5] * 3]))
    assert race.within == pytest.approx(2 * np.sqrt(38 / 6) - 0.5)
    assert not race.finished


def test_exact_ties_and_zero_variance_end():
    rng = np.random.default_rng(0)
    assert race_on(np.zeros(50), np.zeros(50), rng).counts.max() == 10
    assert race_on(np.array([0, 7.0, 0]), np.zeros(3), rng).alive.tolist() == [1]
    assert race_on(np.zeros(50), np.ones(50), rng).finished
    assert select.start(np.zeros((4, 5)), None, 0.95).finished


def test_a_hundred_thousand_candidates_in_a_few_compilations():
    problem = bowl(jaxsim.integers("x", [0, 0], 316), [200.3, 17.6])
    problem = replace(problem, simulator=problem.simulator.replace(slope_noise=3.0))
    with compilations() as compiled:
        result = learners.optimize(problem, "select", tolerance=0.1, budget=5_000_000)
    assert result.decision.tolist() == [200, 18]
    assert result.details["guarantee"]["reached"]
    assert result.details["guarantee"]["candidates"] == 317**2
    assert sum("run_call" in name for name in compiled) <= 8


def test_a_budget_that_runs_out_says_what_is_known():
    problem = bowl(jaxsim.reals("x", 0, 9), [4.5])
    problem = replace(problem, simulator=problem.simulator.replace(slope_noise=30.0))
    result = learners.optimize(
        problem, "select", candidates=[[4], [5], [4.6]], tolerance=1e-3, budget=900
    )
    guarantee = result.details["guarantee"]
    assert not guarantee["reached"]
    assert guarantee["within"] > 1e-3
    assert any("budget ran out" in note for note in result.notes)
    with pytest.raises(jaxsim.InputError, match="infinitely many x"):
        learners.optimize(problem, "select")
