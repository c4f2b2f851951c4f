"""How often `fit`'s intervals cover and its test rejects a true family; and a million rows.

python -m benchmarks.fitting [coverage | size]
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from experiments import fit
from tests.lives import KINDS, LAWS, sample

SEEDS, UNITS, ROWS = 200, 150, 1_000_000


def coverage() -> None:
    print(f"\n{SEEDS} seeds of {UNITS} units, for each family\n")
    print(
        "| log | covered, least | most | all | rejected, least | most | all |\n|---"
        + "|--:" * 6
        + "|"
    )
    for number, kind in enumerate(KINDS):
        covered, rejected = [], []
        for family, (name, (law, truth)) in enumerate(LAWS.items()):
            rngs = (np.random.default_rng([number, family, seed]) for seed in range(SEEDS))
            fits = [fit(**sample(kind, law, UNITS, rng), dist=name).fits[0] for rng in rngs]
            rejected.append(np.mean([own.rejected for own in fits]))
            for key, value in truth.items():
                low, high = np.array([own.intervals[key] for own in fits]).T
                covered.append(np.mean((low <= value) & (value <= high)))
        figures = (f(x) for x in (covered, rejected) for f in (min, max, np.mean))
        print(f"| {kind} | {' | '.join(f'{x:.1%}' for x in figures)} |", flush=True)


def write_logs(folder: str) -> dict[Path, str]:
    """Return each file with the options that `fit` needs for it."""
    rng = np.random.default_rng(0)
    mixed = pd.DataFrame(sample("mixed", LAWS["weibull"][0], ROWS, rng)).round(5)
    right = (
        pd.DataFrame(sample("right", LAWS["weibull"][0], ROWS, rng)).round(5).drop(columns="entry")
    )
    begun = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 10**8, ROWS), "s")
    stops = pd.DataFrame({"a": begun, "b": begun + pd.to_timedelta(right.data.round() + 1, "s")})
    logs = {}
    for name, frame, options in (
        ("right-censored.csv", right, "--time data --censored censored"),
        ("intervals.csv", mixed, "--time data --until until --entry entry"),
        ("timestamps.csv", stops, "--start a --end b --unit s"),
        ("right-censored.xlsx", right, "--time data --censored censored"),
    ):
        path = Path(folder, name)
        (frame.to_csv if path.suffix == ".csv" else frame.to_excel)(path, index=False)
        logs[path] = options
    return logs


def size() -> None:
    print("\n| a million rows | seconds | GB |\n|---|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        # A child's peak memory starts at its parent's, so another process writes the files.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            logs = pool.submit(write_logs, folder).result()
        for path, options in logs.items():
            command, start = [sys.executable, "-m", "experiments", "fit", path], time.perf_counter()
            child = subprocess.Popen([*command, *options.split()], stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(child.pid, 0)
            assert status == 0
            seconds, gigabytes = time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9
            print(f"| {path.name} | {seconds:.1f} | {gigabytes:.2f} |")


if __name__ == "__main__":
    for part in (coverage, size):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
