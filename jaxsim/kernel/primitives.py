"""JAX's operations on arrays, each written for one element.

Indices have XLA's meaning. A slice that would leave its array is moved back inside; a gather does
the same or gives its fill value, and a scatter the same or is dropped, according to its mode.
Every index that a program computes passes through `_clamped`, and so stays within its buffer.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import lax

from jaxsim.kernel.arithmetic import ELEMENTWISE, convert, is_nan, maximum, minimum
from jaxsim.kernel.arrays import Array, Shape, Stored, view
from jaxsim.kernel.builder import INDEX, Builder, Cell, Index, Value, where
from jaxsim.kernel.memory import Memory
from jaxsim.kernel.program import SMALL, Operation, Unsupported


@dataclass
class Context:
    """An operation that is being compiled. The shape and the dtype are of its first output."""

    memory: Memory
    operation: Operation
    varying: bool  # whether its outputs differ between lanes

    @property
    def builder(self) -> Builder:
        return self.memory.builder

    @property
    def shape(self) -> Shape:
        return self.operation.outputs[0].shape

    @property
    def dtype(self) -> Any:
        return self.operation.outputs[0].dtype

    def __getitem__(self, parameter: Any) -> Any:
        return self.operation.parameters[parameter]

    def view(self, element: Callable[[Index], Value], *of: Array, output: int = 0) -> Array:
        variable = self.operation.outputs[output]
        return view(self.memory, variable.shape, variable.dtype, element, *of)

    def empty(self) -> Stored:
        return Stored.empty(self.memory, self.shape, self.dtype, self.varying)

    def computed(self, element: Callable[[Index], Value], work: int) -> Array:
        """Return an array whose elements each take `work` steps, unrolled if they are few."""
        if math.prod(self.shape) <= SMALL and math.prod(self.shape) * min(work, SMALL) <= 4 * SMALL:
            return self.view(element)
        result = self.empty()
        result.fill(element, self.builder.true, unrolled=False)
        return result


def _with(index: Index, axis: int, place: Value) -> Index:
    return (*index[:axis], place, *index[axis + 1 :])


def _merged(*parts: tuple[Sequence[int], Index]) -> Index:
    """Return an index from the places along some of its axes, and those along the others."""
    places = {axis: place for axes, own in parts for axis, place in zip(axes, own, strict=True)}
    return tuple(places[axis] for axis in range(len(places)))


def _other_axes(array: Any, *axes: int) -> list[int]:
    return [axis for axis in range(len(array.shape)) if axis not in axes]


# Rearrangements


def _reshape(c: Context, x: Array) -> Array:
    if order := c.operation.parameters.get("dimensions" if c.operation.name == "reshape" else ""):
        shape, source = tuple(x.shape[axis] for axis in order), x
        x = view(c.memory, shape, x.dtype, lambda i: source.at(_merged((order, i))), source)
    return x.reshaped(c.shape)


def _broadcast(c: Context, x: Array) -> Array:
    if x.size == math.prod(c.shape) and list(axes := c["broadcast_dimensions"]) == sorted(axes):
        return x.reshaped(c.shape)
    zero, pairs = c.builder.constant(0), list(zip(c["broadcast_dimensions"], x.shape, strict=True))
    return c.view(lambda i: x.at(tuple(i[axis] if n > 1 else zero for axis, n in pairs)), x)


def _tile(c: Context, x: Array) -> Array:
    def wrapped(place: Value, extent: int) -> Value:
        return place % extent if place.constant is None else place.like(place.constant % extent)

    return c.view(lambda i: x.at(tuple(map(wrapped, i[len(i) - len(x.shape) :], x.shape))), x)


def _slice(c: Context, x: Array) -> Array:
    steps = list(zip(c["start_indices"], c["strides"] or itertools.repeat(1), strict=False))
    return c.view(lambda i: x.at(tuple(k * n + a for k, (a, n) in zip(i, steps, strict=True))), x)


def _reverse(c: Context, x: Array) -> Array:
    def element(index: Index) -> Value:
        for axis in c["dimensions"]:
            index = _with(index, axis, x.shape[axis] - 1 - index[axis])
        return x.at(index)

    return c.view(element, x)


def _split(c: Context, x: Array) -> list[Array]:
    axis, starts = c["axis"], np.cumsum([0, *c["sizes"]]).tolist()

    def part(number: int) -> Array:
        start = starts[number]
        return c.view(lambda i: x.at(_with(i, axis, i[axis] + start)), x, output=number)

    return list(map(part, range(len(c["sizes"]))))


def _unstack(c: Context, x: Array) -> list[Array]:
    def part(number: int) -> Array:
        axis, place = c["axis"], c.builder.constant(number)
        return c.view(lambda i: x.at((*i[:axis], place, *i[axis:])), x, output=number)

    return list(map(part, range(x.shape[c["axis"]])))


def _joined(c: Context, parts: Sequence[Array], axis: int) -> Array:
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0, *(part.shape[axis] for part in parts)]).tolist()

    def element(index: Index) -> Value:
        number = np.searchsorted(starts, index[axis].constant, "right") - 1
        return parts[number].at(_with(index, axis, index[axis] - starts[number]))

    if math.prod(c.shape) <= SMALL:
        return c.view(element)
    result = c.empty()
    for part, start in zip(parts, starts, strict=False):
        for index in c.builder.indices(part.shape):
            result.put(_with(index, axis, index[axis] + start), part.at(index), c.builder.true)
    return result


def _stack(c: Context, *parts: Array) -> Array:
    axis = c["axis"]
    return _joined(
        c, [part.reshaped((*c.shape[:axis], 1, *c.shape[axis + 1 :])) for part in parts], axis
    )


def _pad(c: Context, x: Array, padding: Array) -> Array:
    value = padding.at(())

    def element(index: Index) -> Value:
        inside, own = c.builder.true, []
        for place, extent, (low, _, gap) in zip(index, x.shape, c["padding_config"], strict=True):
            place, within = _clamped(place - low, (extent - 1) * (gap + 1))
            if place.constant is None:
                own.append(place / (gap + 1))
            else:
                own.append(place.like(place.constant // (gap + 1)))
            inside &= within & (own[-1] * (gap + 1)).equals(place) if gap else within
        return where(inside, x.at(tuple(own)), value)

    return c.view(element if x.size else lambda _: value, x)


def _iota(c: Context) -> Array:
    return c.view(lambda index: convert(index[c["dimension"]], c.dtype))


def _counters(c: Context) -> list[Array]:
    """Return the high and the low words of each element's number, for `jax.random`."""
    numbers = view(c.memory, (math.prod(c.shape),), c.dtype, lambda i: i[0].bits_as(c.dtype))
    return [_zeros(c), numbers.reshaped(c.shape)]


