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
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gespi_torch.kernels.backends.numba_kernel import inline
from gespi_torch.kernels.backends.numba_lowering import element

Lanes = Any  # a vector, in annotations
_literal_intrinsic = intrinsic(prefer_literal=True)  # a width is part of the type, so it is a constant
_INDEX = ir.IntType(32)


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
    array, index, *_ = zip(arguments, signature.args, strict=True)
    pointer = element(context, builder, array, index)
    return builder.bitcast(pointer, vector.as_pointer())


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: _Lanes) -> Any:
    if given == kind:
        return value
    empty = ir.Constant(context.get_value_type(kind), None)
    first = builder.insert_element(empty, context.cast(builder, value, given, kind.dtype), _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, kind.width), None))


def _name(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """One of LLVM's own functions."""
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), values)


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
def load_where(typing: Any, array: Any, index: Any, condition: Any) -> Any:
    """`load` of the lanes in which the condition holds. The others are 0, and may lie outside the array."""
    kind = _Lanes(array.dtype, condition.width)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(kind)
        given = (
            _address(context, builder, signature, arguments, vector),
            _INDEX(1),
            arguments[2],
            vector(None),
        )
        return _call(builder, f"masked.load.{_name(vector)}.p0", vector, *given)

    return kind(array, index, condition), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for an element's cache line ahead of time. It may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, ir.IntType(8))
        _call(builder, "prefetch.p0", ir.VoidType(), address, _INDEX(0), _INDEX(3), _INDEX(1))

    return types.void(array, index), emit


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
    """Floats to whole numbers, rounded towards 0, and back; or whole numbers or booleans to wider ones."""
    kind = _Lanes(dtype.dtype, lanes.width)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        instruction = builder.sext if getattr(lanes.dtype, "signed", False) else builder.zext
        if _is_float(lanes) or _is_float(kind):
            instruction = builder.fptosi if _is_float(lanes) else builder.sitofp
        return instruction(arguments[0], context.get_value_type(kind))

    return kind(lanes, dtype), emit


@intrinsic
def view(typing: Any, lanes: Any, dtype: Any) -> Any:
    """The same bits as another type of the same size."""
    kind = _Lanes(dtype.dtype, lanes.width)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(kind))

    return kind(lanes, dtype), emit


@intrinsic
def where(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Of vectors, or of two numbers, between which it chooses with no branch to mispredict."""
    kind = chosen if isinstance(chosen, _Lanes) else typing.unify_types(chosen, otherwise)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        choice = builder.select(
            *arguments[:2], _spread(context, builder, arguments[2], signature.args[2], kind)
        )
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    return kind(condition, kind, otherwise if isinstance(kind, _Lanes) else kind), emit


@intrinsic
def magnitude(typing: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"fabs.{_name(arguments[0].type)}", arguments[0].type, arguments[0])

    return lanes(lanes), emit


@intrinsic
def bits(typing: Any, condition: Any) -> Any:
    """A whole number whose bit i is lane i of up to 64 booleans."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(arguments[0], ir.IntType(condition.width)), ir.IntType(64))

    return types.int64(condition), emit


@intrinsic
def lowest_bit(typing: Any, number: Any) -> Any:
    """The place of the lowest 1 in a whole number, or 64."""
    return types.int64(types.int64), lambda _, builder, __, given: builder.cttz(given[0], cgutils.false_bit)


@intrinsic
def bit_count(typing: Any, number: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, given: builder.ctpop(given[0])


def _reduction(name: str) -> Any:
    def across(typing: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = arguments[0].type
            return _call(builder, f"vector.reduce.{name}.{_name(vector)}", vector.element, arguments[0])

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
        found = where(table[row, found + half - 1] <= value, found + half, found)
        size -= half
    return found + (table[row, found] <= value)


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
