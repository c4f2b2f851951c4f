"""Tabular problems by [state][action], with actions that are not allowed and a discount."""

import itertools

import numpy as np
import pytest

import jaxsim
import learners
from jaxsim import InputError, Tabular
from tests.support import assert_agrees

KEYS = {
    "discount": 0.9,
    "transitions": [[[0.6, 0.4, 0], [0, 0.7, 0.3], [0, 0, 1]], [[0, 0, 0], [1, 0, 0], [1, 0, 0]]],
    "rewards": [[10, 0], [6, -4], [1, -12]],
    "allowed": [[True, False], [True, True], [True, True]],
}
WEAR = Tabular(**KEYS)


@pytest.mark.parametrize(
    "changes", [{}, {"allowed": None, "rewards": np.array([[10, -np.inf], [6, -4], [1, -12]])}]
)
def test_the_known_optimum(changes):
    model = Tabular(**KEYS | changes)
    assert model.to_dict() == WEAR.to_dict()
    solved = jaxsim.solve(model)
    assert solved.decisions.tolist() == [[0, 1, 1]]
    values = solved.metrics["state_values"].mean[0]
    assert values == pytest.approx([62.94118, 52.64706, 44.64706], abs=1e-5)
    assert_agrees(jaxsim.evaluate(model, [0, 1, 1]).value, 62.94118, sharp=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_random_problems_with_times_against_value_iteration(seed):
    rng = np.random.default_rng(seed)
    chances, (rewards, times) = rng.dirichlet([0.5] * 4, (3, 4)), rng.uniform(0.3, 3, (2, 4, 3))
    allowed = rng.permuted(np.tile([True, True, False], (4, 1)), axis=1)
    model = Tabular(
        transitions=chances, rewards=rewards, times=times, allowed=allowed, discount=0.8
    )
    values = np.zeros(4)
    for _ in range(600):
        values = np.where(allowed, rewards + 0.8**times * (chances @ values).T, -np.inf).max(1)
    solved = jaxsim.solve(model)
    assert solved.metrics["state_values"].mean[0] == pytest.approx(values)
    assert_agrees(jaxsim.evaluate(model, solved.decisions).value, values[0], sharp=0.03)

    policies = list(itertools.product(*map(np.flatnonzero, allowed)))
    average = model.replace(discount=None)
    best = jaxsim.solve(average, policies).value.mean.max()
    assert jaxsim.solve(average, jaxsim.solve(average).decisions).value.mean == pytest.approx(best)


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["auto", "smart", "mcat", "annealing"])
def test_learners_keep_to_what_is_allowed(learner):
    tempting = WEAR.replace(discount=None, rewards=[[10, 99], [6, -4], [1, -12]])
    found = learners.optimize(tempting, learner, budget=500 if learner[0] == "a" else 200_000)
    assert found.decision[0] == 0
    assert found.details["exact"]["gap"] < 0.05 * found.details["exact"]["optimum"]


def test_a_search_is_discounted_and_reports_every_state():
    myopic = WEAR.replace(discount=0.3)
    found = learners.optimize(myopic, budget=20_000)
    assert found.decision.tolist() == jaxsim.solve(myopic).decisions[0].tolist() == [0, 0, 0]
    assert found.details["exact_metrics"]["state_values"][2] == pytest.approx(1 / 0.7)
    with pytest.raises(InputError, match="undiscounted"):
        learners.optimize(myopic, "smart")
    with pytest.raises(InputError, match="action 1 is not allowed in state 0"):
        jaxsim.evaluate(myopic, [1, 0, 0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"rewards": [[10, 6, 1], [0, -4, -12]]},
            r"rewards: has 2 rows; give 3.*\[state\]\[action\]",
        ),
        ({"allowed": None}, "forbid the action in `allowed`"),
        ({"allowed": [[True, False], [False, False], [True, True]]}, "state 1 has no action"),
        ({"rewards": [[10, np.inf], [6, -4], [1, -12]]}, "rewards"),
        ({"times": [[1, 0], [0, 1], [1, 1]]}, r"times\[1\]\[0\]: is 0"),
        ({"discount": 1}, "leave it out"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        Tabular(**KEYS | changes)
