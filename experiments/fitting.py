"""From a log of failure or repair times to a distribution for a scenario."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from experiments.files.tables import read_table
from experiments.lifetimes import FAMILIES, Fit, kaplan_meier, maximum_likelihood
from jaxsim.core.errors import InputError, unknown
from jaxsim.core.spec import LARGEST
from jaxsim.engine.results import Displayed
from jaxsim.random.distributions import Distribution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEW_FAILURES = 20
_CLOSE = 2  # a difference of AIC that the data cannot be said to decide


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Displayed):
    """Fitted distributions, best first, with the data behind them."""

    fits: tuple[Fit, ...]
    times: NDArray[np.float64]
    failed: NDArray[np.bool_]
    label: str  # of the times
    notes: tuple[str, ...]

    @property
    def best(self) -> Distribution:
        return self.fits[0].distribution

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "fits": [
                fit._asdict()
                | {"distribution": fit.distribution.to_dict(), "mean": fit.distribution.mean}
                for fit in self.fits
            ],
            "failures": int(self.failed.sum()),
            "censored": int((~self.failed).sum()),
            "notes": list(self.notes),
        }

    def plot(self) -> "Figure":
        """Each fitted survival function against the Kaplan–Meier estimate."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 4.2), layout="constrained")
        axes, grid = figure.subplots(), np.linspace(0, self.times.max(), 1000)
        observed = kaplan_meier(self.times, self.failed).evaluate(grid)
        axes.step(grid, observed, where="post", color="black", label="data (Kaplan–Meier)")
        for rank, (distribution, _, aic) in enumerate(self.fits):
            label = f"{distribution.to_dict()['dist']}, AIC {aic:.1f}"
            axes.plot(grid, 1 - distribution.cdf(grid), "--" if rank else "-", label=label)
        axes.set_xlabel(self.label, parse_math=False)
        axes.set(ylabel="share that lasts longer", xlim=(0, grid[-1]), ylim=(0, 1.02))
        axes.legend(frameon=False)
        return figure

    def _rows(self) -> list[list[str]]:
        rows = [["distribution", "parameters", "mean", "AIC", "above the best"]]
        for distribution, _, aic in self.fits:
            name, keys = _name_and_keys(distribution)
            behind = aic - self.fits[0].aic
            rows.append([name, keys, f"{distribution.mean:.6g}", f"{aic:.1f}", f"{behind:.1f}"])
        return rows

    def _footnotes(self) -> list[str]:
        name, keys = _name_and_keys(self.best)
        return [
            f"{self.failed.sum():,} failures and {(~self.failed).sum():,} censored times.",
            *self.notes,
            "For a scenario (change the key if these are other times, such as repair):",
            f'time_to_failure = {{ dist = "{name}", {keys} }}',
        ]


def _name_and_keys(distribution: Distribution) -> tuple[str, str]:
    keys = distribution.to_dict()
    return keys.pop("dist"), ", ".join(f"{key} = {value:.6g}" for key, value in keys.items())


def fit(
    data: str | os.PathLike[str] | ArrayLike,
    failed: str | ArrayLike | None = None,
    *,
    time: str | None = None,
    dist: str | Sequence[str] | None = None,
) -> Fits:
    """Fit distributions to times by maximum likelihood, and rank them by AIC.

    Args:
        data: the times, or the path of a table that holds them.
        failed: true where a time ended in failure, false where it was cut short (right-censored);
            for a file, that column. By default every time is a failure.
        time: for a file, the column of times.
        dist: one or more of exponential, gamma, weibull and lognormal. By default all.
    """
    names = [name.lower() for name in ([dist] if isinstance(dist, str) else dist or FAMILIES)]
    for name in set(names) - set(FAMILIES):
        raise unknown("dist", name, FAMILIES)
    if isinstance(data, str | os.PathLike):
        times, flags, blame = _from_file(os.fspath(data), time, failed)
    else:
        times, flags, blame = _from_arrays(data, time, failed)
    _check_times(times, flags, blame)

    fits, notes = [], []
    for name in dict.fromkeys(names):
        try:
            fits.append(maximum_likelihood(name, times, flags))
        except InputError as error:
            notes.append(f"No {name} fit: {error}.")
    if not fits:
        raise InputError(f"{' '.join(notes)} Try another distribution, or give more data.")
    fits.sort(key=lambda fit: fit.aic)
    notes += _cautions(fits, times, flags)
    if isinstance(failed, str) and "censor" in failed.lower():
        notes.append(f"Warning: 1 in {failed!r} was read as a failure; if it is not, reverse it.")
    return Fits(tuple(fits), times, flags, time or "time", tuple(notes))


_Blame = Callable[[int, str], InputError]
"""(index of a time, what is wrong with it) → an error that says where the user finds it."""
_Log = tuple[NDArray[np.float64], NDArray[np.bool_], _Blame]


def _from_file(path: str, time: str | None, failed: Any) -> _Log:
    if not isinstance(time, str) or not isinstance(failed, str | None):
        raise InputError('name the columns of a file, as in fit(path, time="hours", failed="ok")')
    names = [time] if failed is None else [time, failed]
    table = read_table(path, len(names), names)
    column, *others = map(table.column, names)
    if column in others:
        raise InputError(f"{path}: time and failed are the same column: give two different ones")
    times = table.numbers([column])[:, 0]
    flags = table.flags(others[0]) if others else np.ones(len(times), bool)
    return times, flags, lambda index, fault: table.error(table.row_number(index), fault, column)


def _from_arrays(data: Any, time: str | None, failed: Any) -> _Log:
    times = np.asarray(data)
    if time is not None or times.ndim != 1 or times.dtype.kind not in "iuf":
        raise InputError(
            'give one list of numbers, as in fit(log["hours"], log["failed"]), or a file\'s path'
        )
    flags = np.ones(len(times)) if failed is None else np.asarray(failed)
    if flags.shape != times.shape or not np.isin(flags, (0, 1)).all():
        raise InputError(f"failed: give {len(times)} values, each true or false (or 1 or 0)")

    def blame(index: int, fault: str) -> InputError:
        return InputError(f"times[{index}]: {fault}")

    return times.astype(float), flags.astype(bool), blame


def _check_times(times: NDArray[Any], failed: NDArray[np.bool_], blame: _Blame) -> None:
    rules = {
        "is not a number: correct it, or leave it out": ~np.isfinite(times),
        "is negative: correct it, or leave it out": times < 0,
        f"is over {LARGEST:g}: use a larger unit": times > LARGEST,
        "cannot be the time to a failure: if it was rounded down, write half the unit of "
        "rounding; else leave it out": failed & (times == 0),
    }
    for fault, broken in rules.items():
        if broken.any():
            raise blame(int(broken.argmax()), f"{times[broken.argmax()]:g} {fault}")
    if not failed.any():
        raise InputError(
            "no time ends in a failure, so nothing can be fitted: check that failed is 1, yes or "
            "true for a failure"
        )


def _cautions(fits: list[Fit], times: NDArray[Any], failed: NDArray[np.bool_]) -> list[str]:
    notes = []
    if failed.sum() < _FEW_FAILURES:
        notes.append(f"With fewer than {_FEW_FAILURES} failures the parameters are uncertain.")
    if len(fits) > 1 and fits[1].aic - fits[0].aic < _CLOSE:
        notes.append("The data do not tell the first two apart: try your decision under both.")
    if (unseen := 1 - fits[0].distribution.cdf(times.max())) > 0.25:
        notes.append(
            f"The best fit puts {unseen:.0%} of all times beyond the longest in the data, "
            "so its mean is an extrapolation."
        )
    return notes
