"""Reading scenarios and decisions on the host."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Table = dict[str, Any]
Floats = NDArray[np.float64]


def require(table: Table, key: str, value: str) -> None:
    if table[key] != value:
        raise ValueError(f"this baseline needs {key} = {value!r}, not {table[key]!r}")


def exponential_rate(table: Table | None) -> float:
    """The rate of an exponential time; zero for one that is left out."""
    if table is None:
        return 0.0
    require(table, "dist", "exponential")
    return float(table["rate"] if "rate" in table else 1 / table["mean"])


def as_decisions(decisions: ArrayLike, width: int, dtype: DTypeLike) -> NDArray[Any]:
    """Check the shape, because the kernels do not check their indices."""
    array = np.ascontiguousarray(decisions, dtype=dtype)
    if array.ndim != 2 or array.shape[1] != width:
        raise ValueError(f"decisions need the shape [candidates, {width}], not {array.shape}")
    return array
