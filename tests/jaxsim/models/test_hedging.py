import jax
import numpy as np
import pytest

import jaxsim
from experiments import load_scenario
from jaxsim import Estimate, InputError, NoExactSolution
from jaxsim.core.generator import fold_in
from jaxsim.engine.batch import Engine
from jaxsim.engine.windows import Windows
from jaxsim.random.stream import Purpose, root_key
from tests.oracles import hedging as oracle
from tests.support import assert_agrees

KEYS = root_key(3, Purpose.SEARCH)[None]
GAMMA = {
    "time_to_failure": {"dist": "gamma", "shape": 3.5, "mean": 11},
    "repair": {"dist": "gamma", "shape": 0.8, "mean": 2},
}
LOPSIDED = {
    "capacity": 13,
    "holding_cost": 0.6,
    "backlog_cost": 1.7,
    "time_to_failure": {"dist": "exponential", "mean": 11},
    "repair": {"dist": "exponential", "rate": 0.5},
    "level_range": [-20, 60],
}
MARKETS = {
    "regular": {"price": 5, "rate_to_high": 0.1, "rate_to_low": 0.7},
    "promotion": {"price": 3.5, "rate_to_high": 0.3, "rate_to_low": 0.2},
}


def steady(**changes):
    return jaxsim.Hedging(**LOPSIDED | {"demand_rates": [7]} | changes)


def promoting(**changes):
    return steady(**MARKETS | {"demand_rates": [3, 10]} | changes)


def test_solve_gives_the_reference_values():
    best = jaxsim.solve(load_scenario("hedging"))
    assert best.decisions[0, 0] == pytest.approx(1947.342, rel=1e-6)
    assert best.value.mean[0] == pytest.approx(309.0199, rel=1e-6)
    assert best.details["on_bounds"] == {}
    plant = load_scenario("promotion")
    profits = jaxsim.solve(plant, [[764, 1990], [3500, 6000]]).value.mean
    assert profits == pytest.approx([1582.8, 1347.3], abs=0.06)
    best = jaxsim.solve(plant)
    assert profits[0] <= best.value.mean[0] < 1582.9
    assert best.decisions[0] == pytest.approx([764, 1990], abs=5)


@pytest.mark.parametrize("level", [-4, 0, 17])
def test_the_grid_gives_the_closed_form_when_both_demands_are_equal(level):
    grid = jaxsim.solve(promoting(demand_rates=[7, 7]), [level - 3, level]).metrics
    closed = jaxsim.solve(steady(), [level])
    for name, metric in {**closed.metrics, "cost_rate": closed.value}.items():
        assert grid[name].mean == pytest.approx(metric.mean, rel=1e-5, abs=1e-9)


PAIRS = [[6, 21], [-8, 5], [9, 9], [-12, -3]]


@pytest.mark.parametrize(
    ("plant", "levels"),
    [
        (steady(), [[-5], [0], [9], [31]]),
        (promoting(), PAIRS),
        (promoting(demand_rates=[3, 16]), PAIRS),  # stock falls although the machine is up
        (promoting(demand_rates=[0, 13]), PAIRS),  # stock stands still, both up and down
        (promoting(promotion=None, regular={"rate_to_high": 0.3, "rate_to_low": 0.2}), [[12]]),
    ],
)
def test_simulator_agrees_with_solver(plant, levels):
    simulated, exact = jaxsim.evaluate(plant, levels, seed=1), jaxsim.solve(plant, levels)
    assert_agrees(simulated.value, exact.value, sharp=0.03)
    assert simulated.metrics.keys() == exact.metrics.keys()
    for name, estimate in simulated.metrics.items():
        assert_agrees(estimate, exact.metrics[name], sharp=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "levels", "objective"),
    [(steady(**GAMMA), [11], "cost_rate"), (promoting(**GAMMA), [-2, 14], "profit_rate")],
)
def test_gamma_times_agree_with_an_event_simulator(plant, levels, objective):
    runs = [oracle.simulate(plant.to_dict(), levels, 30_000, seed, 200) for seed in range(40)]
    theirs = Estimate.of([run[objective] for run in runs])
    assert_agrees(jaxsim.evaluate(plant, levels).value, theirs, sharp=0.04)
    with pytest.raises(NoExactSolution):
        jaxsim.solve(plant)


