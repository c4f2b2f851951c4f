"""The calls that made `stored/`, run with release 0.2.0 in an empty folder. Do not run it again.

Each function with an `out` takes the folder to write, so a test repeats the call to resume it.
Reports, lock files and tracebacks were left out of the copy.
"""

import contextlib
import json
from pathlib import Path

import experiments
import jaxsim
import learners
from tests.releases.interface import json_keys
from tests.releases.v0_1_0.models import shelf
from tests.releases.v0_1_0.store import NETWORKS, TINY, stop_after, stop_each_training
from tests.releases.v0_2_0 import models
from tests.support import simoptax

SHIPPED = ["call-centre", "rework-cell", "pump-plant", "line12"]
TESTBED = [
    *("sscont", "san", "ironore", "ironore-continuous", "network", "hotel"),
    *("facsize", "contam", "cntnews", "dualsourcing", "mm1", "paramesti"),
]
PROMPT = ["--minimize", "capacity_cost", "--require", "wait[agents]<=0.1"]
COMMANDS = [
    ["list"],
    ["show", "call-centre"],
    ["evaluate", "call-centre", "--decision", "9", "--decision", "12", *PROMPT],
    ["solve", "call-centre", *PROMPT],
    ["compare", "cntnews", "--learner", "cma", "--runs", "2", "--budget", "200", "--out", "run"],
    ["fit", "lives.csv", "--time", "hours", "--censored", "running", "--count", "units"],
]
LIVES = "hours,running,units\n" + "".join(f"{10 * n},{int(n > 8)},3\n" for n in range(1, 11))


def changed(name, **keys):
    return experiments.load_scenario(name).replace(**keys)


def reordering():
    return jaxsim.Inventory(
        policy="s_S",
        backorders=True,
        lead_time=2,
        capacity=60,
        demand=jaxsim.Poisson(mean=6),
        holding_cost=1,
        shortage_cost=4,
        order_cost=5,
    )


def with_new_keys():
    machines = [
        jaxsim.Machine(name="saw", processing=jaxsim.Normal(mean=1, sd=0.2)),
        jaxsim.Machine(name="lathe", processing=jaxsim.Triangular(low=0.5, mode=1, high=2)),
        jaxsim.Machine(name="press", processing=jaxsim.Erlang(shape=3, mean=1)),
    ]
    classes = [
        jaxsim.FareClass(name="saver", fare=100, share=0.7),
        jaxsim.FareClass(name="full", fare=250, share=0.3),
    ]
    return {
        "named-line": changed(
            "flow-line", machines=machines, holding_cost=0.1, charge_part_in_work=True
        ),
        "named-classes": changed("airline-13", classes=classes),
        "resumed-parts": changed("maintenance-1", interrupted="resumed"),
        "reordering": reordering(),
        "discounted": changed("tabular", discount=0.9, allowed=[[True, False], [True, True]]),
        "pallets": changed("rework-cell", pallets={"low": 2, "high": 9}),
        "widened": jaxsim.Classic(name="cntnews", widen=2),
    }


POLICIES = {
    "one_station": ("call-centre", "select", {"budget": 200}),
    "stations": ("pump-plant", "annealing", {"budget": 24}),
    "event_model": (models.repair_shop, "select", {"budget": 200}),
    "mixed": (models.kiosk, "cma", {"budget": 500}),
    "shares": ("network", "cma", {"budget": 200}),
    "s_S": (reordering, "annealing", {"budget": 50}),
    "own_actions": (shelf, models.Myopic, {"budget": 9000, "runs": 1, "simplify": False}),
    "network_weights": ("tabular", "neural-smart", {"budget": 2000, "runs": 1, "copies": 2}),
}


def finished(out):
    """Under a constraint, on a joint space, with learners that are new or the user's own."""
    return experiments.compare(
        {"crew": models.crew()},
        {"cma": "cma", "function": models.random_search, "ask and tell": models.Sampling},
        budget=400,
        settings={"function.batch": [8, 16]},
        minimize="delay",
        constraints=["cost<=13.5"],
        out=out,
        **TINY,
    )


def optimized(out):
    search = ["--learner", "select", "--budget", 400, "--baseline", 16]
    return simoptax("optimize", "call-centre", *PROMPT, *search, "--out", out, "--json").json()


