"""Frozen dataclasses that JAX can trace through."""

import dataclasses
import threading
from typing import Any, Self, dataclass_transform

import jax

_REGISTERED: set[type] = set()
_REGISTERING = threading.Lock()


def static(**options: Any) -> Any:
    """Mark a field of a simulator or a decision process as a size or a switch.

    A new value of a static field recompiles. Other fields are traced, and do not.

    Args:
        **options: those of `dataclasses.field`, such as `default`.

    Returns:
        A dataclass field.

    Examples:
        >>> class Shop(jaxsim.Simulator):
        ...     arrival_rate: float
        ...     servers: int = jaxsim.static(default=2)
        >>> jax.tree.leaves(Shop(arrival_rate=1.5))
        [1.5]
    """
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
class Pytree:
    """Subclasses are frozen, keyword-only dataclasses, and pytrees."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # A class that is pickled by value, for a worker, gets its fields only after it is made.
        if cls not in _REGISTERED:
            with _REGISTERING:
                if cls not in _REGISTERED:
                    _REGISTERED.add(jax.tree_util.register_dataclass(cls))
        return super().__new__(cls)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]
