"""What a person runs: scenario files, the command line, and runs on disk.

Names load on first use, so that `simoptax --help` does not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from experiments.files.policies import load_policy, save_policy
    from experiments.fitting import fit
    from experiments.scenarios import load_scenario

_HOMES = {
    "fit": "fitting",
    "load_policy": "files.policies",
    "load_scenario": "scenarios",
    "save_policy": "files.policies",
}

__all__ = ['fit', 'load_policy', 'load_scenario', 'save_policy']


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
