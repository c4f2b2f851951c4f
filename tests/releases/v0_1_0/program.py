"""A program written against release 0.1.0, which uses every name of its reference. Do not edit.

It writes into the current folder.
"""

import json
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

import experiments
import jaxsim
import jaxsim.gym
import learners
from experiments import plots
from tests.releases.v0_1_0 import models


def raises(kind, call):
    try:
        call()
    except kind:
        return True
    return False


def shipped_models():
    time, life = jaxsim.Exponential(rate=2), jaxsim.Gamma(shape=2, mean=30)
    line = jaxsim.TransferLine(
        blocking="before_service",
        profit_per_part=5,
        holding_cost=0.1,
        max_buffer=6,
        machines=[jaxsim.Machine(processing=time)] * 2,
    )
    exact = jaxsim.solve(line, [3])
    assert isinstance(exact, jaxsim.Evaluation)
    assert np.isclose(exact.metrics["throughput"].mean[0], 1.5)
    assert jaxsim.solve(line.replace(holding_cost=0)).decisions.tolist() == [[6]]

    for name, kind, part, key in (
        ("maintenance-1", jaxsim.Maintenance, jaxsim.Product, "products"),
        ("airline-13", jaxsim.Airline, jaxsim.FareClass, "classes"),
        ("promotion", jaxsim.Hedging, jaxsim.Market, "promotion"),
        ("inventory", jaxsim.Inventory, None, None),
        ("tabular", jaxsim.Tabular, None, None),
    ):
        keys = experiments.load_scenario(name).to_dict()
        if part:
            many = isinstance(keys[key], list)
            keys[key] = [part(**entry) for entry in keys[key]] if many else part(**keys[key])
        assert isinstance(kind(**keys).problem(), jaxsim.Problem)

    for distribution in (
        jaxsim.Weibull(shape=1, scale=2),
        jaxsim.Lognormal(mean=2, sd=1),
        jaxsim.Uniform(low=1, high=3),
        jaxsim.Constant(value=2),
        jaxsim.Empirical(values=[1, 4], weights=[2, 1]),
    ):
        median = distribution.quantile(0.5)
        assert np.isclose(distribution.mean, 2)
        assert distribution.cdf(median) >= 0.499
        assert np.isclose(distribution.sampler()(jnp.array(0.5)), median, rtol=1e-4)
    best = jaxsim.age_replacement(
        life, maintenance_cost=1, repair_cost=20, maintenance_time=0, repair_time=0
    )
    assert 0 < best.age < 30
    assert best.cost_rate < 20 / 30
    assert raises(jaxsim.InputError, lambda: line.replace(max_buffer=-1))
    assert raises(jaxsim.NoExactSolution, lambda: jaxsim.solve(models.queue()))
    assert issubclass(jaxsim.SimulationError, RuntimeError)


def own_models():
    queue = models.queue()
    jaxsim.check(queue)
    shares = []
    result = jaxsim.evaluate(
        queue,
        [[2], [3]],
        replications=200,
        duration=2000,
        warmup=200,
        seed=1,
        noise="independent",
        memory=1 << 28,
        progress=shares.append,
    )
    assert np.allclose(result.value.mean, [6, 5], rtol=0.03)
    assert result.samples.shape == (2, 200)
    assert result.difference(1, 0).high < 0 < result.value.at(0).half_width
    assert list(result.to_frame()) == ["speed_1", "mean", "low", "high"]
    assert result.to_dict()["results"][1]["difference_from_first"]["low"] < 0
    assert (result.details["replications"], result.notes, shares[-1]) == (200, (), 1)
    assert jaxsim.Estimate.of([1.0, 3.0]).mean == 2
    assert (queue.replications, queue.budget, queue.space.dimension) == (64, 2000, 1)
    fewer = replace(queue, replications=8)
    assert (jaxsim.evaluate(fewer, [3]).samples.shape, fewer.budget) == ((1, 8), 2000)

    def cost(speed):
        return jaxsim.simulate(queue, speed, jax.random.key(0), duration=500, warmup=50)["cost"]

    assert jax.grad(cost)(jnp.array([2.0]))[0] < 0
    with warnings.catch_warnings(record=True, action="always") as doubts:
        jaxsim.evaluate(models.queue(3.0), [2], warmup=0)
    assert doubts[0].category is jaxsim.DriftWarning

    best = learners.optimize(models.stall(), "annealing", budget=200, seed=1, chains=4)
    assert best.decision[0] <= best.decision[1] <= 40 - best.decision[0]
    environment = jaxsim.gym.Environment(models.shelf(), observe="cell", max_steps=5)
    assert environment.reset(seed=0)[0] == 5
    assert environment.step(0)[:2] == (4, 3)


