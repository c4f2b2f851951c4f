"""A program written against release 0.2.0, which uses the names that it added. Do not edit.

It writes into the current folder.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import experiments
import jaxsim
import learners
from experiments import plots
from tests.releases.v0_1_0.models import queue, shelf
from tests.releases.v0_1_0.program import raises
from tests.releases.v0_2_0 import models


def near(estimate, truth):
    """Within about six standard errors, which must be under a tenth of the truth."""
    margin = 3 * estimate.half_width + 1e-4 * np.abs(truth)
    return np.all((np.abs(estimate.mean - truth) <= margin) & (margin < 0.1 * np.abs(truth)))


def event_models():
    decisions = [{"fitters": 1, "spares": 0}, {"fitters": 2, "spares": 3}]
    exact = jaxsim.solve(models.repair_shop(), decisions)
    assert np.isclose(exact.value.mean[0], 201.63, atol=0.01)  # by the birth-death formula
    for layout in ("clock", "next_event"):
        shop = models.repair_shop(layout=layout, duration=4000, warmup=400, replications=128)
        result = jaxsim.evaluate(shop, decisions)
        assert near(result.value, exact.value.mean)
        for name in ("failures", "in_shop", "turnaround"):
            assert near(result.metrics[name], exact.metrics[name].mean)
    best = jaxsim.solve(shop)
    assert (best.decisions.tolist(), best.details["exact"]["proven"]) == ([[2, 3]], True)

    desk = models.desk(duration=2000, warmup=200)
    result = jaxsim.evaluate(desk, [[1], [2]], replications=128)
    present = np.array([0.8125, 0.3021])
    assert near(result.metrics["present"], present)
    assert near(result.value, 4 * present + [2, 3])
    assert raises(jaxsim.NoExactSolution, lambda: jaxsim.solve(desk, [1]))
    assert raises(jaxsim.InputError, lambda: models.desk(layout="clock"))

    lamps, light = models.lamps(), 5 * (1 - np.exp(-1))
    assert np.isclose(jaxsim.solve(lamps, [5]).value.mean[0], light, rtol=1e-4)
    assert near(jaxsim.evaluate(lamps, [5], replications=2048).value, light)
    assert len(jaxsim.Event("ticks", 1.0).branches) == 1


def shipped_models():
    time = jaxsim.Exponential(rate=2)
    desk = jaxsim.Station(name="desk", arrivals=jaxsim.Exponential(rate=1), service=time, places=1)
    office = jaxsim.Network(revenue=1, stations=[desk])
    assert np.isclose(jaxsim.solve(office).metrics["throughput"].mean[0], 6 / 7)
    centre = experiments.load_scenario("call-centre")
    prompt = jaxsim.ask(centre, minimize="capacity_cost", constraints=["wait[agents]<=0.1"])
    best = jaxsim.solve(prompt)
    assert best.feasible == [True]
    assert jaxsim.solve(prompt, best.decisions - 1).feasible == [False]
    plots.system(best)
    assert len(experiments.load_scenario("pump-plant").stations) == 5
    assert experiments.load_scenario("line12").problem().space.dimension == 11

    stall = jaxsim.Classic(name="cntnews", widen=2)
    plan = jaxsim.Plan(stall.problem(), np.array(stall.facts.best_decision))
    assert near(jaxsim.evaluate(*plan, replications=20_000).value, stall.facts.best_known)
    assert stall.facts.budget == 1000

    shop = jaxsim.Inventory(
        policy="s_S",
        backorders=True,
        lead_time=0,
        capacity=30,
        demand=jaxsim.Poisson(mean=6),
        holding_cost=1,
        shortage_cost=4,
        order_cost=5,
    )
    assert jaxsim.solve(shop).decisions.tolist() == [[4, 10]]
    machine = jaxsim.Tabular(
        transitions=[[[0.5, 0.5], [0, 1]], [[1, 0], [1, 0]]],
        rewards=[[10, 0], [1, -3]],
        allowed=[[True, False], [True, True]],
        discount=0.9,
    )
    assert np.isclose(jaxsim.solve(machine).value.mean[0], 8.65 / 0.145)
    for distribution in (
        jaxsim.Erlang(shape=4, rate=2),
        jaxsim.Normal(mean=2, sd=0.2),
        jaxsim.Triangular(low=1, mode=1.5, high=3.5),
        jaxsim.Poisson(mean=2),
    ):
        assert np.isclose(distribution.mean, 2)
        median = distribution.sampler()(jnp.array(0.5))
        assert np.isclose(median, distribution.quantile(0.5), rtol=1e-4)


def own_models():
    kiosk = models.kiosk()
    assert kiosk.space.labels == ["staff", "shares_1", "shares_2"]
    assert kiosk.space.contains([[1, 0.5, 0.5], [1, 0.5, 0.2]]).tolist() == [True, False]
    assert (kiosk.replications, kiosk.budget, kiosk.length.time) == (512, 2000, 10)
    result = jaxsim.evaluate(kiosk, {"staff": 2, "shares": [0.25, 0.75]})
    assert near(result.value, 15)
    assert near(result.metrics["waits"], 21)

    with warnings.catch_warnings(record=True, action="always") as doubts:
        result = jaxsim.evaluate(models.discounted_shelf(), [0], replications=8)
    assert np.isclose(result.value.mean[0], 5.25)
    assert jaxsim.NoVarianceWarning in [doubt.category for doubt in doubts]
    assert issubclass(jaxsim.RareEventWarning, Warning)

    exact = jaxsim.Exact(
        lambda speed: speed[0] + 4 / (speed[0] - 1),
        optimum=lambda: jaxsim.Solution([3], note="A guess.", proven=False),
    )
    best = jaxsim.solve(replace(queue(), exact=exact))
    assert (best.value.mean.tolist(), best.details["exact"]["proven"]) == ([5], False)


def constraints():
    crew, limit = models.crew(), jaxsim.Constraint.parse("delay<=3.5")
    assert (limit.metric, limit.limit, limit.slack(3.0)) == ("delay", 3.5, 0.5)
    assert limit.to_dict() == {"metric": "delay", "at_most": 3.5}
    assert jaxsim.evaluate(crew, [[1, 0], [4, 2]]).feasible == [False, True]
    best = learners.optimize(
        crew, budget=2000, seconds=600, memory=1 << 28, baseline={"fitters": 4, "helpers": 2}
    )
    assert (best.decision_by_name, best.feasible) == ({"fitters": 2, "helpers": 2}, [True])
    assert best.to_dict()["constraints"][0]["met"] is True
    plots.baselines(best)
    assert plots.sensitivity(best, replications=8).shape == (2, 2)
    quick = learners.optimize(
        crew, "select", budget=2000, minimize="delay", constraints=["cost<=13.5"]
    )
    assert quick.decision.tolist() == [3, 2]


def own_learners():
    def distance(point, seed):
        return ((point - 3) ** 2).sum() + np.random.default_rng(seed).normal(0, 0.01)

    plane = jaxsim.reals("point", [0, 0], np.inf)
    bowl = jaxsim.from_function(distance, plane, models.COST, start=[2, 2])
    for name, settings in (("cma", {"population": 8}), ("trust-region", {"radius": 0.1})):
        best = learners.optimize(bowl, name, budget=2000, **settings)
        assert np.allclose(best.decision, 3, atol=0.5)

    def by_hand(search: learners.Search):
        assert search.objective.direction == "min"
        assert [limit.metric for limit in search.constraints] == ["delay"]
        left, decisions = search.left, search.space.projected(search.rng.uniform(0, 4, (3, 2)))
        costs = search.metrics(decisions, ["cost"], 2)["cost"]
        assert np.allclose(search.score(decisions, 2, fresh=True), -costs)
        assert search.left == left - 12
        return [2, 2]

    assert learners.optimize(models.crew(), by_hand, budget=100).decision.tolist() == [2, 2]
    learners.check(models.random_search, bowl, budget=400, batch=64)
    assert raises(learners.LearnerError, lambda: learners.optimize(bowl, lambda search: None))

    class Sweep(learners.SearchLearner):
        def init(self, key):
            return jnp.array([4])

        def ask(self, state):
            return state, jnp.array([[0], [2], [4]])

        def tell(self, state, decisions, scores):
            return decisions[scores.mean(1).argmax()]

        def recommend(self, state):
            return state

    assert learners.optimize(shelf(), Sweep, budget=100).decision.tolist() == [0]
    table = learners.optimize(shelf(), models.Myopic, budget=20_000, runs=1, simplify=False)
    assert table.decision.tolist() == [0] * 6

    for learner in (
        learners.MCAT(states=1, actions=2, lowest=0, highest=1, clip=False),
        learners.NeuralSMART(features=1, actions=2, separate=True, anchor=0),
    ):
        assert learner.recommend(jax.jit(learner.init)(jax.random.key(0))).ndim == 1


def comparisons():
    run = experiments.compare(
        {"crew": models.crew()},
        {"mine": {"learner": models.random_search, "batch": 200}},
        runs=2,
        budget=800,
        minimize="delay",
        constraints=["cost<=13.5"],
        replications=16,
        memory=1 << 28,
    )
    assert run.results["feasible"].tolist() == [True, True]
    assert run.results["decision_fitters"].tolist() == [3, 3]
    assert [plan.decision.tolist() for plan in run.plans(0)] == [[3, 2], [3, 2]]


def fitting():
    def mean(*data, **options):
        return experiments.fit(*data, dist="exponential", **options).best.mean

    Path("lives.csv").write_text(
        "hours;running;units;seen\n10,5;0;2;0\n30,5;0;1;5\n41,5;0;1;0\n58;1;2;4\n"
    )
    columns = {"time": "hours", "censored": "running", "count": "units", "entry": "seen"}
    assert np.isclose(mean("lives.csv", separator=";", decimal=",", **columns), 49, rtol=1e-3)
    stops = pd.DataFrame(
        {
            "stopped": ["01/02/2020 10:00", "03/02/2020 11:00", "05/02/2020 12:00"],
            "restarted": ["01/02/2020 11:00", "03/02/2020 13:00", "06/02/2020 12:00"],
        }
    )
    columns = {"start": "stopped", "end": "restarted"}
    assert np.isclose(mean(stops, unit="h", dates="dmy", **columns), 9, rtol=1e-3)
    assert 20 < mean([10, 20, 30], until=[20, 30, 40]) < 30
    fits = experiments.fit(jaxsim.Weibull(shape=3, scale=1).quantile(np.arange(0.5, 50) / 50))
    assert fits.recommended == fits.best
    assert np.isclose(fits.to_dict()["fits"][0]["mean"], 0.893, rtol=0.01)


PARTS = [event_models, shipped_models, own_models, constraints, own_learners, comparisons, fitting]

if __name__ == "__main__":
    jaxsim.use_all_cores()
    for part in PARTS:
        part()
