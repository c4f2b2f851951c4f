import numpy as np
import pytest

import jaxsim
from experiments import load_scenario
from jaxsim import InputError, Tabular
from tests.support import assert_agrees

TWO_STATES = load_scenario("tabular")


@pytest.mark.parametrize(
    ("model", "actions", "best"),
    [(TWO_STATES, [0, 1], 2.104478), (TWO_STATES.replace(times=None), [1, 0], 10.56)],
)
def test_the_reference(model, actions, best):
    optimum = jaxsim.solve(model)
    assert optimum.decisions[0].tolist() == actions
    assert optimum.value.mean[0] == pytest.approx(best, rel=1e-6)
    policies = model.problem().space.enumerate()
    assert_agrees(jaxsim.evaluate(model, policies).value, jaxsim.solve(model, policies).value, 0.02)


def random_model(seed, density):
    rng, shape = np.random.default_rng(seed), (3, 5, 5)
    weights = rng.random(shape) * (rng.random(shape) < density)
    weights += np.eye(5) * (weights.sum(-1, keepdims=True) == 0)
    return Tabular(
        transitions=(weights / weights.sum(-1, keepdims=True)).tolist(),
        rewards=rng.normal(1, 4, shape).tolist(),
        times=rng.uniform(0.2, 6, shape).tolist(),
    )


@pytest.mark.parametrize("seed", range(8))
def test_policy_iteration_equals_enumeration_even_with_absorbing_states(seed):
    model = random_model(seed, density=0.25)
    every = jaxsim.solve(model, model.problem().space.enumerate())
    assert jaxsim.solve(model).value.mean[0] == pytest.approx(every.value.mean.max(), rel=1e-9)


def test_five_states_simulate_to_their_exact_value():
    model, policy = random_model(1, density=0.8), [2, 0, 1, 1, 0]
    assert_agrees(jaxsim.evaluate(model, policy).value, jaxsim.solve(model, policy).value, 0.1)


@pytest.mark.parametrize(
    ("key", "row", "message"),
    [
        ("transitions", [0.2, 0.7], r"transitions\[1\]\[0\].*action 1 in state 0 sums to 0.9"),
        ("transitions", [1.2, -0.2], "less than or equal to 1"),
        ("times", [0, 3], r"times\[1\]\[0\]\[0\]: is 0.*positive duration"),
        ("rewards", [1, 2, 3], r"rewards\[1\]\[0\]: has 3 entries; give 2"),
    ],
)
def test_each_row_is_checked(key, row, message):
    keys = TWO_STATES.to_dict()
    keys[key][1][0] = row
    with pytest.raises(InputError, match=message):
        Tabular(**keys)
