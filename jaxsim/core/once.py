"""A cache for a function without arguments, which can be sent to another process."""

from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Once(Generic[T]):
    """Calls a function at most once. `functools.cache` on a closure cannot be pickled."""

    def __init__(self, function: Callable[[], T]) -> None:
        self._function = function
        self._results: list[T] = []

    def __call__(self) -> T:
        if not self._results:
            self._results.append(self._function())
        return self._results[0]
