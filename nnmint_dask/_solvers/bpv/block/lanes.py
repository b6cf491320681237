"""One value for each draw of a block, as one vector of the processor.

In a kernel, `load` makes such a value of a row of an array with `LANES` columns. The usual
operators then work lane by lane, also with plain numbers, and a comparison gives one bit for each
lane. numba would unroll a loop this short before it tried to vectorise it, so we give LLVM vectors.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from nnmint_dask._jit import kernel

LANES = 16
Bits = np.uint16
ALL = Bits(2**LANES - 1)
Lanes = Any  # exists in compiled code alone

# Callers leave out the first argument, and pass values where the definition gets their types.
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


_BITS = getattr(types, Bits.__name__)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, wanted: _LanesType) -> Any:
    """Convert lanes to another precision, or repeat a number in every lane."""
    vector = context.get_value_type(wanted)
    if isinstance(kind, _LanesType):
        if kind == wanted:
            return value
        return (builder.fpext if wanted.dtype == types.float64 else builder.fptrunc)(value, vector)
    number, index = context.cast(builder, value, kind, wanted.dtype), ir.IntType(32)
    first = builder.insert_element(vector(ir.Undefined), number, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)(None))


def _row_pointer(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    data = context.make_array(kinds[0])(context, builder, values[0]).data
    row = context.cast(builder, values[1], kinds[1], types.intp)
    start = builder.gep(data, [builder.mul(row, row.type(LANES))])
    return builder.bitcast(start, context.get_value_type(_LanesType(kinds[0].dtype)).as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Return a row of an array."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature.args, values), align=4)

    return (_LanesType(array.dtype)(array, row), build) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Set a row of an array to lanes, or to a number."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _as_lanes(context, builder, values[2], value, _LanesType(array.dtype))
        builder.store(lanes, _row_pointer(context, builder, signature.args, values), align=4)
        return context.get_dummy_value()

    return (types.none(array, row, value), build) if array.layout == "C" else None


@intrinsic
def like(_: Any, array: Any, value: Any) -> Any:
    """Return lanes or a number as lanes of the array's precision."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_lanes(context, builder, values[1], value, signature.return_type)

    return _LanesType(array.dtype)(array, value), build


def _common(*kinds: Any) -> _LanesType | None:
    """Return the widest of the lanes among these types. Numbers take the precision of lanes."""
    lanes = [kind for kind in kinds if isinstance(kind, _LanesType)]
    return max(lanes, key=lambda kind: kind.dtype.bitwidth, default=None)


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    wanted = _common(*kinds)
    assert wanted is not None
    return [_as_lanes(context, builder, *pair, wanted) for pair in zip(values, kinds, strict=True)]


@intrinsic
def where(_: Any, bits: Any, one: Any, other: Any) -> Any:
    """Return `one` in the lanes whose bit is set, and `other` in the rest."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = builder.bitcast(values[0], ir.VectorType(ir.IntType(1), LANES))
        return builder.select(flags, *_operands(context, builder, (one, other), values[1:]))

    return _common(one, other)(_BITS, one, other), build  # type: ignore[misc]


def _call(builder: Any, name: str, operands: list[Any]) -> Any:
    vector = operands[0].type
    suffix = f"v{LANES}f{64 if vector.element == ir.DoubleType() else 32}"
    kind = ir.FunctionType(vector, [vector] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
    return builder.call(function, operands)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "fmuladd", _operands(context, builder, signature.args, values))

    return _common(a, b, c)(a, b, c), build  # type: ignore[misc]


@intrinsic
def magnitude(_: Any, lanes: Any) -> Any:
    return lanes(lanes), lambda _context, builder, _signature, given: _call(builder, "fabs", given)


def _define(operations: tuple[Any, ...], emit: Callable[..., Any], gives: Any = None) -> None:
    @intrinsic
    def apply(_: Any, one: Any, other: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *_operands(context, builder, signature.args, values))

        return (gives or _common(one, other))(one, other), build  # type: ignore[misc]

    def choose(one, other):  # type: ignore[no-untyped-def]  # numba compares the signatures
        return (lambda one, other: apply(one, other)) if _common(one, other) else None

    for operation in operations:
        overload(operation)(choose)


def _greater(builder: Any, one: Any, other: Any) -> Any:
    return builder.bitcast(builder.fcmp_ordered(">", one, other), ir.IntType(LANES))


_define((operator.add, operator.iadd), ir.IRBuilder.fadd)
_define((operator.sub, operator.isub), ir.IRBuilder.fsub)
_define((operator.mul, operator.imul), ir.IRBuilder.fmul)
_define((operator.truediv,), ir.IRBuilder.fdiv)
_define((operator.gt,), _greater, _BITS)


@kernel
def add_to(array: Any, row: int, value: Lanes) -> None:
    store(array, row, load(array, row) + value)


def aligned(*shape: int, kind: Any = np.float64) -> Any:
    """Return an empty array of this shape and `LANES` more, whose rows start on cache lines."""
    size = int(np.prod(shape)) * LANES * np.dtype(kind).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(kind).reshape(*shape, LANES)
