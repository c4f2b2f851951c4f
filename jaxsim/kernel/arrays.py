"""The forms that one lane's array takes while a program is compiled.

Each gives its element at an index, which may be known only at run time. An operation is so
written once, for an element, and serves both a small array, whose elements are registers and whose
indices are constants, and a large one, which lives in memory and is visited by a loop.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from numpy.typing import NDArray

from jaxsim.kernel.arithmetic import pick
from jaxsim.kernel.builder import Index, Value, where
from jaxsim.kernel.memory import Buffer, Memory
from jaxsim.kernel.program import SMALL

Shape = tuple[int, ...]
_FEW = 4  # elements, among which selections are as fast as a look-up in memory


class Array:
    buffers: frozenset[Buffer] = frozenset()
    """The writable buffers that it reads. None of them may change while it is still needed."""

    views = 0
    """The length of the longest chain of views through which an element is read."""

    def __init__(self, memory: Memory, shape: Shape, dtype: Any) -> None:
        self.memory, self.shape, self.dtype, self.size = memory, shape, dtype, math.prod(shape)

    def at(self, index: Index) -> Value:
        raise NotImplementedError

    def set(self, index: Index, value: Value, condition: Value) -> "Array":
        """Return the array with one element changed where a condition holds."""
        return Updated(self, (_Write(index, value, condition),))

    def reshaped(self, shape: Shape) -> "Array":
        def element(index: Index) -> Value:
            place, own = _flat(self.memory, shape, index), []
            for extent in self.shape[:0:-1]:
                place, rest = _divided(place, extent)
                own.append(rest)
            return self.at((place, *own[::-1])[: len(self.shape)])

        return view(self.memory, shape, self.dtype, element, self)

    def row(self, number: Value) -> "Array":
        return view(self.memory, self.shape[1:], self.dtype, lambda i: self.at((number, *i)), self)

    def loaded(self) -> "Registers":
        values = [self.at(index) for index in self.memory.builder.indices(self.shape)]
        return Registers(self.memory, self.shape, self.dtype, values)

    def copied(self, varying: bool, by_turn: bool = False) -> "Stored":
        copy = Stored.empty(self.memory, self.shape, self.dtype, varying, by_turn)
        copy.fill(self.at, self.memory.builder.true)
        return copy


def _parts(memory: Memory, shape: Shape, index: Index) -> tuple[Value, int]:
    """Return an element's place in row-major order, as a sum of a variable and a constant."""
    variable, constant, stride = memory.builder.constant(0), 0, 1
    for extent, own in zip(shape[::-1], index[::-1], strict=True):
        if own.constant is None:
            variable += own * stride
        else:
            constant += own.constant * stride
        stride *= extent
    return variable, constant


def _flat(memory: Memory, shape: Shape, index: Index) -> Value:
    variable, constant = _parts(memory, shape, index)
    return variable + constant


