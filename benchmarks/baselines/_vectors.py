"""A row of float32 lanes as one Numba value, which stays in vector registers.

Numba vectorises a loop over lanes by itself, but then checks on every entry that the rows do not
overlap, and passes every intermediate row through memory.
"""

import operator

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 32
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Row(types.Type):
    pass


_ROW = _Row("Row")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager, row_type):
        super().__init__(manager, row_type, _VECTOR)


def _address(context, builder, signature, arguments):
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


@intrinsic
def load(_, rows, index):
    """A row of a contiguous float32 array [rows, LANES]. The index is not checked."""

    def generate(context, builder, signature, arguments):
        return builder.load(_address(context, builder, signature, arguments), align=4, typ=_VECTOR)

    return _ROW(rows, index), generate


@intrinsic
def store(_, rows, index, row):
    def generate(context, builder, signature, arguments):
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(rows, index, row), generate


@intrinsic
def zeros(_):
    return _ROW(), lambda *_: _VECTOR(None)


def _lane_by_lane(emit):
    @intrinsic
    def operation(_, a, b):
        return _ROW(a, b), lambda _context, builder, _signature, rows: emit(builder, *rows)

    return operation


def _define(function, emit):
    operation = _lane_by_lane(emit)
    overload(function)(lambda a, b: (lambda a, b: operation(a, b)) if a == b == _ROW else None)


maximum = _lane_by_lane(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
