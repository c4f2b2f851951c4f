"""1,024 perturbation pairs of the fluid model, against a Numba loop on the same cores.

python -m benchmarks.hedging [SCALE]     SCALE multiplies the work
"""

import sys

import jax
import numpy as np

from benchmarks.baselines.hedging import fluid
from benchmarks.timing import measure, print_table, require_agreement
from experiments import load_scenario
from jaxsim import Estimate
from jaxsim.engine.batch import Engine
from jaxsim.random.stream import Purpose, root_key
from learners.search.spsa import directions, perturbed

PAIRS = 1024
# The centre of the pairs, and the replications that Numba runs in a second or two.
CASES = {"hedging": ([1900.0], 32), "promotion": ([800.0, 2000.0], 6)}


def compare(name: str, scale: float) -> None:
    """Both simulate the model's own warm-up and duration, so the unit is simulated time."""
    plant, (centre, replications) = load_scenario(name), CASES[name]
    problem, scenario = plant.problem(), plant.to_dict()
    duration, warmup = problem.length.duration, problem.length.warmup
    # Every pair has a centre of its own, so that no two decisions are the same.
    centres = centre + np.random.default_rng(0).uniform(-400, 400, (PAIRS, len(centre)))
    signs = directions(jax.random.key(0), PAIRS, len(centre))[:, None]
    pairs = jax.vmap(perturbed, (None, 0, None, 0))
    decisions = np.array(pairs(problem.space, centres, np.full(len(centre), 100.0), signs))
    decisions = decisions.reshape(2 * PAIRS, -1)

    few = max(4, round(scale * replications))
    many, work = 12 * few, len(decisions) * duration
    engine, keys = Engine(problem), root_key(0, Purpose.SEARCH)[None]
    numba = measure(
        "Numba, from event to event",
        work * few,
        lambda: fluid(scenario, decisions, few, duration, 0, warmup=warmup),
    )
    ours = measure(
        "simoptax", work * many, lambda: engine.sample(decisions[None], keys, range(many))[0]
    )
    theirs = fluid(scenario, decisions[:1], 256, duration, 1, warmup=warmup)
    require_agreement(numba.name, Estimate.of(ours.result[0]), Estimate.of(theirs[0]))
    print_table(f"{name}: {PAIRS:,} perturbation pairs", "time units", [numba, ours], numba)


if __name__ == "__main__":
    for case in CASES:
        compare(case, float(sys.argv[1]) if len(sys.argv) > 1 else 1.0)