def _divided(place: Value, extent: int) -> tuple[Value, Value]:
    if place.constant is not None:
        return place.like(place.constant // extent), place.like(place.constant % extent)
    quotient = (place.bits_as("uint32") / extent).bits_as(place.dtype)
    return quotient, place - quotient * extent


class Registers(Array):
    def __init__(self, memory: Memory, shape: Shape, dtype: Any, values: Sequence[Value]) -> None:
        super().__init__(memory, shape, dtype)
        self.values = values

    @cached_property
    def _varying(self) -> bool:
        return any(value.varying for value in self.values)

    @cached_property
    def _spilled(self) -> "Stored":
        """A copy in memory, which is made once, ahead of any loop that reads it."""
        builder = self.memory.builder
        depth = max(value.depth for value in self.values)
        with builder.back_at(depth):
            copy = self.copied(self._varying)
            # Loads are known by their address, so a new name keeps them after these stores.
            text = f"getelementptr i8, {copy.buffer.start}, i32 0"
            copy.buffer.start = builder.ordered(text, copy.buffer.start.dtype)
        copy.buffer.writable = False
        return copy

    def at(self, index: Index) -> Value:
        if not index:
            return self.values[0]
        place = _flat(self.memory, self.shape, index)
        if place.constant is not None:
            return self.values[place.constant]
        if self.size <= _FEW or (place.varying and (self._varying or self.dtype.itemsize != 4)):
            return pick(place, self.values)
        return self._spilled.at(index)

    def set(self, index: Index, value: Value, condition: Value) -> "Registers":
        place = _flat(self.memory, self.shape, index)
        values = [
            old
            if place.constant not in (None, k)
            else where(place.equals(k) & condition, value, old)
            for k, old in enumerate(self.values)
        ]
        return Registers(self.memory, self.shape, self.dtype, values)

    def reshaped(self, shape: Shape) -> "Registers":
        return Registers(self.memory, shape, self.dtype, self.values)


class Constant(Array):
    def __init__(self, memory: Memory, contents: NDArray[Any]) -> None:
        super().__init__(memory, contents.shape, contents.dtype)
        self._contents = contents

    @cached_property
    def _table(self) -> "Stored":
        return Stored(self.memory.table(self._contents), self.shape)

    def at(self, index: Index) -> Value:
        places = tuple(place.constant for place in index)
        if None in places:
            return self._table.at(index)
        return self.memory.builder.constant(self._contents[places].item(), self.dtype)

    def reshaped(self, shape: Shape) -> "Constant":
        return Constant(self.memory, self._contents.reshape(shape))


class Stored(Array):
    """Consecutive entries of a buffer: all of them, or those from a `first` one."""

    def __init__(self, buffer: Buffer, shape: Shape, first: Value | None = None) -> None:
        super().__init__(buffer.memory, shape, buffer.dtype)
        self.buffer, self.first = buffer, first
        self.buffers = frozenset([buffer] * buffer.writable)

    @classmethod
    def empty(
        cls, memory: Memory, shape: Shape, dtype: Any, varying: bool, by_turn: bool = False
    ) -> "Stored":
        return cls(memory.allocate(math.prod(shape), dtype, varying, by_turn), shape)

    def _place(self, index: Index) -> tuple[Value, int]:
        variable, constant = _parts(self.memory, self.shape, index)
        return variable if self.first is None else self.first + variable, constant

    def at(self, index: Index) -> Value:
        return self.buffer.load(*self._place(index))

    @property
    def active(self) -> Value:
        """The lanes that a change in place may touch.

        A uniform buffer needs no mask, since lanes that disagree overwrite only one made since.
        """
        return self.memory.builder.mask if self.buffer.varying else self.memory.builder.true

    def put(self, index: Index, value: Value, active: Value) -> None:
        self.buffer.store(*self._place(index), value, active)

    def fill(self, element: Callable[[Index], Value], active: Value, unrolled: bool = True) -> None:
        for index in self.memory.builder.indices(self.shape, unrolled):
            self.put(index, element(index), active)

    def reshaped(self, shape: Shape) -> "Stored":
        return Stored(self.buffer, shape, self.first)

    def row(self, number: Value) -> "Stored":
        first = number * math.prod(self.shape[1:])
        return Stored(
            self.buffer, self.shape[1:], first if self.first is None else self.first + first
        )


class InPlace(Stored):
    """A stored array that nothing else needs, so that an update may overwrite it."""

    def set(self, index: Index, value: Value, condition: Value) -> "InPlace":
        self.put(index, value, condition & self.active)
        return self


class View(Array):
    """A large array that rearranges others, and takes no memory of its own."""

    def __init__(
        self,
        memory: Memory,
        shape: Shape,
        dtype: Any,
        element: Callable[[Index], Value],
        *of: Array,
    ) -> None:
        super().__init__(memory, shape, dtype)
        self._element, self.buffers = element, frozenset().union(*(array.buffers for array in of))
        self.views = 1 + max((array.views for array in of), default=0)

    def at(self, index: Index) -> Value:
        return self._element(index)


def view(
    memory: Memory, shape: Shape, dtype: Any, element: Callable[[Index], Value], *of: Array
) -> Array:
    """Return the array whose elements are read from others: now if it is small, or else later."""
    lazy = View(memory, shape, dtype, element, *of)
    return lazy.loaded() if lazy.size <= SMALL else lazy


class _Write(NamedTuple):
    place: Index
    value: Value
    condition: Value


class Updated(Array):
    """A large array with a few writes pending, because its old contents are still needed.

    They are made in place once the old contents are not, so `where(flag, x.at[i].set(y), x)`
    copies nothing.
    """

    def __init__(self, base: Array, writes: tuple[_Write, ...]) -> None:
        super().__init__(base.memory, base.shape, base.dtype)
        self.base, self.writes, self.buffers = base, writes, base.buffers
        self.views = base.views

    def at(self, index: Index) -> Value:
        value, place = self.base.at(index), _flat(self.memory, self.shape, index)
        for write in self.writes:
            hit = place.equals(_flat(self.memory, self.shape, write.place)) & write.condition
            value = where(hit, write.value, value)
        return value

    def set(self, index: Index, value: Value, condition: Value) -> "Updated":
        return Updated(self.base, (*self.writes, _Write(index, value, condition)))

    def only_where(self, older: Array, condition: Value) -> "Updated | None":
        """Return `where(condition, self, older)`, by making the writes since `older` conditional.

        The result is None if this array is not `older` with further writes.
        """
        base, earlier = (older.base, older.writes) if isinstance(older, Updated) else (older, ())
        same = all(a is b for a, b in zip(earlier, self.writes, strict=False))
        if base is not self.base or not same or len(earlier) > len(self.writes):
            return None
        later = (w._replace(condition=w.condition & condition) for w in self.writes[len(earlier) :])
        return Updated(base, (*earlier, *later))

    def applied_to(self, target: Stored) -> None:
        for write in self.writes:
            target.put(write.place, write.value, write.condition & target.active)


def whole(array: Array) -> Stored | None:
    """Return the writable buffer that an array fills, apart from any pending writes."""
    base = array.base if isinstance(array, Updated) else array
    return base if isinstance(base, Stored) and base.first is None and base.buffers else None