def _zeros(c: Context) -> Array:
    return c.view(lambda _: c.builder.constant(0, c.dtype))


def _wrap_keys(c: Context, words: Array) -> Array:
    def element(index: Index) -> Value:
        low, high = (words.at((*index, c.builder.constant(k))) for k in range(2))
        return c.builder.paired(low, high)

    return c.view(element, words)


def _unwrap_keys(c: Context, keys: Array) -> Array:
    def element(index: Index) -> Value:
        low, high = c.builder.halves(keys.at(index[:-1]))
        return where(index[-1].equals(0), low, high)

    return c.view(element, keys)


# Indices that the program computes


def _clamped(index: Value, most: int) -> tuple[Value, Value]:
    """Return an index of any integer type moved into [0, `most`], and whether it was there."""
    index = index.resized(INDEX) if index.dtype.itemsize < 4 else index
    clamped = index if index.dtype.kind == "u" else maximum(index, index.like(0))
    clamped = minimum(clamped, index.like(most))
    return clamped.resized(INDEX), clamped.equals(index)


def _shifted(x: Array, sizes: Shape, starts: Sequence[Array]) -> Callable[[Index], Index]:
    """Return the map from an index of a slice to that of its array."""
    first = [
        _clamped(start.at(()), extent - size)[0] if extent > size else 0
        for start, extent, size in zip(starts, x.shape, sizes, strict=True)
    ]
    return lambda index: tuple(place + start for place, start in zip(index, first, strict=True))


def _dynamic_slice(c: Context, x: Array, *starts: Array) -> Array:
    shifted = _shifted(x, c.shape, starts)
    return c.view(lambda index: x.at(shifted(index)), x)


def _dynamic_update_slice(c: Context, x: Array, update: Array, *starts: Array) -> Array:
    shifted = _shifted(x, update.shape, starts)
    for index in c.builder.indices(update.shape):
        x = x.set(shifted(index), update.at(index), c.builder.true)
    return x


def _in_windows(
    x: Array, indices: Array, numbers: Any, sizes: Sequence[int], index: Index
) -> tuple[Index, Value]:
    """Return the place in `x` of an element of a gather's result or of a scatter's updates.

    Args:
        numbers: the dimension numbers, whose fields have the same order for both.
        sizes: the extent of a window along each axis of `x`.

    Returns:
        The place, and whether its window was within `x` without being moved.
    """
    window_axes, collapsed, indexed, batched, batched_in_indices = numbers
    builder = x.memory.builder
    batch = tuple(place for axis, place in enumerate(index) if axis not in window_axes)
    place, inside = [builder.constant(0)] * len(x.shape), builder.true
    for axis, own in zip(_other_axes(x, *collapsed, *batched), window_axes, strict=True):
        place[axis] = index[own]
    for axis, own in zip(batched, batched_in_indices, strict=True):
        place[axis] = batch[own]
    for number, axis in enumerate(indexed):
        start = indices.at((*batch, builder.constant(number)))
        start, within = _clamped(start, x.shape[axis] - sizes[axis])
        place[axis], inside = place[axis] + start, inside & within
    return tuple(place), inside


