"""A learner of one's own in a comparison, and named decisions in its tables."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxsim
from experiments import compare, load_run
from tests.experiments.comparison.toys import assert_same, solved_bowl
from tests.learners.own.strangers import MISBEHAVING, Shrinking, random_search

pytestmark = pytest.mark.usefixtures("no_figures")

SMALL = {"runs": 2, "budget": 512, "replications": 16}


@pytest.mark.slow
def test_settings_are_swept_and_forms_mixed():
    entrants = {"mine": random_search, "traced": Shrinking, "shipped": "annealing"}
    run = compare(solved_bowl(), entrants, settings={"mine.batch": [48, 64]}, **SMALL)
    assert run.failures == {}
    assert run.summary["spent"].tolist()[:3] == [384, 512, 512]
    assert (run.summary["gap"] < 1.1).all()


def test_a_learner_that_misbehaves_costs_no_other_cell(tmp_path):
    run = compare(solved_bowl(), [*MISBEHAVING, random_search], out=tmp_path, **SMALL)
    assert run.summary["status"].tolist() == ["failed"] * 4 + ["finished"]
    for message, expected in zip(run.failures.values(), MISBEHAVING.values(), strict=True):
        assert re.search(expected, message)
    alone = compare(solved_bowl(), [random_search], **SMALL)
    np.testing.assert_array_equal(load_run(tmp_path).decisions(4), alone.decisions(0))


def test_a_finished_cell_is_not_run_again(tmp_path, started):
    first, second = (compare(solved_bowl(), random_search, out=tmp_path, **SMALL) for _ in range(2))
    assert started == ["random_search"]
    assert_same(first, second)


def test_tables_name_the_coordinates_of_a_joint_space(tmp_path):
    def cost(decision, seed):
        return (decision["servers"] - 3) ** 2 + decision["speeds"].sum() + seed / 2**31

    space = jaxsim.joint(jaxsim.integers("servers", 1, 4), jaxsim.reals("speeds", [0, 0], 0.1))
    problem = jaxsim.from_function(cost, space, jaxsim.Objective("cost", "min"))
    compare(problem, random_search, out=tmp_path, **SMALL)
    results = pd.read_csv(tmp_path / "results.csv")
    assert results["decision_servers"].tolist() == [3, 3]
    assert {"decision_speeds_1", "decision_speeds_2"} <= set(results)
    assert "servers" in (tmp_path / "report.html").read_text()
