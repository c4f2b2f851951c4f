import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsim
from experiments import compare, load_run
from jaxsim import Estimate, InputError
from tests.experiments.comparison.toys import assert_same, register, solved_bowl, walk
from tests.support import assert_agrees, simoptax

pytestmark = pytest.mark.usefixtures("no_figures")

LABELS = ["walk (stride=5)", "walk (stride=6)", "walk (stride=7)"]
LINE = ["flow-line", "--duration", 5, "--warmup", 60, "--set", "max_buffer=40"]


def run(out=None, name="bowl", centre=(6.25, 2), **options):
    options = {"runs": 2, "settings": {"stride": [5, 6, 7]}} | options
    return compare({name: solved_bowl(centre)}, "walk", out=out, **options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def truncate(path):
    path.write_bytes(path.read_bytes()[:-40])


def test_the_folder_holds_what_the_call_returns(tmp_path):
    result = run(tmp_path)
    assert_same(load_run(tmp_path), result)
    for name in ("results", "progress"):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / f"{name}.csv"), getattr(result, name))
    with np.load(tmp_path / "decisions.npz", allow_pickle=False) as decisions:
        assert list(decisions["cell2_run1"]) == [6, 3]
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert manifest["versions"]["numpy"] == np.__version__
    settings = manifest["configuration"]["cells"][1]["settings"]
    assert settings == {"path": [[0, 0], [4, 2], [6, 2]], "stride": 6}


def test_a_folder_of_format_version_1_loads():
    kept = load_run(Path(__file__).parent / "version_1")
    assert list(kept.summary["status"]) == ["finished"] * 2
    assert list(kept.results["learner"]) == ["automata"] * 2 + ["annealing"] * 2
    plan = kept.plans(1)[0]
    exact = jaxsim.solve(plan.problem, [plan.decision]).value.mean[0]
    assert kept.results["exact"][2] == pytest.approx(exact)
    assert_agrees(Estimate(*kept.results.loc[2, ["mean", "low", "high"]]), exact, sharp=0.02)


def test_ctrl_c_keeps_what_is_finished_and_the_same_call_resumes(tmp_path, started):
    def interrupt(done):
        if len(started) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, progress=interrupt)
    assert list(pd.read_csv(tmp_path / "summary.csv")["status"]) == [*["finished"] * 2, "not run"]
    resumed = run(tmp_path)
    assert started == [*LABELS, LABELS[2]]
    assert_same(resumed, run())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed: 0 there, 1 here"),
        ({"runs": 3}, "runs: 2 there, 3 here"),
        ({"budget": 90}, "cells.0.budget: None there, 90 here"),
        ({"centre": (6.25, 3)}, "scenarios.bowl.fingerprint"),
        ({"settings": {"stride": [5, 6]}}, "cells: 3 entries there, 2 here"),
    ],
)
def test_another_configuration_is_refused(tmp_path, change, message):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        run(tmp_path, **change)
    assert contents(tmp_path) == before


def test_a_second_writer_is_refused(tmp_path):
    refused = []

    def intrude(done):
        with pytest.raises(InputError, match="another process is writing") as refusal:
            run(tmp_path)
        refused.append(refusal)

    assert not run(tmp_path, progress=intrude).failures
    assert refused


@pytest.mark.parametrize("name", ["results.csv", "manifest.json"])
def test_other_peoples_files_are_left_alone(tmp_path, name):
    (tmp_path / name).write_text("{}")
    for out in (tmp_path, tmp_path / name):
        with pytest.raises(InputError, match="folder"):
            run(out)
    assert contents(tmp_path) == {tmp_path / name: b"{}"}


def test_a_later_format_is_refused(tmp_path):
    manifest = {"format": "simoptax run", "format_version": 2}
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="format version 2"):
        load_run(tmp_path)


@pytest.mark.parametrize("name", ["manifest.json", "cells/0001.npz", "spare/0001.npz"])
def test_a_truncated_file_costs_no_cell(tmp_path, name, started, caplog):
    whole = run(tmp_path)
    before = contents(tmp_path)
    truncate(tmp_path / name)
    assert_same(load_run(tmp_path), whole)
    assert_same(run(tmp_path), whole)
    assert f"{tmp_path / name} is damaged" in caplog.text
    assert started == LABELS
    assert contents(tmp_path) == before


