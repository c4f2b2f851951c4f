from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
import learners
from experiments import load_scenario
from tests.support import Bowl, assert_agrees, bowl


def test_a_small_space_is_raced_whole_and_reported_in_full():
    result = learners.optimize(load_scenario("flow-line"), baseline=[6, 12], duration=300)
    assert result.details["guarantee"]["covers"] == "the whole space"
    exact = result.details["exact"]
    assert exact["optimum"] == pytest.approx(5.776122, rel=1e-6)
    assert 0 <= exact["gap"] < 0.002 * exact["optimum"]
    assert_agrees(result.value, exact["value"], sharp=0.02)
    gain = jaxsim.Estimate(**result.details["baselines"]["baseline"]["gain"])
    current = jaxsim.solve(load_scenario("flow-line"), [6, 12]).value.mean[0]
    assert_agrees(gain, exact["value"] - current, sharp=0.3)


def test_a_large_space_under_a_sum_limit_with_a_warning_for_its_bound():
    space = jaxsim.integers("x", [0] * 5, 400, total=700)
    result = learners.optimize(bowl(space, [450, 110, 210, -5, 10], "max"))
    assert result.decision.tolist() == [400, 100, 200, 0, 0]
    assert "not the whole space" in result.details["guarantee"]["covers"]
    assert result.details["on_bounds"] == {"lower": [3, 4], "upper": [0]}
    assert any("upper bound" in note for note in result.notes)


def test_a_better_valley_among_small_values_is_found_under_generous_bounds():
    class TwoValleys(Bowl):
        def step(self, decision, state, noise):
            far = jnp.abs(decision.astype(float) - 600).mean() / 1000
            near = jnp.abs(decision.astype(float) - self.centre).mean() / 50 - 1
            return state, {"value": jnp.minimum(far, near) + noise[0]}

    centre = [3, 20, 8, 12, 5]
    problem = bowl(jaxsim.integers("x", [0] * 5, 1000), centre)
    problem = replace(problem, simulator=TwoValleys(centre=np.array(centre, float)))
    for seed in range(3):
        assert learners.optimize(problem, budget=20_000, seed=seed).decision.tolist() == centre


def test_real_decisions():
    result = learners.optimize(bowl(jaxsim.reals("x", [-10, -10], 30, ordered=True), [9, 3]))
    np.testing.assert_allclose(result.decision, [6, 6], atol=0.1)


def test_the_report_is_scored_on_other_streams_than_the_search():
    """Among many equals the search's winner looks good; on fresh streams it must not."""

    class Lottery(jaxsim.Simulator):
        def init(self, decision, stream):
            return ()

        def noise(self, stream):
            return stream.bits()

        def step(self, decision, state, noise):
            return state, {"luck": ((noise >> decision[0].astype(noise.dtype)) & 1).astype(float)}

        def metrics(self, decision, state, totals):
            return totals

    problem = jaxsim.Problem(
        Lottery(), jaxsim.integers("bit", 0, 31), jaxsim.Objective("luck", "max"), jaxsim.Horizon(1)
    )
    reported = [learners.optimize(problem, budget=4096, seed=s).value.mean[0] for s in range(40)]
    assert_agrees(jaxsim.Estimate.of(reported), 0.5, sharp=0.1)