def _gather(c: Context, x: Array, indices: Array) -> Array:
    if not x.size:
        return _zeros(c)

    def element(index: Index) -> Value:
        place, inside = _in_windows(x, indices, c["dimension_numbers"], c["slice_sizes"], index)
        if c["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return x.at(place)
        return where(inside, x.at(place), c["fill_value"])

    return c.view(element, x, indices)


def _scatter(c: Context, x: Array, indices: Array, updates: Array) -> Array:
    numbers, kind = c["dimension_numbers"], c.operation.name.replace("_", "-").partition("-")[2]
    if not kind and c["update_jaxpr"] is not None:
        raise Unsupported("the kernel lacks the operation scatter with a function")
    axes = _other_axes(x, *numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1] * len(x.shape)
    for axis, own in zip(axes, numbers.update_window_dims, strict=True):
        sizes[axis] = updates.shape[own]
    for index in c.builder.indices(updates.shape) if x.size else ():
        place, inside = _in_windows(x, indices, numbers, sizes, index)
        value = updates.at(index)
        value = _combining(kind, x.dtype)(x.at(place), value) if kind else value
        x = x.set(
            place, value, c.builder.true if c["mode"] == lax.GatherScatterMode.CLIP else inside
        )
    return x


# Reductions


def _combining(kind: str, dtype: Any) -> Callable[[Value, Value], Value]:
    kind = {"sum": "add", "prod": "mul"}.get(kind, kind)
    return ELEMENTWISE[{"add": "or", "mul": "and"}.get(kind, kind) if dtype.kind == "b" else kind]


def _neutral(c: Context, kind: str) -> Value:
    """Return the value that a reduction starts from."""
    if kind in ("max", "min") and c.dtype.kind != "b":
        limits = (
            (-np.inf, np.inf)
            if c.dtype.kind == "f"
            else (np.iinfo(c.dtype).min, np.iinfo(c.dtype).max)
        )
        return c.builder.constant(limits[kind == "min"], c.dtype)
    return c.builder.constant({"prod": 1, "and": -1, "min": 1}.get(kind, 0), c.dtype)


def _folded(c: Context, kind: str, shape: Shape, term: Callable[[Index], Value]) -> Value:
    """Combine terms: a few in a tree, so that none waits for the others, and many in a loop."""
    combine = _combining(kind, c.dtype)
    if 0 < math.prod(shape) <= SMALL:
        terms = list(map(term, c.builder.indices(shape)))
        while len(terms) > 1:
            terms = [*map(combine, terms[::2], terms[1::2]), *terms[len(terms) & ~1 :]]
        return terms[0]
    total = Cell(_neutral(c, kind), c.varying)
    for index in c.builder.indices(shape):
        total.set(combine(total.get(), term(index)))
    return total.get()


def _reduce(c: Context, x: Array) -> Array:
    kind, axes = c.operation.name.removeprefix("reduce_"), c["axes"]
    kept, shape = _other_axes(x, *axes), tuple(x.shape[axis] for axis in axes)

    def element(index: Index) -> Value:
        return _folded(c, kind, shape, lambda own: x.at(_merged((kept, index), (axes, own))))

    return c.computed(element, math.prod(shape))


def _dot(c: Context, left: Array, right: Array) -> Array:
    (left_sum, right_sum), (left_batch, right_batch) = c["dimension_numbers"]
    left_kept = [*left_batch, *_other_axes(left, *left_sum, *left_batch)]
    right_kept = [*right_batch, *_other_axes(right, *right_sum, *right_batch)]
    shape = tuple(left.shape[axis] for axis in left_sum)

    def element(index: Index) -> Value:
        of_left, of_right = (
            index[: len(left_kept)],
            index[: len(left_batch)] + index[len(left_kept) :],
        )

        def term(own: Index) -> Value:
            a = left.at(_merged((left_kept, of_left), (left_sum, own)))
            b = right.at(_merged((right_kept, of_right), (right_sum, own)))
            return _combining("prod", c.dtype)(convert(a, c.dtype), convert(b, c.dtype))

        return _folded(c, "sum", shape, term)

    return c.computed(element, math.prod(shape))


def _place_of_extreme(c: Context, x: Array) -> Array:
    """Return the place of the first greatest or least element, or of the first NaN."""
    [axis] = c["axes"]

    def element(index: Index) -> Value:
        def at(place: Value) -> Value:
            return x.at((*index[:axis], place, *index[axis:]))

        zero = c.builder.constant(0)
        best, found = Cell(at(zero), c.varying), Cell(zero, c.varying)
        for (before,) in c.builder.indices((x.shape[axis] - 1,)):
            old, new = best.get(), at(before + 1)
            holds = old >= new if c.operation.name == "argmax" else old <= new
            holds |= is_nan(old)
            best.set(where(holds, old, new))
            found.set(where(holds, found.get(), before + 1))
        return found.get().resized(c.dtype)

    return c.computed(element, x.shape[axis])


def _accumulate(c: Context, x: Array) -> Array:
    kind, axis, result = c.operation.name.removeprefix("cum"), c["axis"], c.empty()
    others, length, small = _other_axes(x, axis), x.shape[axis], x.size <= SMALL
    found: Array = _zeros(c) if small else result
    for own in c.builder.indices([x.shape[other] for other in others], small):
        total = Cell(_neutral(c, kind), c.varying)
        for (step,) in c.builder.indices((length,), small):
            index = _merged((others, own), ([axis], (length - 1 - step if c["reverse"] else step,)))
            total.set(value := _combining(kind, c.dtype)(total.get(), x.at(index)))
            if small:
                found = found.set(index, value, c.builder.true)
            else:
                result.put(index, value, c.builder.true)
    return found


def _sort(c: Context, *operands: Array) -> list[Array]:
    """Sort by odd-even transposition, which is stable and has no branches. NaN comes last."""
    axis, keys, first = c["dimension"], c["num_keys"], operands[0]
    if first.size > SMALL:
        raise Unsupported(f"the kernel lacks the operation sort on over {SMALL} elements")

    def precedes(x: Sequence[Value], y: Sequence[Value]) -> Value:
        result = ~c.builder.true
        for a, b in reversed(list(zip(x[:keys], y[:keys], strict=True))):
            before, after = ((p < q) | is_nan(q) & ~is_nan(p) for p, q in ((a, b), (b, a)))
            result = before | ~after & result
        return result

    results, others = [operand.loaded() for operand in operands], _other_axes(first, axis)
    for own in c.builder.indices([first.shape[other] for other in others]):
        steps = c.builder.indices((first.shape[axis],))
        places = [_merged((others, own), ([axis], step)) for step in steps]
        rows = [[operand.at(place) for operand in operands] for place in places]
        for sweep in range(len(rows)):
            for k in range(sweep % 2, len(rows) - 1, 2):
                pairs, swap = (
                    list(zip(*rows[k : k + 2], strict=True)),
                    precedes(rows[k + 1], rows[k]),
                )
                rows[k] = [where(swap, b, a) for a, b in pairs]
                rows[k + 1] = [where(swap, a, b) for a, b in pairs]
        for place, row in zip(places, rows, strict=True):
            results = [r.set(place, v, c.builder.true) for r, v in zip(results, row, strict=True)]
    return list(results)


UPDATES: dict[str, Callable[..., Array]] = {
    "dynamic_update_slice": _dynamic_update_slice,
    "scatter": _scatter,
    **{
        f"scatter{dash}{kind}": _scatter
        for dash in "-_"
        for kind in ("add", "sub", "mul", "min", "max")
    },
}
"""The operations that return their first input with some elements changed."""

RULES: dict[str, Callable[..., Any]] = {
    "identity": lambda c, x: x,
    "reshape": _reshape,
    "squeeze": _reshape,
    "broadcast_in_dim": _broadcast,
    "tile": _tile,
    "transpose": lambda c, x: c.view(lambda i: x.at(_merged((c["permutation"], i))), x),
    "slice": _slice,
    "row": lambda c, x: x.row(c.builder.constant(c["index"])),
    "rev": _reverse,
    "split": _split,
    "unstack": _unstack,
    "concatenate": lambda c, *parts: _joined(c, parts, c["dimension"]),
    "stack": _stack,
    "pad": _pad,
    "iota": _iota,
    "iota_2x32_shape": _counters,
    "empty": _zeros,
    "empty2": _zeros,
    "random_wrap": _wrap_keys,
    "random_unwrap": _unwrap_keys,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "dot_general": _dot,
    "argmax": _place_of_extreme,
    "argmin": _place_of_extreme,
    "sort": _sort,
    **{f"reduce_{kind}": _reduce for kind in ("sum", "prod", "max", "min", "and", "or", "xor")},
    **{f"cum{kind}": _accumulate for kind in ("sum", "prod", "max", "min")},
    **UPDATES,
}
