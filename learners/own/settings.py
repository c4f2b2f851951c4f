"""A user's arguments and fields, read as a learner's settings."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from inspect import Parameter
from typing import Any, TypeVar

from jaxsim.core.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])

_TAKEN = [
    "model",
    "learner",
    "budget",
    "seed",
    "baseline",
    "duration",
    "warmup",
    "memory",
    "progress",
    "constraints",
    "minimize",
    "maximize",
    "seconds",
]
_PLAIN = (int, float, bool, str)


def parameters_of(function: Callable[..., Any]) -> list[Parameter]:
    """Return the named parameters of a function, with annotations that can be checked."""
    try:
        signature = inspect.signature(function, eval_str=True)
    except (NameError, AttributeError, SyntaxError):  # an annotation that only a checker reads
        signature = inspect.signature(function)
    return [
        p.replace(annotation=Parameter.empty) if isinstance(p.annotation, str) else p
        for p in signature.parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def fields_of(learner: Any) -> list[Parameter]:
    """Return the arguments of a class, or the fields of an instance with their values.

    A field's annotation often names its traced type, so only a plain one is kept.
    """
    kind = learner if isinstance(learner, type) else type(learner)
    declared = {p.name: p for p in parameters_of(kind)}
    if isinstance(learner, type):
        values = {name: p.default for name, p in declared.items()}
    else:
        values = {name: getattr(learner, name) for name in declared if hasattr(learner, name)}
    plain = {name: p.annotation for name, p in declared.items() if p.annotation in _PLAIN}
    return [
        Parameter(
            name, Parameter.KEYWORD_ONLY, default=value, annotation=plain.get(name, Parameter.empty)
        )
        for name, value in values.items()
    ]


def configured(learner: Any, changes: Mapping[str, Any]) -> Any:
    """Return an instance of a class with these arguments, or a copy of an instance with them."""
    if isinstance(learner, type):
        return learner(**changes)
    if not changes:
        return learner
    if dataclasses.is_dataclass(learner):
        return dataclasses.replace(learner, **changes)  # type: ignore[type-var]
    if hasattr(learner, "_replace"):
        return learner._replace(**changes)
    if len(fields := fields_of(learner)) == len(parameters_of(type(learner))):
        return type(learner)(**{field.name: field.default for field in fields} | dict(changes))
    learner = copy.copy(learner)
    vars(learner).update(changes)
    return learner


def with_settings(run: F, settings: Iterable[Parameter], name: str, about: Any) -> F:
    """Give `run(job, **settings)` these settings, and the docstring of `about`."""
    keywords = {p.name: p.replace(kind=p.KEYWORD_ONLY) for p in settings}
    for taken in sorted(keywords.keys() & _TAKEN):
        raise InputError(
            f"the learner {name} has a setting called {taken}, which optimize takes for itself: "
            "rename the setting"
        )
    job = Parameter("job", Parameter.POSITIONAL_ONLY)
    vars(run)["__signature__"] = inspect.Signature([job, *keywords.values()])
    run.__doc__ = about.__doc__
    return run
