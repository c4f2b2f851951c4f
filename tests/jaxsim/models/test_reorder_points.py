"""Inventory with backorders, lead times and (s, S) policies."""

import itertools

import numpy as np
import pytest

import jaxsim
import learners
from jaxsim import Empirical, InputError, Inventory, NoExactSolution
from jaxsim.problem import with_table
from tests.support import assert_agrees, small_inventory

STORE = Inventory(
    policy="s_S",
    backorders=True,
    lead_time=2,
    capacity=60,
    holding_cost=1,
    shortage_cost=4,
    order_cost=5,
    demand=jaxsim.Poisson(mean=6),
)
LUMPY = Empirical(values=[0, 2, 7], weights=[2, 5, 3])


def cost_of_path(model, demands, point, level):
    """By the rules as written, with a list of the orders that are due."""
    stock, due, cost, met = model.initial_stock, [0] * (len(demands) + (model.lead_time or 0)), 0, 0
    for period, demand in enumerate(demands):
        position = stock + sum(due[period:])
        order = level - position if position <= point else 0
        due[period + (model.lead_time or 0)] += order
        stock += due[period]
        met += min(max(stock, 0), demand)
        stock -= demand
        paid = model.holding_cost * max(stock, 0) + model.shortage_cost * max(-stock, 0)
        cost += model.discount**period * (paid + model.order_cost * (order > 0))
        stock = stock if model.backorders else max(stock, 0)
    return cost, met


@pytest.mark.parametrize(
    ("lead_time", "best", "cost"), [(2, [17, 25], 10.027365), (0, [4, 10], 8.034112)]
)
def test_the_known_optima(lead_time, best, cost):
    """The second is Example 4.7 of Snyder and Shen, Fundamentals of Supply Chain Theory."""
    solved = jaxsim.solve(STORE.replace(lead_time=lead_time))
    assert solved.decisions.tolist() == [best]
    assert solved.value.mean[0] == pytest.approx(cost, abs=1e-6)


@pytest.mark.slow
def test_the_search_finds_the_best_pair_and_the_cheapest_that_meets_a_fill_rate():
    assert learners.optimize(STORE).decision.tolist() == [17, 25]
    question = jaxsim.ask(STORE, constraints=["fill_rate>=0.98"])
    found = learners.optimize(question)
    assert found.decisions.tolist() == jaxsim.solve(question).decisions.tolist() == [[21, 27]]
    assert found.feasible == [True]


@pytest.mark.parametrize(
    ("keys", "decision"),
    [
        ({"lead_time": 3}, [-2, 15]),
        ({"lead_time": 0, "backorders": False}, [1, 9]),
        ({"lead_time": 1, "policy": "order_up_to"}, [8]),
    ],
)
def test_the_long_run_against_one_long_path(keys, decision):
    model = STORE.replace(demand=LUMPY, capacity=20, **keys)
    exact, simulated = jaxsim.solve(model, decision), jaxsim.evaluate(model, decision)
    for name in ("cost_rate", *exact.metrics):
        assert_agrees(simulated.metrics[name], exact.metrics[name].mean, sharp=0.03)
    paths = np.random.default_rng(0).choice([0, 2, 7], (120, 600), p=[0.2, 0.5, 0.3]).tolist()
    pair = decision if len(decision) == 2 else (decision[0] - 1, decision[0])
    costs = [
        cost_of_path(model, x, *pair)[0] - cost_of_path(model, x[:50], *pair)[0] for x in paths
    ]
    assert_agrees(jaxsim.Estimate.of(np.array(costs) / 550), exact.value.mean[0], sharp=0.04)
    every = jaxsim.solve(model, model.problem().space.enumerate()).value.mean
    assert jaxsim.solve(model).value.mean[0] == pytest.approx(every.min())


@pytest.mark.parametrize(
    "keys",
    [
        {"lead_time": 2, "initial_stock": -3},
        {"lead_time": 0, "backorders": False, "initial_stock": 4},
        {"lead_time": 1, "backorders": False},
    ],
)
def test_a_horizon_against_every_path(keys):
    model = STORE.replace(demand=LUMPY, capacity=14, horizon=5, discount=0.9, **keys)
    cost, met = sum(
        np.prod([mass for _, mass in path])
        * np.array(cost_of_path(model, [d for d, _ in path], 3, 11))
        for path in itertools.product(zip(*LUMPY.masses(), strict=True), repeat=5)
    )
    simulated = jaxsim.evaluate(model, [3, 11])
    assert_agrees(simulated.value, cost, sharp=0.02)
    assert_agrees(simulated.metrics["fill_rate"], met / 5 / LUMPY.mean, sharp=0.02)
    if model.lead_time and not model.backorders:
        with pytest.raises(NoExactSolution, match="lost sales and a lead time"):
            jaxsim.solve(model, [3, 11])
    else:
        exact = jaxsim.solve(model, [3, 11])
        assert exact.value.mean[0] == pytest.approx(cost)
        assert exact.metrics["fill_rate"].mean[0] == pytest.approx(met / 5 / LUMPY.mean)


def test_the_optimum_with_backorders_is_attained_by_its_table():
    model = STORE.replace(
        demand=LUMPY, capacity=14, horizon=4, lead_time=0, order_cost=12, policy=None
    )
    tables, best = with_table(model.problem()), jaxsim.solve(model).value.mean
    assert_agrees(jaxsim.evaluate(tables, jaxsim.solve(tables).decisions).value, best, sharp=0.01)
    assert best < 0.999 * jaxsim.solve(model.replace(policy="s_S")).value.mean


def test_a_deep_backlog():
    keys = {"lead_time": 0, "policy": None, "order_cost": 0}
    batches = STORE.replace(horizon=10, capacity=5, orders=[0, 10], demand=2, **keys)
    for run in (jaxsim.solve, jaxsim.evaluate):
        assert run(batches, [10] * 10).value.mean[0] == pytest.approx(100)
    patient = batches.replace(
        horizon=30, capacity=10, orders=None, demand=1, shortage_cost=1, order_cost=30
    )
    best = jaxsim.solve(patient)
    assert best.value.mean[0] == pytest.approx(153)
    assert np.any(best.details["optimal_orders"])
    assert not jaxsim.solve(with_table(patient.problem())).details["exact"]["proven"]


def test_the_table_shows_s_and_S_and_no_levels_that_miss_its_cost():
    solved = jaxsim.solve(small_inventory(order_cost=5, shortage_cost=10))
    pairs, table = solved.details["optimal_s_S"], str(solved).split("\n\n")[0]
    for orders, point, level in zip(solved.details["optimal_orders"], *pairs.values(), strict=True):
        assert orders == [(level - stock) * (stock <= point) for stock in range(21)]
    assert "levels" not in table
    assert ", ".join(map(str, pairs["S"])) in table


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"backorders": False, "initial_stock": -1}, "set backorders = true"),
        ({"orders": [0, 5]}, "orders any amount"),
        ({"discount": 0.9}, "discount: this needs a horizon"),
        ({"demand": 0}, "no long run"),
        ({"lead_time": 1.5}, "lead_time"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        STORE.replace(**changes)
