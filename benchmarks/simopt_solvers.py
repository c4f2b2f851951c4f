"""Run SimOpt's own models and solvers on the test bed, for `benchmarks.testbed` to read.

It needs `simoptlib==1.2.4` and not simoptax, so it can run in an environment of its own:

MRG32K3A_BACKEND=rust python benchmarks/simopt_solvers.py OUT.json [SCENARIO …]
"""

import json
import logging
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.base import Solution
from simopt.directory import problem_directory, solver_directory
from simopt.experiment.run_solver import run_solver

SEEDS, SECONDS = 10, 4  # of each solver; and of replications at each decision
REAL = ["ASTRODF", "NELDMD", "STRONG", "SPSA", "RNDSRCH"]
GRADIENT = [*REAL, "ADAM", "ALOE"]
# SimOpt's name, its solvers that take the problem, and a lopsided decision to check the model at.
PROBLEMS: dict[str, tuple[str, list[str], list[float]]] = {
    "sscont": ("SSCONT-1", GRADIENT, [430, 170]),
    "san": ("SAN-1", GRADIENT, [0.4 + 0.15 * (5 * i % 13) for i in range(13)]),
    "ironore": ("IRONORE-1", ["RNDSRCH"], [97, 400, 90, 103]),
    "ironore-continuous": ("IRONORECONT-1", GRADIENT, [97, 90, 103]),
    "network": ("NETWORK-1", ["RNDSRCH"], [x / 100 for x in (22, 25, 17, 12, 9, 6, 4, 3, 1, 1)]),
    "hotel": ("HOTEL-1", ["RNDSRCH"], [20 + 7 * i % 60 for i in range(56)]),
    "facsize": ("FACSIZE-1", ["RNDSRCH", "FCSA"], [150, 210, 180]),
    "contam": ("CONTAM-1", ["RNDSRCH"], [0, 1, 0, 1, 1]),
    "cntnews": ("CNTNEWS-1", GRADIENT, [0.3]),
    "dualsourcing": ("DUALSOURCING-1", ["RNDSRCH"], [48, 120]),
    "mm1": ("MM1-1", GRADIENT, [2.2]),
    "paramesti": ("PARAMESTI-1", GRADIENT, [1.5, 6]),
}


def sampled(problem: Any, decision: list[float]) -> dict[str, Any]:
    """The mean and standard error of the objective, and of each constraint's excess."""
    solution = Solution(tuple(decision), problem)
    streams = [MRG32k3a(s_ss_sss_index=[0, i, 0]) for i in range(problem.model.n_rngs)]
    solution.attach_rngs(streams, copy=False)
    start = time.process_time()
    while time.process_time() < start + SECONDS:
        problem.simulate(solution, 50)
    speed = solution.n_reps / (time.process_time() - start)
    found = {"mean": solution.objectives_mean[0], "error": solution.objectives_stderr[0]}
    if problem.n_stochastic_constraints:
        found["excesses"] = solution.stoch_constraints_mean.tolist()
        found["excess_errors"] = solution.stoch_constraints_stderr.tolist()
    return {"decision": decision, "replications_a_second": speed, **found}


def answers(problem: Any, solver: str) -> list[list[float]] | str:
    """Each macroreplication's last recommendation, or the error with which the solver ended."""
    try:
        table, _ = run_solver(solver_directory[solver](), problem, SEEDS, n_jobs=1)
    except Exception as error:
        return repr(error)
    return [np.asarray(x, float).tolist() for x in table.groupby("mrep")["solution"].last()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    out, results = Path(sys.argv[1]), {}
    for name in sys.argv[2:] or PROBLEMS:
        theirs, solvers, decision = PROBLEMS[name]
        problem = problem_directory[theirs]()
        points = (list(problem.factors["initial_solution"]), decision)
        results[name] = {
            "budget": problem.factors["budget"],
            "samples": [sampled(problem, point) for point in points],
            "solvers": {solver: answers(problem, solver) for solver in solvers},
        }
        out.write_text(json.dumps(results))
        print(name, flush=True)
