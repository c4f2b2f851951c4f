"""What was written or stored with release 0.1.0 works today."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import experiments
import jaxsim
from experiments import comparing
from jaxsim import Estimate
from tests.releases.interface import interface
from tests.releases.v0_1_0 import program, store
from tests.support import assert_agrees, simoptax

STORED = Path(__file__).parent / "v0_1_0" / "stored"
VALUES = json.loads((STORED / "scenarios" / "values.json").read_text())
NEVER_DOCUMENTED = {"jaxsim.Problem": {"runner"}}


@pytest.fixture
def default_promotion():
    """A user's program need not follow the strict rules of our own tests."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def cells_run(monkeypatch):
    cells, run_cell = [], comparing.run_cell
    monkeypatch.setattr(comparing, "run_cell", lambda *x: cells.append(x[0]) or run_cell(*x))
    return cells


def copy_of(name, tmp_path):
    return Path(shutil.copytree(STORED / name, tmp_path / name))


def test_every_name_still_takes_its_arguments():
    today = interface()
    for name, released in json.loads((STORED / "interface.json").read_text()).items():
        released = [x for x in released if x not in NEVER_DOCUMENTED.get(name, ())]
        by_position = released[: released.index("*")] if "*" in released else []
        assert today[name][: len(by_position)] == by_position, name
        assert set(released) <= set(today[name]), name


@pytest.mark.slow
@pytest.mark.usefixtures("default_promotion")
@pytest.mark.parametrize("part", program.PARTS)
def test_the_program_runs_unchanged(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert part() is None  # it makes its own assertions


@pytest.mark.slow
@pytest.mark.parametrize("name", VALUES)
def test_a_scenario_file_keeps_its_meaning(name):
    model, then = experiments.load_scenario(STORED / "scenarios" / f"{name}.toml"), VALUES[name]
    today = jaxsim.evaluate(model, then["decision"])
    assert_agrees(today.value.at(0), Estimate(then["mean"], then["low"], then["high"]), sharp=0.1)
    assert then["metrics"].keys() <= today.metrics.keys()


@pytest.mark.parametrize("name", store.POLICIES)
def test_a_policy_opens_whole(name):
    folder = STORED / "policies" / name
    plan = experiments.load_policy(folder, experiments.load_scenario(store.POLICIES[name][0]))
    with np.load(folder / "policy.npz") as arrays:
        np.testing.assert_array_equal(plan.decision, arrays["decision"])
    assert plan.problem.space.name == json.loads((folder / "policy.json").read_text())["family"]
    assert plan.problem.space.contains(plan.decision)


@pytest.mark.parametrize("name", ["finished", "every_model", "training", "own_problems"])
@pytest.mark.parametrize("table", ["results", "progress", "metrics"])
def test_a_folder_opens_whole(name, table):
    then = pd.read_csv(STORED / name / f"{table}.csv")
    today = getattr(experiments.load_run(STORED / name), table)
    assert len(today) == len(then)
    for column in then.select_dtypes("number"):
        np.testing.assert_allclose(today[column].astype(float), then[column], rtol=1e-6)
    assert set(then) <= set(today)


def test_a_finished_comparison_runs_nothing_again(tmp_path, cells_run):
    run = store.finished(copy_of("finished", tmp_path))
    assert not cells_run
    then = pd.read_csv(STORED / "finished" / "summary.csv")
    np.testing.assert_allclose(run.summary["mean"], then["mean"], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("default_promotion")
@pytest.mark.parametrize("name", ["every_model", "training", "own_problems"])
def test_a_half_finished_comparison_resumes(name, tmp_path, cells_run):
    folder = copy_of(name, tmp_path)
    run = getattr(store, name)(folder)
    assert (run.failures, len(cells_run)) == ({}, len(run.summary) - 1)
    first = Path("cells", "0000.npz")
    assert (folder / first).read_bytes() == (STORED / name / first).read_bytes()


def test_a_folder_of_another_problem_is_still_refused(tmp_path):
    with pytest.raises(jaxsim.InputError, match="fingerprint"):
        store.own_problems(copy_of("own_problems", tmp_path), arrival_rate=1.1)


def test_the_command_line_takes_a_stored_policy():
    policy = STORED / "policies" / "count_thresholds"
    printed = simoptax(
        "solve", STORED / "scenarios" / "maintenance-1.toml", "--policy", policy, "--json"
    )
    with np.load(policy / "policy.npz") as arrays:
        assert printed.json()["results"][0]["decision"] == arrays["decision"].tolist()
