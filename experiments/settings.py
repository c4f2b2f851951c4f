"""`--set KEY=VALUE`: a learner's setting, or a key of the scenario such as `classes.0.fare`."""

from collections.abc import Iterable, Mapping
from typing import Any

from experiments.scenarios import from_keys, parse_toml
from jaxsim.errors import InputError, unknown
from jaxsim.problem import Model, Problem, as_problem
from jaxsim.spec import settings_of
from learners.table import find


def parse_settings(assignments: Iterable[str]) -> dict[str, Any]:
    """Values are read as TOML; `1,2` is the list [1, 2], and a bare word is text."""
    settings = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set {assignment}: write it as KEY=VALUE, such as step_size=0.1")
        if key in settings:
            raise InputError(f"--set {key} is given twice: keep one")
        settings[key] = _value(text)
    return settings


def _value(text: str) -> Any:
    for form in ("{}", "[{}]"):
        try:
            return parse_toml(f"value = {form.format(text)}")["value"]
        except InputError:
            continue
    if "," in text:
        return [_value(part.strip()) for part in text.split(",")]
    try:
        return float(text)  # TOML has no ".5"
    except ValueError:
        return text


def scenario_keys(model: Model | Problem) -> list[str]:
    return list(type(model).model_fields) if isinstance(model, Model) else []


def apply_settings(
    model: Model | Problem, learner: str, settings: Mapping[str, Any]
) -> tuple[Model | Problem, dict[str, Any]]:
    """The model with its keys changed, and the settings that are the learner's."""
    changes = {k: v for k, v in settings.items() if k.split(".")[0] in scenario_keys(model)}
    if changes and isinstance(model, Model):
        keys = model.to_dict()
        for path, value in changes.items():
            _assign(keys, path, value)
        model = from_keys(keys) if "model" in changes else type(model)(**keys)
    known = settings_of(find(learner, as_problem(model)).run)
    for name in settings.keys() - changes.keys() - known.keys():
        raise unknown("setting", name, [*known, *scenario_keys(model)])
    return model, {k: v for k, v in settings.items() if k not in changes}


def _assign(keys: dict[str, Any], path: str, value: Any) -> None:
    *parents, last = path.replace("[", ".").replace("]", "").split(".")
    place: Any = keys
    try:
        for part in parents:
            place = place[int(part) if isinstance(place, list) else part]
        place[int(last) if isinstance(place, list) else last] = value
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"--set {path}: the scenario has no such place; `simoptax show` prints its keys, "
            "and entries of a list count from 0"
        ) from None