def test_a_cell_with_both_copies_damaged_runs_again(tmp_path, started, caplog):
    whole = run(tmp_path)
    truncate(tmp_path / "cells/0001.npz")
    shutil.rmtree(tmp_path / "spare")
    assert_same(run(tmp_path), whole)
    assert "counts as not run" in caplog.text
    assert started == [*LABELS, LABELS[1]]


def test_a_full_disk_costs_no_finished_cell(tmp_path, started, monkeypatch):
    def fsync(descriptor):
        if len(started) == 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match=r"0002.npz: No space left.* same command again"):
        run(tmp_path)
    assert not list(tmp_path.rglob("*.partial"))
    resumed = run(tmp_path)
    assert started == [*LABELS, LABELS[2]]
    assert_same(resumed, run())


@pytest.mark.parametrize(("damaged", "second_start"), [(False, 3), (True, 0)])
def test_training_resumes_from_its_checkpoint(tmp_path, monkeypatch, damaged, second_start):
    starts = []

    def train(job):
        starts.append(int((job.checkpoint.load() or {"file": 0})["file"]))
        job.checkpoint.save({"file": np.array(3)})
        if len(starts) == 1:
            raise KeyboardInterrupt
        return walk(job)

    register(monkeypatch, train)
    with pytest.raises(KeyboardInterrupt):
        compare(solved_bowl(), "train", runs=1, out=tmp_path)
    if damaged:
        truncate(tmp_path / "checkpoints/0000.npz")
    compare(solved_bowl(), "train", runs=1, out=tmp_path)
    assert starts == [0, second_start]
    assert not list((tmp_path / "checkpoints").iterdir())


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\tx"])
def test_a_name_is_no_formula_in_a_spreadsheet(tmp_path, name):
    run(tmp_path, name)
    assert set(pd.read_csv(tmp_path / "results.csv")["scenario"]) == {f"'{name}"}
    assert set(load_run(tmp_path).results["scenario"]) == {name}


def test_a_failing_cell_is_recorded_and_tried_again(tmp_path, monkeypatch, started):
    def flaky(job):
        if len(started) == 1:
            raise ZeroDivisionError("bad luck")
        return walk(job)

    register(monkeypatch, flaky)
    command = ["compare", *LINE, "--learner", "flaky", "--learner", "walk", "--out", tmp_path]
    command += ["--runs", 2, "--replications", 64]
    first = simoptax(*command)
    assert first.status == 1
    assert "flaky on flow-line: failed: ZeroDivisionError: bad luck" in first.out
    assert "in flaky" in (tmp_path / "failures/0000.txt").read_text()
    assert list(load_run(tmp_path).summary["status"]) == ["failed", "finished"]
    cells = simoptax(*command, "--json").json()["cells"]
    assert [(cell["status"], cell["gain"]) for cell in cells] == [
        ("finished", None),
        ("finished", 0),
    ]
    assert started == ["flaky", "walk", "flaky"]
    assert not (tmp_path / "failures/0000.txt").exists()


@pytest.mark.parametrize("command", ["compare", "optimize"])
def test_a_refused_budget_leaves_the_folder_free(tmp_path, command):
    refused = simoptax(command, *LINE, "--learner", "automata", "--budget", 1, "--out", tmp_path)
    assert refused.status == 2
    assert "too small" in refused.err
    assert not run(tmp_path).failures


def test_optimize_keeps_its_result_and_trace(tmp_path):
    command = ["optimize", *LINE, "--learner", "walk", "--out", tmp_path, "--json"]
    printed = simoptax(*command).json()
    assert json.loads((tmp_path / "result.json").read_text()) == printed
    trace = pd.read_csv(tmp_path / "progress.csv")
    assert list(trace["decision"]) == ["[0, 0]", "[4, 2]", "[6, 2]"]
    assert trace["mean"].iloc[-1] == pytest.approx(printed["results"][0]["mean"], rel=1e-5)
    assert "Found by walk" in (tmp_path / "report.html").read_text()
    assert list(load_run(tmp_path).decisions(0)[0]) == [6, 2]
    assert simoptax(*command).json() == printed

    refused = simoptax(*command, "--seed", 1)
    assert (refused.status, refused.out) == (2, "")
    assert "another configuration" in refused.err