def annealed(scenarios, out, **options):
    """Two cells for each scenario. Stopped in the second cell."""
    sweep = {"temperature": [0.1, 1]}
    return experiments.compare(
        scenarios, "annealing", budget=24, settings=sweep, out=out, **TINY | options
    )


def general_events(out, mean=0.5, **options):
    return annealed({"desk": models.desk(mean)}, out, **options)


def exponential_events(out, wage=35.0, **options):
    return annealed({"shop": models.repair_shop(wage=wage)}, out, **options)


def terminating_events(out, **options):
    return annealed({"lamps": models.lamps()}, out, **options)


def line12_model(out, **options):
    return annealed({"line12": experiments.load_scenario("line12")}, out, **options)


def line12_problem(out, **options):
    return annealed({"line12": experiments.load_scenario("line12").problem()}, out, **options)


def network_problem(out, **options):
    return annealed({"centre": experiments.load_scenario("call-centre").problem()}, out, **options)


def new_models(out, **options):
    """Stopped in its second cell."""
    scenarios = {name: name for name in ("pump-plant", "call-centre", "contam")}
    scenarios["reordering"] = reordering()
    return experiments.compare(scenarios, "annealing", budget=24, out=out, **TINY | options)


def own_problems(out, wage=0.25, **options):
    """Stopped in its second cell."""
    problems = {
        "crew": models.crew(),
        "kiosk": models.kiosk(wage),
        "shelf": models.discounted_shelf(),
    }
    return experiments.compare(problems, models.random_search, budget=32, out=out, **TINY | options)


def training(out, **options):
    """Stopped halfway through each training."""
    entrants = {
        "function": {"learner": models.random_search, "budget": 32},
        "mine": {"learner": models.Myopic, "budget": 9000},
        "smart": {"learner": "smart", "budget": 9000},
        "networks": NETWORKS,
    }
    return experiments.compare("tabular", entrants, duration=5000, out=out, **TINY | options)


HALF_FINISHED = {
    general_events: stop_after(0.51),
    exponential_events: stop_after(0.51),
    terminating_events: stop_after(0.51),
    line12_model: stop_after(0.51),
    line12_problem: stop_after(0.51),
    network_problem: stop_after(0.51),
    new_models: stop_after(0.26),
    own_problems: stop_after(0.34),
    training: stop_each_training,
}


def printed(command):
    """What a command prints as JSON. It reads and writes in the current folder."""
    Path("lives.csv").write_text(LIVES)
    return simoptax(*command, "--json").json()


def value_of(model):
    """With enough replications for an interval of 1.5%. Some starts of the test bed give only 0."""
    problem = model.problem()
    known = model.facts.best_decision if isinstance(model, jaxsim.Classic) else None
    decision = problem.space.typical() if known is None else known
    replications = 2048 if problem.constraints else 32
    while True:
        result = jaxsim.evaluate(model, decision, replications=replications, seed=1)
        if result.value.half_width[0] <= 0.015 * abs(result.value.mean[0]):
            return result.to_dict()["results"][0] | {"replications": replications}
        replications *= 4


def write_lines(path, entries):
    lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    Path(path).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    import tempfile

    from experiments.scenarios import to_toml

    jaxsim.use_all_cores()
    finished(Path("finished"))
    optimized(Path("optimized"))
    for call, progress in HALF_FINISHED.items():
        with contextlib.suppress(KeyboardInterrupt):
            call(Path(call.__name__), progress=progress)
    for name, (scenario, learner, options) in POLICIES.items():
        model = scenario() if callable(scenario) else experiments.load_scenario(scenario)
        experiments.save_policy(
            Path("policies", name), learners.optimize(model, learner, **options)
        )
    Path("scenarios").mkdir()
    scenarios = {name: experiments.load_scenario(name) for name in SHIPPED + TESTBED}
    scenarios |= with_new_keys()
    for name, model in scenarios.items():
        Path("scenarios", f"{name}.toml").write_text(to_toml(model))
    write_lines("scenarios/values.json", {name: value_of(x) for name, x in scenarios.items()})
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        keys = {command[0]: sorted(json_keys(printed(command))) for command in COMMANDS}
    write_lines("json_keys.json", keys)
