"""Figures. Each function draws on `ax`, or on a new figure, and returns the Matplotlib axes."""

from experiments.plots.decisions import policy_map, surface
from experiments.plots.learners import final_gaps, progress, solvability, sweep
from jaxsim.core.signatures import publish as _publish

__all__ = ["final_gaps", "policy_map", "progress", "solvability", "surface", "sweep"]

_publish(globals()[name] for name in __all__)
