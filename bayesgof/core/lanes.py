"""A block of numbers that compiled code handles as one value, in SIMD registers.

Numba leaves a loop over 16 numbers unvectorised, or spends longer on its set-up than on its work. Here the last
axis of an array is read and written whole, as one LLVM vector, and `+`, `-`, `*` and `max` act on every lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

BLOCK = 16
_VECTOR = ir.VectorType(ir.DoubleType(), BLOCK)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _pointer(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """The address of `array[index]`, where the index leaves out the last axis."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    several = isinstance(kinds[1], types.BaseTuple)
    pairs = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True) if several else [(values[1], kinds[1])]
    index = [
        *(context.cast(builder, value, kind, types.intp) for value, kind in pairs),
        context.get_constant(types.intp, 0),
    ]
    first = cgutils.get_item_pointer(context, builder, kinds[0], array, index, wraparound=False)
    return builder.bitcast(first, ir.VectorType(context.get_value_type(kinds[0].dtype), BLOCK).as_pointer())


def _widen(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    one = builder.insert_element(
        ir.Constant(_VECTOR, None), context.cast(builder, value, kind, types.float64), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(ir.IntType(32), BLOCK), None))


@intrinsic
def get(_: Any, array: Any, index: Any) -> Any:
    """`array[index]`, from a C-ordered array of 32- or 64-bit floats."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = builder.load(_pointer(context, builder, signature.args, values), align=4)
        return builder.fpext(vector, _VECTOR) if array.dtype == types.float32 else vector

    return (_LANES(array, index), build) if array.layout == "C" else None


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(
            _widen(context, builder, value, values[2]), _pointer(context, builder, signature.args, values), align=8
        )

    return (types.none(array, index, value), build) if array.layout == "C" and array.dtype == types.float64 else None


@intrinsic
def add(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] += value`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = _pointer(context, builder, signature.args, values)
        builder.store(builder.fadd(builder.load(pointer, align=8), values[2], flags=["contract"]), pointer, align=8)

    return (types.none(array, index, _LANES), build) if array.layout == "C" and array.dtype == types.float64 else None


@intrinsic
def zero(_: Any) -> Any:
    return _LANES(), lambda *_: ir.Constant(_VECTOR, None)


def _define(functions: tuple[Any, ...], operation: Callable[[Any, Any, Any], Any]) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return operation(builder, _widen(context, builder, a, values[0]), _widen(context, builder, b, values[1]))

        return _LANES(a, b), build

    def choose(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (Numba needs it to match the lambda)
        return (lambda a, b: apply(a, b)) if _LANES in (a, b) else None

    for function in functions:
        overload(function)(choose)


_define((operator.add,), lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_define((operator.sub,), lambda builder, a, b: builder.fsub(a, b, flags=["contract"]))
_define((operator.mul,), lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))
_define((max,), lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
