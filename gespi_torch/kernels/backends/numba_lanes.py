"""Vectors of numbers for Numba, held in registers.

LLVM will not keep an array of accumulators in registers, and vectorises short loops badly. An explicit
vector type it will, and it splits the vector to suit whichever processor it compiles for. Nothing here names
an instruction set.

Operators work lane by lane, on two vectors of one type or on a vector and a number that follows it. Whole
numbers wrap, and `>>` brings in zeros. A comparison gives a vector of booleans. No index is checked, so an
array must be padded to whole vectors.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gespi_torch.kernels.backends.numba_jit import Function

Lanes = Any  # a vector, in annotations
_literal_intrinsic = intrinsic(prefer_literal=True)  # a width is part of the type, so it is a constant
_INDEX = ir.IntType(32)


def inline(function: Function) -> Function:
    """For a step of a hot loop. It becomes part of its caller, so vectors stay in registers."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}  # it allocates nothing
    return cast(Function, numba.njit(forceinline=True, error_model="numpy", **options)(function))


class _Lanes(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Lanes({dtype}, {width})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager[kind.dtype].get_value_type(), kind.width))


def _is_float(kind: _Lanes) -> bool:
    return isinstance(kind.dtype, types.Float)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> Any:
    """Of the element that the first two arguments name: a contiguous array, and an index or a tuple."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    given = [(arguments[1], index_type)]
    if isinstance(index_type, types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True))
    indices = [context.cast(builder, index, kind, types.intp) for index, kind in given]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, indices)
    return builder.bitcast(pointer, vector.as_pointer())


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: _Lanes) -> Any:
    if given == kind:
        return value
    empty = ir.Constant(context.get_value_type(kind), None)
    first = builder.insert_element(empty, context.cast(builder, value, given, kind.dtype), _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, kind.width), None))


def _call(builder: Any, name: str, result: Any, value: Any) -> Any:
    """One of LLVM's own functions of a vector."""
    name = f"llvm.{name}.v{value.type.count}{value.type.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, [value.type]), name)
    return builder.call(function, [value])


def _compare(builder: Any, symbol: str, dtype: Any, left: Any, right: Any) -> Any:
    compare = builder.fcmp_ordered if isinstance(dtype, types.Float) else builder.icmp_signed
    return compare(symbol, left, right)


@_literal_intrinsic
def load(typing: Any, array: Any, index: Any, width: Any) -> Any:
    """The `width` elements from `array[index]` on."""
    if not isinstance(width, types.IntegerLiteral) or array.layout != "C":
        return None
    kind = _Lanes(array.dtype, width.literal_value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(kind)
        return builder.load(_address(context, builder, signature, arguments, vector), align=1, typ=vector)

    return kind(array, index, width), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    if array.dtype != lanes.dtype or array.layout != "C":
        return None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, arguments[2].type)
        builder.store(arguments[2], address, align=1)

    return types.void(array, index, lanes), emit


@_literal_intrinsic
def full(typing: Any, value: Any, dtype: Any, width: Any) -> Any:
    """`value` in every lane. `dtype` is a NumPy type or an array's."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    kind = _Lanes(dtype.dtype, width.literal_value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(context, builder, arguments[0], value, kind)

    return kind(value, dtype, width), emit


@intrinsic
def convert(typing: Any, lanes: Any, dtype: Any) -> Any:
    """Floats to whole numbers, rounded towards 0; or whole numbers or booleans to wider ones."""
    kind = _Lanes(dtype.dtype, lanes.width)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        widen = builder.sext if getattr(lanes.dtype, "signed", False) else builder.zext
        return (builder.fptosi if _is_float(lanes) else widen)(arguments[0], context.get_value_type(kind))

    return kind(lanes, dtype), emit


@intrinsic
def view(typing: Any, lanes: Any, dtype: Any) -> Any:
    """The same bits as another type of the same size."""
    kind = _Lanes(dtype.dtype, lanes.width)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(kind))

    return kind(lanes, dtype), emit


@intrinsic
def where(typing: Any, condition: Any, lanes: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments[:2], _spread(context, builder, arguments[2], otherwise, lanes))

    return lanes(condition, lanes, otherwise), emit


@intrinsic
def magnitude(typing: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "fabs", arguments[0].type, arguments[0])

    return lanes(lanes), emit


@intrinsic
def bits(typing: Any, condition: Any) -> Any:
    """A whole number whose bit i is lane i of up to 64 booleans."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(arguments[0], ir.IntType(condition.width)), ir.IntType(64))

    return types.int64(condition), emit