def test_a_level_far_above_the_shortfall_keeps_its_resolution():
    """Float32 has steps of 8 near 10⁸; the promotion level is 16 below, and is still seen."""
    far = jaxsim.evaluate(promoting(level_range=[1e8, 1e8 + 64]), [[1e8, 1e8 + 16]] * 4)
    near = jaxsim.solve(promoting(), [0, 16])
    assert_agrees(far.metrics["promotion_share"], near.metrics["promotion_share"], sharp=0.01)


def test_prices_that_change_the_rates_leave_close_decisions_coupled():
    result = jaxsim.evaluate(promoting(), [[6, 21], [6.2, 21.2], [5.8, 21.2], [6.2, 20.8]])
    assert (result.difference(slice(1, 4), 0).half_width < result.value.half_width[0] / 8).all()


def test_pathwise_gradient_is_the_derivative_of_the_closed_form():
    plant, levels = steady(), np.array([[-5.0], [0.0], [4.0], [25.0]])
    above, here = (jaxsim.solve(plant, levels + step).value.mean for step in (1e-4, 0))
    engine = Engine(plant.problem())
    slopes = [engine.gradient(levels[None], KEYS, range(i, i + 4)) for i in range(0, 64, 4)]
    estimate = Estimate.of(np.array(slopes)[:, 0, :, 0], axis=0)
    assert_agrees(estimate, (above - here) / 1e-4, sharp=0.01)


@pytest.mark.slow
def test_reverse_mode_through_simulate_equals_the_engine():
    plant, level = steady(**GAMMA), np.array([16.0])

    def cost(level):
        return jaxsim.simulate(plant, level, fold_in(KEYS[0], 0), duration=9000)["cost_rate"]

    forward = Engine(plant.problem(), 9000).gradient(level[None, None], KEYS, range(1))
    assert abs(forward[0, 0, 0]) > 0.05
    assert jax.grad(cost)(level) == pytest.approx(forward[0, 0], rel=1e-4)


def test_windows_carry_the_state_on():
    """Near its capacity a plant that restarted in each window would never build its backlog."""
    plant = steady(demand_rates=[10.6])
    windows = Windows(Engine(plant.problem(), warmup=0), duration=1, replications=4096)
    costs = [windows.sample(np.zeros((1, 1, 1)), fold_in(KEYS[0], i)[None]) for i in range(24)]
    exact = jaxsim.solve(plant, [0]).value.mean[0]
    assert costs[0].mean() < 0.7 * exact
    assert_agrees(Estimate.of(costs[-1][0, 0]), exact, sharp=0.08)


@pytest.mark.parametrize(
    ("plant", "level", "end"),
    [
        (steady(level_range=[0, 4]), 4, "upper"),
        (steady(level_range=[40, 50]), 40, "lower"),
        (steady(level_range=[0, 50], backlog_cost=0.01), 0, "lower"),
        (promoting(level_range=[-20, 1], backlog_cost=30), 1, "upper"),
    ],
)
def test_an_optimum_on_the_edge_is_reported(plant, level, end):
    best = jaxsim.solve(plant)
    assert best.decisions[0, -1] == pytest.approx(level)
    assert end in best.details["on_bounds"]
    assert "level_range" in best.notes[-1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capacity": 4}, r"makes 3\.38462 .* mean demand of 3\.875.* above 4\.57955"),
        ({"level_range": [5, 5]}, "level_range"),
        ({"demand_rates": [10, 3]}, "lower first"),
        ({"demand_rates": [0, 0]}, "mean demand is 0"),
        ({"demand_rates": [3]}, "promotion: .* two demand_rates"),
        ({"demand_rates": [3], "promotion": None}, r"regular\.rate_to_high: .* remove it"),
        ({"regular": None}, "regular: is missing"),
        ({"regular": {"price": 5, "rate_to_high": 1}}, r"regular\.rate_to_low: is missing"),
        ({"promotion": {"rate_to_high": 1, "rate_to_low": 1}}, r"promotion\.price: is missing"),
        ({"promotion": {"price": 1, "rate_to_high": 0, "rate_to_low": 0}}, "both 0"),
    ],
)
def test_bad_plants_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        promoting(**changes)
