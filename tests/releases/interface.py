"""The arguments of every public name and the options of every command, as a release records them.

python -m tests.releases.interface > tests/releases/VERSION/stored/interface.json
"""

import importlib
import inspect
import json

import typer

from experiments import cli
from learners.table import LEARNERS

PACKAGES = ["jaxsim", "learners", "experiments", "experiments.plots"]


def arguments(thing):
    """Names in order. A "*" stands before those that take keywords only."""
    if hasattr(thing, "model_fields"):
        return ["*", *(field.alias or name for name, field in thing.model_fields.items())]
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):  # a module, or an exception
        return ["*"]
    by_position = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    return [*by_position, "*", *(p.name for p in parameters if p.kind is p.KEYWORD_ONLY)]


def interface():
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(package)
        found |= {f"{package}.{name}": arguments(getattr(module, name)) for name in module.__all__}
    for name, command in typer.main.get_command(cli.app).commands.items():
        found[f"simoptax {name}"] = ["*", *(opt for p in command.params for opt in p.opts)]
    for name, learner in LEARNERS.items():
        found[f"--learner {name}"] = arguments(learner.run)[1:]
    return found


def json_keys(printed, path=""):
    """The path of every key in a command's JSON. The entries of a list share theirs."""
    if isinstance(printed, list):
        return {key for entry in printed for key in json_keys(entry, path)}
    if not isinstance(printed, dict):
        return set()
    inner = (json_keys(value, f"{path}{key}.") for key, value in printed.items())
    return {path + key for key in printed}.union(*inner)


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(names)}" for name, names in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
