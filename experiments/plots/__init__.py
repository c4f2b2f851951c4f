"""Figures. Each function draws on `ax`, or on a new figure, and returns the Matplotlib axes."""

from experiments.plots.answers import baselines, system
from experiments.plots.decisions import policy_map, surface
from experiments.plots.learners import final_gaps, progress, solvability, sweep
from experiments.plots.neighbourhood import sensitivity
from jaxsim.core.signatures import publish as _publish

__all__ = [
    "baselines",
    "final_gaps",
    "policy_map",
    "progress",
    "sensitivity",
    "solvability",
    "surface",
    "sweep",
    "system",
]

_publish(globals()[name] for name in __all__)
