"""`reproduce`."""

import sys
from pathlib import Path

from experiments.commands.terminal import print_result, progress_bar
from experiments.papers import driver


def reproduce(papers: list[str], out: Path, as_json: bool, *, quick: bool, seed: int) -> None:
    try:
        result = driver.reproduce(papers, out, quick=quick, seed=seed, watch=progress_bar)
    except KeyboardInterrupt:
        print(f"Stopped. Finished studies are in {out}; the same command resumes.", file=sys.stderr)
        raise SystemExit(130) from None
    print_result(result, as_json)
    if not as_json:
        print(f"\nTables and figures: {out / driver.PAGE}")
