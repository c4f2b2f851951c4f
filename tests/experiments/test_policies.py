import json
from dataclasses import replace

import numpy as np
import pytest

import jaxsim
import learners
from experiments import load_policy, load_scenario, save_policy
from tests.support import simoptax

MODEL = load_scenario("maintenance-1")
QUICK = replace(MODEL.problem(), budget=100, replications=16, heuristics={})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "settings", "family"),
    [
        ("smart", {"simplify": False, "runs": 1, "budget": 20_000}, "actions"),
        ("neural-smart", {"runs": 1, "copies": 4, "budget": 2000}, "network_weights"),
        ("cor", {}, "maintenance_age"),
    ],
)
def test_a_saved_policy_scores_as_it_did(tmp_path, learner, settings, family):
    problem = MODEL if learner == "cor" else QUICK
    result = learners.optimize(problem, learner, duration=5000, **settings)
    save_policy(tmp_path, result)
    plan = load_policy(tmp_path, problem)
    assert plan.problem.space.name == family
    again = jaxsim.evaluate(plan.problem, plan.decision, duration=5000)
    np.testing.assert_array_equal(again.samples, result.samples)
    if family != "maintenance_age":
        with pytest.raises(jaxsim.InputError, match="does not fit this scenario"):
            load_policy(tmp_path, load_scenario("five-products-1"))


def write_version_1(folder, **changes):
    about = {"format_version": 1, "family": "count_thresholds", "decision": [5, 5, 5]}
    (folder / "policy.json").write_text(json.dumps(about | changes))
    np.savez(folder / "policy.npz", decision=np.array([5, 5, 5], np.int32))


def test_format_version_1_loads(tmp_path):
    write_version_1(tmp_path)
    [result] = simoptax("solve", "maintenance-1", "--policy", tmp_path, "--json").json()["results"]
    assert result["mean"] == pytest.approx(0.03417385, rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "upgrade"),
        ({"decision": [4, 5, 5]}, "disagree"),
        ({"family": "x"}, "not fit"),
    ],
)
def test_a_policy_that_cannot_be_trusted_is_refused(tmp_path, changes, message):
    write_version_1(tmp_path, **changes)
    with pytest.raises(jaxsim.InputError, match=message):
        load_policy(tmp_path, MODEL)


def test_a_truncated_or_pickled_array_is_refused(tmp_path):
    write_version_1(tmp_path)
    arrays = tmp_path / "policy.npz"
    arrays.write_bytes(arrays.read_bytes()[:100])
    with pytest.raises(jaxsim.InputError, match="damaged"):
        load_policy(tmp_path, MODEL)
    np.savez(arrays, decision=np.array([{}], object))
    with pytest.raises(jaxsim.InputError, match="damaged"):
        load_policy(tmp_path, MODEL)
