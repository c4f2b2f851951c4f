"""Generated logs under each kind of censoring and truncation, for tests and benchmarks."""

import numpy as np
from scipy import stats

SIGMA = np.sqrt(np.log1p(0.8**2))
LAWS = {
    "exponential": (stats.expon(scale=70), {"mean": 70}),
    "gamma": (stats.gamma(1.7, scale=30), {"shape": 1.7, "scale": 30}),
    "weibull": (stats.weibull_min(2.7, scale=90), {"shape": 2.7, "scale": 90}),
    "lognormal": (stats.lognorm(SIGMA, scale=40 / np.exp(SIGMA**2 / 2)), {"mean": 40, "sd": 32}),
}
KINDS = ("complete", "right", "grouped", "interval", "inspections", "left", "truncated", "mixed")


def sample(kind, law, size, rng):
    """Return the arguments of `fit`."""
    late = kind in ("truncated", "mixed")
    entry = law.ppf(0.6 * rng.random(size)) * late
    lives = law.isf(law.sf(entry) * rng.random(size))
    if kind == "complete":
        return {"data": lives}
    if kind in ("right", "truncated"):
        watched = entry + law.mean() * rng.uniform(0.3, 2, size)
        return {"data": np.minimum(lives, watched), "censored": lives > watched, "entry": entry}
    if kind == "grouped":  # the test ends at one time, and its survivors make one row
        early = lives[lives < law.median()]
        count = np.append(np.ones(len(early)), size - len(early))
        return {
            "data": np.append(early, law.median()),
            "failed": np.arange(len(count)) < len(early),
            "count": count,
        }
    if kind == "left":
        hidden = lives < law.ppf(0.3)
        return {"data": np.where(hidden, np.nan, lives), "until": np.maximum(lives, law.ppf(0.3))}
    gap = law.mean() * (0.3 if kind == "inspections" else rng.uniform(0.1, 0.6, size))
    passed = np.minimum((lives - entry) // gap, 6)
    low = entry + passed * gap
    until = np.where(passed < 6, entry + (passed + 1) * gap, np.nan)
    exact = (rng.random(size) < 0.4) & (passed < 6) & late
    return {
        "data": np.where(exact, lives, low),
        "until": np.where(exact, lives, until),
        "entry": entry,
    }
