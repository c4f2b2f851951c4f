"""`fit`."""

import json
from pathlib import Path

from experiments import fitting
from experiments.commands.terminal import print_result
from jaxsim.core.errors import InputError


def fit(
    file: Path,
    time: str,
    failed: str | None,
    dist: list[str] | None,
    out: Path | None,
    as_json: bool,
) -> None:
    fits = fitting.fit(file, time=time, failed=failed, dist=dist)
    if out is not None:
        picture = out if out.suffix.lower() in (".png", ".svg", ".pdf") else out / "fit.png"
        try:
            picture.parent.mkdir(parents=True, exist_ok=True)
            fits.plot().savefig(picture, dpi=150)
            if picture != out:
                (out / "fit.json").write_text(json.dumps(fits.to_dict(), indent=2) + "\n")
        except OSError as error:
            raise InputError(f"--out {out}: {error.strerror}; give another place") from None
    print_result(fits, as_json)
