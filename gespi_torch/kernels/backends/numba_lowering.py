"""A kernel's commonest instructions, written straight to a few of LLVM's. Any other is left to Numba.

Numba's own forms count references, wrap negative indices, and divide to find a loop's length. Most of its
compiling time goes into writing all that out and optimising it away.
"""

from typing import Any

from numba import types
from numba.core import cgutils, ir, lowering

Typed = tuple[Any, Any]  # a value, and its type


def element(context: Any, builder: Any, array: Typed, index: Typed) -> Any:
    """The address of `array[index]`, for a contiguous array and a whole number or a tuple of them."""
    given = [index]
    if isinstance(index[1], types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, index[0]), index[1], strict=True))
    offset, *others = (context.cast(builder, *each, types.intp) for each in given)
    fields, model = array[0], context.data_model_manager[array[1]]
    for axis, place in enumerate(others, 1):
        size = builder.extract_value(fields, [model.get_field_position("shape"), axis])
        offset = builder.add(builder.mul(offset, size), place)
    return builder.gep(model.get(builder, fields, "data"), [offset])


class Lower(lowering.Lower):
    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.SetItem) and (address := self._address(inst.target, inst.index)):
            dtype = self.typeof(inst.target.name).dtype
            value = self.context.cast(self.builder, *self._read(inst.value), dtype)
            self.context.pack_value(self.builder, dtype, value, address)
        elif not isinstance(inst, ir.Del):
            super().lower_inst(inst)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        """Numba would first search three times for a form with constant operands."""
        signature = self.fndesc.calltypes[expr]
        operands = zip((expr.lhs, expr.rhs), signature.args, strict=True)
        values = [self.context.cast(self.builder, *self._read(x), kind) for x, kind in operands]
        answer = self.context.get_function(op, signature)(self.builder, values)
        return self.context.cast(self.builder, answer, signature.return_type, resty)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        short_form = getattr(self, f"_short_{expr.op}", None)
        if short_form and (found := short_form(expr)):
            return self.context.cast(self.builder, *found, resty)
        return super().lower_expr(resty, expr)

    def _read(self, variable: Any) -> Typed:
        return self.loadvar(variable.name), self.typeof(variable.name)

    def _address(self, array: Any, index: Any) -> Any:
        """None, unless the index names one element of a contiguous array."""
        kind, places = self.typeof(array.name), self.typeof(index.name)
        places = places if isinstance(places, types.BaseTuple) else [places]
        if not isinstance(kind, types.Array) or kind.layout != "C" or len(places) != kind.ndim:
            return None
        if not all(isinstance(place, types.Integer) for place in places):
            return None
        return element(self.context, self.builder, self._read(array), self._read(index))

    def _short_getitem(self, expr: Any) -> Typed | None:
        if not (address := self._address(expr.value, expr.index)):
            return None
        dtype = self.typeof(expr.value.name).dtype
        return self.context.unpack_value(self.builder, dtype, address), dtype

    def _short_getattr(self, expr: Any) -> Typed | None:
        kind = self.typeof(expr.value.name)
        if expr.attr != "shape" or not isinstance(kind, types.Array):
            return None
        shape = self.context.data_model_manager[kind].get(
            self.builder, self.loadvar(expr.value.name), "shape"
        )
        return shape, types.UniTuple(types.intp, kind.ndim)

    def _short_getiter(self, expr: Any) -> Typed | None:
        """Numba's iterator has a fourth field, a count, which is not used here."""
        numbers, kind = self._read(expr.value)
        if kind != types.range_state64_type:
            return None
        start, stop, step = cgutils.unpack_tuple(self.builder, numbers, 3)
        counter = cgutils.alloca_once_value(self.builder, start)
        return cgutils.make_anonymous_struct(self.builder, [counter, stop, step, counter]), kind.iterator_type

    def _short_iternext(self, expr: Any) -> Typed | None:
        builder, (iterator, kind) = self.builder, self._read(expr.value)
        if kind != types.range_iter64_type:
            return None
        counter, stop, step = cgutils.unpack_tuple(builder, iterator, 3)
        number = builder.load(counter)
        builder.store(builder.add(number, step, flags=["nsw"]), counter)
        is_below, is_above = builder.icmp_signed("<", number, stop), builder.icmp_signed(">", number, stop)
        goes_on = builder.select(builder.icmp_signed("<", step, step.type(0)), is_above, is_below)
        pair = cgutils.make_anonymous_struct(builder, [number, goes_on])
        return pair, types.Pair(types.int64, types.boolean)

    def _short_pair_first(self, expr: Any) -> Typed:
        pair, kind = self._read(expr.value)
        return self.builder.extract_value(pair, 0), kind.first_type

    def _short_pair_second(self, expr: Any) -> Typed:
        pair, kind = self._read(expr.value)
        return self.builder.extract_value(pair, 1), kind.second_type
