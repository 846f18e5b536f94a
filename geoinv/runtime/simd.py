"""Fixed-width vectors for Numba kernels.

Numba's auto-vectoriser keeps accumulators in memory. These values stay in registers, and LLVM
lowers them to whatever vector instructions the processor has. They support `+ - *`, and floats
`/`. Integers are unsigned, and wrap around.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model


class Vector(types.Type):
    def __init__(self, element: Any, width: int) -> None:
        self.element, self.width = element, width
        super().__init__(f"Vector({element}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any, width: int) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    start = builder.gep(data, [builder.mul(row, row.type(width))])
    stored = ir.VectorType(context.get_data_type(array.dtype), width)
    return builder.bitcast(start, stored.as_pointer()), stored


def _convert(builder: Any, value: Any, target: Any) -> Any:
    if value.type == target:
        return value
    if isinstance(value.type.element, ir.IntType):
        whole = isinstance(target.element, ir.IntType)
        return builder.zext(value, target) if whole else builder.uitofp(value, target)
    widen = isinstance(target.element, ir.DoubleType)
    return builder.fpext(value, target) if widen else builder.fptrunc(value, target)


def _is_whole(value: Any) -> bool:
    return isinstance(value.type.element, ir.IntType)


def _less(builder: Any, a: Any, b: Any) -> Any:
    return (builder.icmp_unsigned if _is_whole(a) else builder.fcmp_ordered)("<", a, b)


def _call_llvm(builder: Any, name: str, kind: Vector, arguments: Any) -> Any:
    vector, letter = arguments[0].type, "i" if _is_whole(arguments[0]) else "f"
    function = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(vector, [vector] * len(arguments)),
        f"llvm.{name}.v{kind.width}{letter}{kind.element.bitwidth}",
    )
    return builder.call(function, arguments)


def _repeat_last(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.return_type
    empty = context.get_value_type(kind)(ir.Undefined)
    scalar = context.cast(builder, arguments[-1], signature.args[-1], kind.element)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), kind.width)(None))


class Lanes(NamedTuple):
    """Ways to make vectors of one type.

    `load(array, row)` reads row `row` of a C-contiguous float or unsigned array whose last axis
    is as long as the vector; `load_as_stored` keeps the array's own float type instead.
    `fill(number)` repeats a number.
    """

    load: Callable[..., Any]
    load_as_stored: Callable[..., Any]
    fill: Callable[..., Any]


def lanes(element: Any, width: int) -> Lanes:
    kind = Vector(element, width)

    def read(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, stored = _row_pointer(context, builder, signature, arguments, width)
        value = builder.load(pointer, align=1, typ=stored)
        return _convert(builder, value, context.get_value_type(signature.return_type))

    @intrinsic
    def load(_typing: Any, array: Any, row: Any) -> Any:
        return (kind(array, row), read) if array.layout == "C" else None

    @intrinsic
    def load_as_stored(_typing: Any, array: Any, row: Any) -> Any:
        return (Vector(array.dtype, width)(array, row), read) if array.layout == "C" else None

    @intrinsic
    def fill(_typing: Any, value: Any) -> Any:
        return kind(value), _repeat_last

    return Lanes(load, load_as_stored, fill)


def runs_of_four(width: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Load and store four rows of this `width`, from any row on, as one vector of their type."""

    def pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, row = _row_pointer(context, builder, signature, arguments, width)
        rows = ir.VectorType(row.element, 4 * width)
        return builder.bitcast(start, rows.as_pointer()), rows

    @intrinsic
    def read(_typing: Any, array: Any, row: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            start, rows = pointer(context, builder, signature, arguments)
            return builder.load(start, align=1, typ=rows)

        return Vector(array.dtype, 4 * width)(array, row), build

    @intrinsic
    def write(_typing: Any, array: Any, row: Any, value: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            builder.store(arguments[2], pointer(context, builder, signature, arguments)[0], align=1)

        return types.void(array, row, value), build

    return read, write


def load_or_repeat(width: int) -> Callable[..., Any]:
    """Reads a row of a two-dimensional array, or repeats a number of a one-dimensional one.

    So one kernel serves lanes that each have their own matrix, and lanes that share one.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = signature.args[0]
        count = width if array.ndim == 2 else 1
        pointer, stored = _row_pointer(context, builder, signature, arguments, count)
        value = builder.load(pointer, align=1, typ=stored)
        first = ir.VectorType(ir.IntType(32), width)(None)
        return value if array.ndim == 2 else builder.shuffle_vector(value, value, first)

    @intrinsic
    def read(_typing: Any, array: Any, at: Any) -> Any:
        return (Vector(array.dtype, width)(array, at), build) if array.layout == "C" else None

    return read


@intrinsic
def like(_typing: Any, vector: Any, value: Any) -> Any:
    """A number repeated in a vector of the given one's type."""
    return vector(vector, value), _repeat_last


@intrinsic
def store(_typing: Any, array: Any, row: Any, value: Any) -> Any:
    """Write a vector to one row of a C-contiguous float array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, stored = _row_pointer(context, builder, signature, arguments, value.width)
        builder.store(_convert(builder, arguments[2], stored), pointer, align=1)

    return (types.void(array, row, value), build) if array.layout == "C" else None


def _prefetcher(locality: int) -> Any:
    @intrinsic
    def fetch(_typing: Any, array: Any, row: Any) -> Any:
        """Start fetching a row of an array. The row may lie outside the array."""

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            view = context.make_array(array)(context, builder, arguments[0])
            index = context.cast(builder, arguments[1], row, types.intp)
            offset = builder.mul(index, builder.extract_value(view.strides, 0))
            address = builder.gep(builder.bitcast(view.data, cgutils.voidptr_t), [offset])
            word = ir.IntType(32)
            kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            builder.call(function, [address, word(0), word(locality), word(1)])

        return types.void(array, row), build

    return fetch


# The second stops short of the nearest cache, and so can have many more fetches under way.
prefetch, prefetch_far = _prefetcher(3), _prefetcher(2)


@intrinsic
def multiply_add(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, fused where the processor can."""
    return a(a, b, c), lambda _c, builder, _s, values: _call_llvm(builder, "fmuladd", a, values)


@intrinsic
def add_saturating(_typing: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda _c, builder, _s, values: _call_llvm(builder, "uadd.sat", a, values)


@intrinsic
def widen(_typing: Any, value: Any, example: Any) -> Any:
    """`value` in the type of `example`."""
    return example(value, example), lambda _c, builder, _s, v: _convert(builder, v[0], v[1].type)


def _picked(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


@intrinsic
def pair_sums(_typing: Any, a: Any) -> Any:
    """Floats: half as many lanes, each the sum of two neighbours."""

    def build(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        halves = (_picked(builder, values[0], [*range(k, a.width, 2)]) for k in (0, 1))
        return builder.fadd(*halves)

    return Vector(a.element, a.width // 2)(a), build


@intrinsic
def each_twice(_typing: Any, a: Any) -> Any:
    lanes = [k // 2 for k in range(2 * a.width)]
    return Vector(a.element, len(lanes))(a), lambda _c, b, _s, values: _picked(b, values[0], lanes)


@intrinsic
def four_times(_typing: Any, a: Any) -> Any:
    """`a` four times over, to meet four rows that were loaded as one vector."""
    lanes = [*range(a.width)] * 4
    return Vector(a.element, len(lanes))(a), lambda _c, b, _s, values: _picked(b, values[0], lanes)


@intrinsic
def lane_sum(_typing: Any, a: Any) -> Any:
    """Of floats."""

    def build(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        parts = [builder.extract_element(values[0], ir.IntType(32)(k)) for k in range(a.width)]
        return reduce(builder.fadd, parts)

    return a.element(a), build


@intrinsic
def square_root(_typing: Any, a: Any) -> Any:
    return a(a), lambda _c, builder, _s, values: _call_llvm(builder, "sqrt", a, values)


@intrinsic
def where_less(_typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then if a < b else otherwise`."""

    def build(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.select(_less(builder, *values[:2]), *values[2:])

    return a(a, b, then, otherwise), build


@intrinsic
def any_less(_typing: Any, a: Any, b: Any) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        bits = builder.bitcast(_less(builder, *values), ir.IntType(a.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a, b), build


@intrinsic
def first_lowest(_typing: Any, a: Any, start: Any) -> Any:
    """The first lane with the lowest value, going round from lane `start`."""

    def build(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        low, word, half = values[0], ir.IntType(a.width), a.width // 2
        while half:
            partners = ir.VectorType(ir.IntType(32), a.width)([k ^ half for k in range(a.width)])
            other = builder.shuffle_vector(low, low, partners)
            low, half = builder.select(_less(builder, other, low), other, low), half // 2
        bits = builder.not_(builder.bitcast(_less(builder, low, values[0]), word))
        first = context.cast(builder, values[1], start, types.Integer.from_bitwidth(a.width))
        later = builder.and_(bits, builder.shl(word(-1), first))
        bits = builder.select(builder.icmp_unsigned("!=", later, word(0)), later, bits)
        return builder.zext(builder.cttz(bits, ir.IntType(1)(0)), ir.IntType(64))

    return types.int64(a, start), build


def _define_operator(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_typing: Any, a: Any, b: Any) -> Any:
        name = instruction if isinstance(a.element, types.Integer) else f"f{instruction}"
        return a(a, b), lambda _c, builder, _s, values: getattr(builder, name)(*values)

    @overload(symbol)
    def select(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba requires this signature to match the lambda's, annotations included.
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) and a == b else None


_define_operator(operator.add, "add")
_define_operator(operator.sub, "sub")
_define_operator(operator.mul, "mul")
_define_operator(operator.truediv, "div")