def optimisation():
    shelf, shares = models.shelf(), []
    best = learners.optimize(
        shelf, budget=3000, seed=2, baseline=[4], duration=500, warmup=50, progress=shares.append
    )
    assert isinstance(best, learners.Recommendation)
    assert best.decision.tolist() == best.plan.decision.tolist() == [0]
    assert best.trace[-1][1].problem is best.plan.problem
    printed = json.loads(json.dumps(best.to_dict()))
    assert printed["baselines"]["baseline"]["gain"]["low"] > 0
    assert printed["on_bounds"] == {"lower": [0]}
    assert {"learner", "spent", "budget_unit", "steps", "seed", "unit"} <= printed.keys()
    promised = {"covers", "candidates", "survivors", "confidence", "tolerance", "within", "reached"}
    assert promised <= printed["guarantee"].keys()

    table = learners.optimize(shelf, "smart", budget=50_000, runs=2)
    experiments.save_policy("policy", table)
    problem, decision = experiments.load_policy("policy", shelf)[:2]
    assert jaxsim.evaluate(problem, decision).value.mean[0] > 1.9
    plots.policy_map(table.plan)


def steps_at_a_time():
    space, key = jaxsim.integers("point", [0, 0], 9), jax.random.key(0)
    plane = jaxsim.reals("point", [0, 0], 9, total=12)
    for learner, arguments in (
        (learners.Automata.over(space, batch=8), {"bounds": jnp.array([-60.0, 0.0])}),
        (learners.Annealing(space=space), {"starts": jnp.zeros((4, 2), int), "temperature": 1}),
        (learners.SPSA(space=plane), {"start": jnp.ones(2), "perturbation": 0.5}),
        (learners.Pathwise(space=plane), {"start": jnp.ones(2)}),
        (learners.SAMW(space=space, policies=space.enumerate(), ends=(-60.0, 0.0)), {}),
    ):

        @jax.jit
        def iterate(state, learner=learner):
            state, decisions = learner.ask(state)
            offsets = decisions.astype(float) - 4
            scores = -(offsets**2).sum(1, keepdims=True)
            told = -2 * offsets if isinstance(learner, learners.Pathwise) else scores
            return learner.tell(state, decisions, told)

        state = learner.init(key, **arguments)
        for _ in range(128):
            state = iterate(state)
        assert np.allclose(learner.recommend(state), 4, atol=1)
        assert learner.done(state).shape == ()
    assert np.isclose(learner.distribution(state).sum(), 1)
    assert learner.estimate(state) < 0

    allowed, half = jnp.array([False, True]), jnp.array(0.5)
    for learner, seen in (
        (learners.MCAT(states=1, actions=2, lowest=0, highest=1), jnp.int32(0)),
        (learners.SMART(states=1, actions=2, relaxation=0.01), jnp.int32(0)),
        (learners.NeuralSMART(features=1, actions=2), jnp.ones(1)),
    ):
        state, action = jax.jit(learner.act)(learner.init(key), seen, allowed, half)
        state = jax.jit(learner.update)(state, half, half, seen, allowed)
        assert action == 1
        assert learner.recommend(state).ndim == 1


def comparisons():
    experiments.compare(
        {"stall": models.stall()},
        {"cool": {"learner": "annealing", "chains": 2}},
        runs=2,
        budget=40,
        settings={"temperature": [0.1, 1]},
        replications=8,
        seed=3,
        out="run",
    )
    run = experiments.load_run("run")
    cell = run.cell("stall", "cool (temperature=1)")
    assert (len(run.summary), len(run.results), len(run.metrics), run.failures) == (2, 4, 0, {})
    assert len(run.decisions(cell)) == len(run.details(cell)) == 2
    assert run.progress["spent"].max() <= run.manifest["configuration"]["cells"][0]["budget"]
    plots.progress(run, "stall")
    plots.final_gaps(run, scenario="stall")
    plots.solvability(run, within=0.05)
    plots.sweep(run, "temperature")
    plots.surface(models.stall(), {"path": [[0, 1], [5, 9]]}, points=4, replications=2)

    times = np.random.default_rng(0).weibull(3, 400)
    fitted = experiments.fit(np.minimum(times, 1.2), failed=times < 1.2)
    assert fitted.best is not None
    assert len(fitted.fits) == 4
    fitted.plot()


PARTS = [shipped_models, own_models, optimisation, steps_at_a_time, comparisons]

if __name__ == "__main__":
    jaxsim.use_all_cores()
    for part in PARTS:
        part()
