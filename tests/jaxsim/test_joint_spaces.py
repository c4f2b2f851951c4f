"""Named and mixed decisions, linear constraints, infinite bounds and natural bounds."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxsim
from jaxsim import InputError, choices, integers, joint, reals
from jaxsim.problem import on_bounds
from tests.support import assert_agrees, bowl, compilations

MIXED = joint(integers("servers", 1, 20), reals("speeds", [0.5] * 2, 4), choices("size", [2, 5, 9]))
SIMPLEX = reals("shares", [0] * 5, 1).subject_to([1] * 5, equal_to=1)
KNAPSACK = integers("items", [0] * 3, 6).subject_to([3, 5, 7], equal_to=29)
SPACES = [
    MIXED,
    SIMPLEX,
    KNAPSACK,
    MIXED.subject_to({"servers": 2, "speeds": [1, 3]}, at_most=17),
    MIXED.subject_to({"servers": 1, "speeds": 1}, equal_to=7.5),
    reals("x", [-3] * 3, 5).subject_to([[1, -1, 0], [0, 2, 1]], at_least=[1, 4], at_most=[2, 9]),
    joint(SIMPLEX, integers("stock", [0, 0], 9, ordered=True)),
    reals("x", [0, -np.inf], np.inf).starting_at([300, -2]),
]


@pytest.mark.slow
@pytest.mark.parametrize("space", SPACES, ids=range(len(SPACES)))
def test_projections_and_samples_are_allowed_and_stay_put(space):
    projected = space.projected(np.random.default_rng(1).normal(2, 6, (256, space.dimension)))
    assert space.contains(projected).all()
    np.testing.assert_allclose(space.projected(projected), projected, atol=1e-4)
    sampled = np.asarray(jax.jit(jax.vmap(space.sample))(jax.random.split(jax.random.key(0), 128)))
    assert space.contains(sampled).all()
    assert len(np.unique(sampled, axis=0)) > 2


def test_a_projection_on_the_simplex_is_the_nearest_point():
    points = np.random.default_rng(2).normal(0.2, 0.5, (20, 5))
    for point, found in zip(points, SIMPLEX.projected(points), strict=True):
        level = optimize.brentq(lambda t, x=point: np.maximum(x - t, 0).sum() - 1, -9, 9)
        np.testing.assert_allclose(found, np.maximum(point - level, 0), atol=1e-4)


def test_enumeration_keeps_an_integer_equality():
    every = [x for x in itertools.product(range(7), repeat=3) if np.dot(x, [3, 5, 7]) == 29]
    assert sorted(map(tuple, KNAPSACK.enumerate().tolist())) == every


@pytest.mark.parametrize(
    "build",
    [
        lambda: reals("x", [0] * 3, 1).subject_to([1, 1, 1], at_least=3.5),
        lambda: SIMPLEX.subject_to([1, 1, 0, 0, 0], at_least=1.01),
        lambda: integers("n", [0, 0], 50).subject_to([4, 6], equal_to=31),  # reals would do
        lambda: choices("n", [0, 10], 2).subject_to([1, 1], at_least=3, at_most=9),
        lambda: integers("n", [0] * 2, 9, ordered=True).subject_to([1, -1], at_least=1),
    ],
)
def test_constraints_that_nothing_satisfies_are_refused_before_compiling(build):
    with compilations() as compiled, pytest.raises(InputError, match=r"no decision .* loosen"):
        build()
    assert compiled == []


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: joint(MIXED, reals("servers", 0, 1)), "'servers' is used 2 times"),
        (lambda: MIXED.subject_to({"server": 1}, at_most=3), "server.*servers"),
        (lambda: MIXED.subject_to([1, 1], at_most=3), "give 4 coefficients"),
        (lambda: MIXED.check({"servers": 2, "speeds": [1, 1]}), "size is missing"),
        (lambda: MIXED.check([2.5, 1, 1, 5]), "servers must be whole"),
        (lambda: SIMPLEX.check([0.2, 0.2, 0.2, 0.2, 0.21]), "must satisfy"),
        (lambda: bowl(reals("x", 0, np.inf), [1]), "infinite bound needs start"),
        (lambda: bowl(reals("x", 0, np.inf), [1], start=-1), "start: .*-1"),
        (lambda: reals("x", 0, 1, natural="left"), "natural must be"),
    ],
)
def test_mistakes_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


class Shop(jaxsim.Simulator):
    def init(self, decision, stream):
        assert decision["servers"].shape == decision["size"].shape == ()
        assert decision["servers"].dtype == jnp.int32
        assert decision["speeds"].shape == (2,)
        return ()

    def noise(self, stream):
        return stream.normal()

    def step(self, decision, state, noise):
        whole = (100 * decision["servers"] + decision["size"]).astype(float)
        return state, {"cost": whole + decision["speeds"] @ jnp.array([10.0, 1.0]) + noise}

    def metrics(self, decision, state, totals):
        return totals


def test_a_simulator_gets_a_dict_and_results_use_the_names():
    problem = jaxsim.Problem(Shop(), MIXED, jaxsim.Objective("cost", "min"), jaxsim.Horizon(1))
    result = jaxsim.evaluate(problem, [{"size": 5, "servers": 3, "speeds": [2, 0.5]}, [1, 1, 1, 2]])
    assert_agrees(result.value, [325.5, 113], sharp=0.01)
    assert list(result.to_frame())[:4] == ["servers", "speeds_1", "speeds_2", "size"]
    named = result.to_dict()["results"][0]["decision_by_name"]
    assert named == {"servers": 3, "speeds": [2, 0.5], "size": 5}
    assert str(result).split()[:3] == ["servers", "speeds", "size"]


@pytest.mark.parametrize(
    ("natural", "warned"),
    [(None, {"lower": [0], "upper": [1]}), ("lower", {"upper": [1]}), ("both", {})],
)
def test_a_natural_bound_gets_no_warning(natural, warned):
    found = on_bounds(integers("stock", [0] * 3, 9, natural=natural), np.array([0, 9, 4]))
    assert found.coordinates == warned
    assert len(found.warnings) == len(warned)
