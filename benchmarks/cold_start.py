"""`simoptax optimize` from a cold start, beside another checkout such as the last release.

python -m benchmarks.cold_start OTHER_CHECKOUT [--repeats 3] [SCENARIO …]
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import Any


def optimize(checkout: Path, scenario: str, seed: int) -> tuple[float, dict[str, Any]]:
    command = [sys.executable, "-m", "experiments", "optimize", scenario]
    command += ["--json", f"--seed={seed}"]
    environment, began = os.environ | {"PYTHONPATH": str(checkout)}, time.perf_counter()
    output = subprocess.check_output(command, cwd=checkout, env=environment)
    return time.perf_counter() - began, json.loads(output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("scenarios", nargs="*", default=["maintenance-1", "line-9"])
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_intermixed_args()
    checkouts = Path(__file__).parents[1], given.other.resolve()
    print("| scenario | seconds | the other's | ratio | mean value | the other's | replications |")
    for name in given.scenarios:
        runs = [[optimize(c, name, seed) for c in checkouts] for seed in range(given.repeats)]
        ours, theirs = (median(run[side][0] for run in runs) for side in (0, 1))
        values = (sum(run[side][1]["results"][0]["mean"] for run in runs) for side in (0, 1))
        means = " | ".join(f"{value / len(runs):.5g}" for value in values)
        spent = " and ".join(f"{result['spent']:,}" for _, result in runs[0])
        print(f"| {name} | {ours:.1f} | {theirs:.1f} | {ours / theirs:.2f} | {means} | {spent} |")
