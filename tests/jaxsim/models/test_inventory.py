import itertools

import numpy as np
import pytest
from scipy import stats

import jaxsim
from experiments import load_scenario
from jaxsim import Empirical, InputError, Inventory, NoExactSolution, Poisson
from jaxsim.problem import with_table
from tests.support import INVENTORY_OPTIMA, assert_agrees, small_inventory

SHOP = Inventory(
    horizon=4,
    capacity=11,
    initial_stock=2,
    holding_cost=1.5,
    shortage_cost=7,
    order_cost=4,
    discount=0.8,
    orders=[7, 0, 3],
    levels=[0, 5, 9, 14],
    demand=Empirical(values=[6, 0, 13, 2], weights=[3, 1, 1, 5]),
)


def over_every_path(model, levels):
    """The expected cost by the rules as written, one sequence of demands at a time."""
    total = 0
    for path in itertools.product(zip(*model.demand.masses(), strict=True), repeat=model.horizon):
        stock, cost = model.initial_stock, 0
        for period, (level, (demand, _)) in enumerate(zip(levels, path, strict=True)):
            fit = [o for o in model.orders if stock + o <= min(level, model.capacity)]
            order = max(fit, default=0)
            stock, lost = max(stock + order - demand, 0), max(demand - stock - order, 0)
            paid = model.holding_cost * stock + model.shortage_cost * lost
            cost += model.discount**period * (paid + model.order_cost * (order > 0))
        total += cost * np.prod([mass for _, mass in path])
    return total


def test_the_paper_has_eight_optimal_policies():
    problem = load_scenario("inventory").problem()
    solved = jaxsim.solve(problem)
    assert solved.value.mean[0] == pytest.approx(90)
    assert_agrees(jaxsim.evaluate(problem, solved.decisions).value, 90, sharp=0.015)
    assert np.isclose(jaxsim.solve(problem, problem.space.enumerate()).value.mean, 90).sum() == 8


@pytest.mark.parametrize(("keys", "best"), INVENTORY_OPTIMA)
def test_reference_optima(keys, best):
    problem = small_inventory(**keys).problem()
    assert jaxsim.solve(problem).value.mean[0] == pytest.approx(best)
    tables = with_table(problem)
    simulated = jaxsim.evaluate(tables, jaxsim.solve(tables).decisions)
    assert_agrees(simulated.value, best, sharp=0.02)


def test_values_with_a_discount_and_a_fixed_cost():
    levels = [[14, 5, 9, 0], [9, 14, 0, 5]]
    exact = jaxsim.solve(SHOP, levels)
    np.testing.assert_allclose(exact.value.mean, [over_every_path(SHOP, x) for x in levels])
    simulated = jaxsim.evaluate(SHOP, levels, replications=500_000)
    assert_agrees(simulated.value, exact.value.mean, sharp=0.01)
    for name, metric in exact.metrics.items():
        assert_agrees(simulated.metrics[name], metric.mean, sharp=0.01)
    low, high = SHOP.problem().objective.bounds
    assert low <= simulated.samples.min() < simulated.samples.max() <= high


@pytest.mark.parametrize("mean", [0.02, 3.7, 60])
def test_poisson_demand(mean):
    shop, levels = SHOP.replace(demand=Poisson(mean=mean)), [[14, 5, 9, 0], [0, 0, 0, 0]]
    listed = Empirical(values=range(200), weights=stats.poisson.pmf(range(200), mean))
    for decisions in (None, levels):
        exact = jaxsim.solve(shop, decisions)
        expected = jaxsim.solve(SHOP.replace(demand=listed), decisions).value.mean
        np.testing.assert_allclose(exact.value.mean, expected)
    simulated = jaxsim.evaluate(shop, levels, replications=50_000)
    assert_agrees(simulated.value, expected, sharp=0.02)
    low, high = shop.problem().objective.bounds
    assert low <= simulated.samples.min() < simulated.samples.max() <= high < np.inf


def test_a_bare_number_as_demand():
    """Orders of 3 and 3 leave 1 and 0 units, and the next two periods each lose 4 sales."""
    shop, cost = SHOP.replace(demand=4), 4 + 1.5 + 0.8 * 4 + (0.8**2 + 0.8**3) * 4 * 7
    for run in (jaxsim.solve, jaxsim.evaluate):
        assert run(shop, [5, 5, 0, 0]).value.mean[0] == pytest.approx(cost)


def test_solve_says_when_no_levels_attain_the_optimum():
    problem = small_inventory(order_cost=5, shortage_cost=10).problem()
    solved = jaxsim.solve(problem)
    own = jaxsim.solve(problem, solved.decisions).value.mean[0]
    assert solved.details["order_up_to_cost"] == pytest.approx(own)
    assert own > 1.01 * solved.value.mean[0]
    assert "do not attain" in solved.notes[0]
    table = np.ravel(solved.details["optimal_orders"])  # here an action is its own order
    assert jaxsim.solve(with_table(problem), table).value.mean == pytest.approx(solved.value.mean)


def test_the_levels_of_solve_are_the_best_of_all():
    problem = SHOP.problem()
    every = jaxsim.solve(problem, problem.space.enumerate()).value.mean
    assert jaxsim.solve(problem, jaxsim.solve(problem).decisions).value.mean[0] == every.min()


def test_levels_as_a_table_and_back():
    problem = small_inventory(shortage_cost=4).problem()
    table = problem.control.tabulate(np.array([9, 0, 6]))
    assert problem.control.nearest(table).tolist() == [9, 0, 6]
    value = jaxsim.solve(problem, [9, 0, 6]).value.mean
    assert jaxsim.solve(with_table(problem), table).value.mean == pytest.approx(value)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial_stock": 12}, "initial_stock: 12 is above the capacity"),
        ({"orders": [3]}, "orders: add 0"),
        ({"demand": {"dist": "exponential", "mean": 2}}, "demand: exponential is not discrete"),
        ({"demand": {"dist": "constant", "value": 2.5}}, "demand: 2.5 is not a whole number"),
        ({"demand": 2.5}, "demand: 2.5 is not a whole number"),
        ({"demand": Poisson(mean=99_000)}, "can pass the limit of 100,000: count in a larger unit"),
        ({"discount": 1.1}, "discount"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        SHOP.replace(**changes)


def test_a_huge_shelf_has_no_exact_solution():
    with pytest.raises(NoExactSolution, match="larger units"):
        jaxsim.solve(SHOP.replace(capacity=100_000, orders=None, levels=None))
