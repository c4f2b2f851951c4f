"""An exact optimum is proven, and the end of a climb is called the best found."""

import itertools
from unittest import mock

import numpy as np
import pytest

import experiments
import jaxsim
import learners
from benchmarks import exactness
from jaxsim import Constant, Exponential, Gamma
from jaxsim.exact import search as exact_search
from tests.support import bowl


def maintain_when_full(**changes):
    """Maintenance is slower than repair, so it pays only while the buffer is full."""
    product = jaxsim.Product(
        demand_rate=0.074, production=Gamma(shape=4, mean=10), buffer=4, resume_at=1, revenue=8.4
    )
    return jaxsim.Maintenance(
        repair_cost=5.2,
        maintenance_cost=0.51,
        time_to_failure=Gamma(shape=8, mean=44),
        repair=Exponential(mean=12),
        maintenance=Exponential(mean=30),
        decide="after_part",
        policy="count_thresholds",
        max_threshold=100,
        products=[product],
    ).replace(**changes)


def climbing():
    return mock.patch.object(exact_search, "ENUMERATION_WORK", 0)


def test_a_climb_leaves_the_plateau_of_never_maintaining():
    with climbing():
        best = jaxsim.solve(maintain_when_full())
    assert best.value.mean[0] >= 0.4124321 - 1e-7
    assert best.decisions[0, -1] == 3
    assert best.to_dict()["exact"] == {"proven": False}
    assert "best found" in best.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("proven", [True, False])
def test_every_report_says_whether_the_optimum_is_proven(proven):
    machine, short = maintain_when_full(max_threshold=5), {"budget": 40, "duration": 2000}
    with mock.patch.object(exact_search, "ENUMERATION_WORK", 1e10 * proven):
        result = learners.optimize(machine, "annealing", **short)
        run = experiments.compare(machine, "annealing", runs=1, replications=4, **short)
    assert result.to_dict()["exact"]["proven"] is proven
    assert run.summary["reference_is_exact"].tolist() == [proven]
    for report in (result, run):
        assert ("exact optimum" in str(report), "best found" in str(report)) == (proven, not proven)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", exactness.MODELS)
def test_solve_equals_enumeration_on_a_random_system(model, seed):
    outcome = exactness.check(model, seed)
    assert abs(outcome.solved) <= exactness.EQUAL
    assert abs(outcome.climbed) <= exactness.EQUAL


@pytest.mark.parametrize("penalty", [1e3, 1e12, 1e15])
def test_an_action_forbidden_by_a_penalty_does_not_blur_the_others(penalty):
    best = jaxsim.solve(
        jaxsim.Tabular(
            transitions=[[[1, 0], [0.5, 0.5]], [[0, 1], [0, 1]]],
            rewards=[[[1, 1], [6, 6]], [[0, 0], [-penalty, -penalty]]],
        )
    )
    assert best.decisions.tolist() == [[1, 0]]
    assert best.value.mean[0] == pytest.approx(4)


@pytest.mark.parametrize("seed", range(8))
def test_policy_iteration_equals_enumeration_among_penalties(seed):
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.ones(4), (3, 4)) * (rng.random((3, 4, 4)) < 0.5)
    transitions[..., 0] += transitions.sum(-1) == 0
    rewards = rng.normal(size=(3, 4, 4))
    rewards[1:][rng.random((2, 4)) < 0.3] = -1e13
    model = jaxsim.Tabular(
        transitions=(transitions / transitions.sum(-1, keepdims=True)).tolist(),
        rewards=rewards.tolist(),
        times=rng.uniform(0.5, 3, (3, 4, 4)).tolist(),
    )
    every = jaxsim.solve(model, list(itertools.product(range(3), repeat=4)))
    assert jaxsim.solve(model).value.mean[0] == pytest.approx(every.value.mean.max(), abs=1e-9)


@pytest.mark.slow
def test_a_total_that_cannot_bind_changes_nothing():
    machines = [jaxsim.Machine(processing=Exponential(mean=mean)) for mean in (1, 0.9)]
    keys = {"profit_per_part": 2000, "holding_cost": 0.5, "max_buffer": 15}
    free = jaxsim.TransferLine(blocking="after_service", machines=machines, **keys)
    capped = free.replace(total_buffer=9_999_999_999)
    assert jaxsim.solve(capped).to_dict() == jaxsim.solve(free).to_dict()

    machines[0] = jaxsim.Machine(processing=Constant(value=1))
    general = capped.replace(machines=machines)
    with pytest.raises(jaxsim.NoExactSolution, match="exponential"):
        jaxsim.solve(general)
    assert learners.optimize(general, "annealing", budget=40, duration=100).decision[0] <= 15


def test_a_guarantee_that_exact_values_refute_is_withdrawn():
    """The exact solver here knows of a gain that the simulator never shows."""
    values = {0: {"value": 0.0}, 1: {"value": -5.0}}
    exact = jaxsim.problem.Exact(
        lambda decision: values[decision[0]], lambda: jaxsim.problem.Solution([1], values[1], "")
    )
    result = learners.optimize(bowl(jaxsim.integers("x", 0, 1), [0], exact=exact), budget=2000)
    assert result.details["guarantee"]["doubt"] == "refuted"
    assert result.details["guarantee"]["within"] is None
    assert any(note.startswith("Warning: no guarantee") for note in result.notes)
