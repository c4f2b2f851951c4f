"""The calls that made `stored/`, run with release 0.1.0 in an empty folder. Do not run it again.

Each function takes the folder to write, so a test repeats the call to resume it. Reports, lock
files and tracebacks were left out of the copy.
"""

import contextlib
import json
from pathlib import Path

import experiments
import jaxsim
import learners
from tests.releases.v0_1_0 import models

SCENARIOS = ["flow-line", "maintenance-1", "hedging", "airline-13", "inventory", "tabular"]
TINY = {"runs": 2, "replications": 16}
NETWORKS = {"learner": "neural-smart", "copies": 2, "hidden": 2, "budget": 4000, "runs": 1}
POLICIES = {
    "count_thresholds": ("maintenance-1", "annealing", {"budget": 50, "duration": 5000}),
    "maintenance_age": ("maintenance-1", "cor", {"duration": 5000}),
    "actions": ("maintenance-1", "smart", {"budget": 20_000, "runs": 1, "simplify": False}),
    "network_weights": ("tabular", "neural-smart", {"budget": 2000, "runs": 1, "copies": 2}),
    "buffer_sizes": ("flow-line", "annealing", {"budget": 50, "duration": 100}),
    "hedging_level": ("hedging", "spsa", {"budget": 50}),
    "booking_limits": ("airline-13", "emsr-b", {}),
    "order_up_to_levels": ("inventory", "annealing", {"budget": 500}),
    "planned_actions": ("inventory", "nms", {"budget": 100_000}),
    "tabular_actions": ("tabular", "select", {"budget": 200}),
}


def finished(out, **options):
    return experiments.compare(
        ["maintenance-1"],
        {"annealing": "annealing", "cor": "cor", "smart": {"learner": "smart", "budget": 9000}},
        budget=60,
        settings={"repair_cost": [5, 7]},
        duration=5000,
        out=out,
        **TINY | options,
    )


def every_model(out, **options):
    """Stopped in its second cell."""
    return experiments.compare(SCENARIOS, "annealing", budget=24, out=out, **TINY | options)


def training(out, **options):
    """Stopped halfway through each training."""
    entrants = {
        "cor": "cor",
        "smart": {"learner": "smart", "budget": 9000},
        "mcat": {"learner": "mcat", "budget": 9000},
        "networks": NETWORKS,
    }
    return experiments.compare("maintenance-1", entrants, duration=5000, out=out, **TINY | options)


def own_problems(out, arrival_rate=1.0, **options):
    """Stopped in its second cell."""
    problems = {
        "queue": models.queue(arrival_rate),
        "stall": models.stall(),
        "shelf": models.shelf(),
        "short shelf": models.shelf(jaxsim.Horizon(12)),
        "line": experiments.load_scenario("flow-line").replace(max_buffer=3).problem(),
    }
    return experiments.compare(problems, "annealing", budget=24, out=out, **TINY | options)


def stop_after(share):
    def progress(done):
        if done >= share:
            raise KeyboardInterrupt

    return progress


def stop_each_training(done):
    if done > 0.25 and 4 * done % 1 > 0.5:
        raise KeyboardInterrupt if done > 0.75 else MemoryError


if __name__ == "__main__":
    from experiments.scenarios import to_toml

    jaxsim.use_all_cores()
    finished(Path("finished"))
    for call, progress in (
        (every_model, stop_after(1 / 3)),
        (training, stop_each_training),
        (own_problems, stop_after(0.4)),
    ):
        with contextlib.suppress(KeyboardInterrupt):
            call(Path(call.__name__), progress=progress)
    for name, (scenario, learner, options) in POLICIES.items():
        result = learners.optimize(experiments.load_scenario(scenario), learner, **options)
        experiments.save_policy(Path("policies", name), result)
    Path("scenarios").mkdir()
    values = {}
    for name in [*SCENARIOS, "five-products-1", "promotion", "line-1"]:
        model = experiments.load_scenario(name)
        Path("scenarios", f"{name}.toml").write_text(to_toml(model))
        space = model.problem().space
        decision = space.project((space.low + space.high) / 3).tolist()
        values[name] = jaxsim.evaluate(model, decision).to_dict()["results"][0]
    Path("scenarios", "values.json").write_text(json.dumps(values, indent=1) + "\n")