@intrinsic
def lowest_bit(typing: Any, number: Any) -> Any:
    """The place of the lowest 1 in a whole number that is not 0."""
    return types.int64(types.int64), lambda _, builder, __, given: builder.cttz(given[0], cgutils.true_bit)


@intrinsic
def bit_count(typing: Any, number: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, given: builder.ctpop(given[0])


def _reduction(name: str) -> Any:
    def across(typing: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _call(builder, f"vector.reduce.{name}", arguments[0].type.element, arguments[0])

        return lanes.dtype(lanes), emit

    return intrinsic(across)


def _choice(symbol: str) -> Any:
    def choose(typing: Any, left: Any, right: Any) -> Any:
        is_vector = isinstance(left, _Lanes)
        kind = left if is_vector else typing.unify_types(left, right)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first, second = arguments
            second = _spread(context, builder, second, signature.args[1], kind)
            is_first = _compare(builder, symbol, kind.dtype if is_vector else kind, first, second)
            return builder.select(is_first, first, second)

        return kind(kind, right if is_vector else kind), emit

    return intrinsic(choose)


# Over the lanes of a vector of signed whole numbers.
total, highest, lowest = _reduction("add"), _reduction("smax"), _reduction("smin")
# Of two vectors, or of two signed numbers, for which these compile much sooner than `max` and `min`.
larger, smaller = _choice(">"), _choice("<")


@inline
def count_at_most(table: Any, row: int, size: int, value: float) -> int:
    """How many of a sorted row's first `size` numbers are at most `value`, with no branch to mispredict."""
    found = 0
    while size > 1:
        half = size >> 1
        found += half & -np.int64(table[row, np.uint64(found + half - 1)] <= value)
        size -= half
    return found + (table[row, np.uint64(found)] <= value)


def _define(operation: Callable[..., Any], instruction: Callable[..., Any], compares: bool = False) -> None:
    def result(left: Any, right: Any) -> _Lanes | None:
        if not isinstance(left, _Lanes) or not (right == left or isinstance(right, types.Number)):
            return None
        return _Lanes(types.boolean, left.width) if compares else left

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, given = signature.args
        return instruction(builder, kind, arguments[0], _spread(context, builder, arguments[1], given, kind))

    type_callable(operation)(lambda _: result)
    lower_builtin(operation, _Lanes, _Lanes)(emit)
    lower_builtin(operation, _Lanes, types.Number)(emit)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, kind, *pair: getattr(builder, f"f{name}" if _is_float(kind) else name)(*pair)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, kind, *pair: _compare(builder, symbol, kind.dtype, *pair)


_define(operator.add, _arithmetic("add"))
_define(operator.iadd, _arithmetic("add"))
_define(operator.sub, _arithmetic("sub"))
_define(operator.mul, _arithmetic("mul"))
_define(operator.truediv, _arithmetic("div"))
_define(operator.and_, _arithmetic("and_"))
_define(operator.xor, _arithmetic("xor"))
_define(operator.rshift, _arithmetic("lshr"))
_define(operator.ge, _comparison(">="), compares=True)
_define(operator.gt, _comparison(">"), compares=True)


@type_callable(operator.getitem)
def _type_lane(typing: Any) -> Any:
    return lambda lanes, index: lanes.dtype if isinstance(lanes, _Lanes) else None


@lower_builtin(operator.getitem, _Lanes, types.Integer)
def _lane(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_element(*arguments)
