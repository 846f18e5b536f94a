"""Fixed-width vectors (SIMD) for Numba kernels.

A vector holds a fixed number of values, its lanes, and one operation acts on all of them. Numba's
auto-vectoriser keeps accumulators in memory. These values stay in registers, and LLVM lowers them
to whatever vector instructions the processor has. They support `+ - *`, and floats `/`. Integers
are unsigned, and wrap around.

The operations are Numba intrinsics, which only compiled code can call. The body of an intrinsic
runs at compile time. Its arguments are the types of the caller's arguments, after a typing context
that the caller does not pass. It returns a signature, written `result_type(*argument_types)`, and a
function that emits the LLVM instructions; or None, to refuse those types.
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
    """The Numba type of a vector with `width` lanes of the scalar type `element`."""

    def __init__(self, element: Any, width: int) -> None:
        self.element = element
        self.width = width
        super().__init__(f"Vector({element}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba to represent a `Vector` as an LLVM vector."""

    def __init__(self, manager: Any, vector_type: Vector) -> None:
        element = manager.lookup(vector_type.element).get_value_type()
        super().__init__(manager, vector_type, ir.VectorType(element, vector_type.width))


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any, width: int) -> Any:
    """Return a pointer to one row of `width` values, and the row's LLVM vector type.

    The first two `arguments` are a C-contiguous array and the row's number.
    """
    array_type = signature.args[0]
    data = context.make_array(array_type)(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    start = builder.gep(data, [builder.mul(row, row.type(width))])
    row_type = ir.VectorType(context.get_data_type(array_type.dtype), width)
    return builder.bitcast(start, row_type.as_pointer()), row_type


def _is_integer(vector: Any) -> bool:
    return isinstance(vector.type.element, ir.IntType)


def _convert(builder: Any, vector: Any, target_type: Any) -> Any:
    """Convert unsigned lanes to wider integers or to floats, or floats to the other precision."""
    if vector.type == target_type:
        return vector
    if _is_integer(vector):
        if isinstance(target_type.element, ir.IntType):
            return builder.zext(vector, target_type)
        return builder.uitofp(vector, target_type)
    if isinstance(target_type.element, ir.DoubleType):
        return builder.fpext(vector, target_type)
    return builder.fptrunc(vector, target_type)


def _less(builder: Any, a: Any, b: Any) -> Any:
    """Emit `a < b`, lane by lane. It is false where either is NaN."""
    compare = builder.icmp_unsigned if _is_integer(a) else builder.fcmp_ordered
    return compare("<", a, b)


def _llvm_function(name: str, vector_type: Vector) -> Callable[..., Any]:
    """Return an emitter of a call to LLVM's function `name`, on vectors that are all of a type."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        llvm_type = arguments[0].type
        letter = "i" if _is_integer(arguments[0]) else "f"
        function = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(llvm_type, [llvm_type] * len(arguments)),
            f"llvm.{name}.v{vector_type.width}{letter}{vector_type.element.bitwidth}",
        )
        return builder.call(function, arguments)

    return emit


def _repeat_last_argument(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit a vector of the result's type, with the last argument, a number, in every lane."""
    vector_type = signature.return_type
    empty = context.get_value_type(vector_type)(ir.Undefined)
    scalar = context.cast(builder, arguments[-1], signature.args[-1], vector_type.element)
    in_first_lane = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    zero_indices = ir.VectorType(ir.IntType(32), vector_type.width)(None)
    return builder.shuffle_vector(in_first_lane, empty, zero_indices)


def _pick_lanes(builder: Any, vector: Any, indices: list[int]) -> Any:
    """Emit a vector of the listed lanes of `vector`, in that order."""
    llvm_indices = ir.VectorType(ir.IntType(32), len(indices))(indices)
    return builder.shuffle_vector(vector, vector, llvm_indices)


class Lanes(NamedTuple):
    """The intrinsics that make vectors of one type.

    Attributes:
        load: `load(array, row)` reads one row of a C-contiguous float or unsigned array whose
            last axis is as long as the vector.
        load_as_stored: the same, but it keeps the array's own float type.
        fill: `fill(number)` repeats a number in every lane.
    """

    load: Callable[..., Any]
    load_as_stored: Callable[..., Any]
    fill: Callable[..., Any]


def lanes(element: Any, width: int) -> Lanes:
    """Return the intrinsics that make vectors of `width` lanes of the Numba type `element`."""
    vector_type = Vector(element, width)

    def emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, row_type = _row_pointer(context, builder, signature, arguments, width)
        vector = builder.load(pointer, align=1, typ=row_type)
        return _convert(builder, vector, context.get_value_type(signature.return_type))

    @intrinsic
    def load(_typing: Any, array: Any, row: Any) -> Any:
        return (vector_type(array, row), emit_load) if array.layout == "C" else None

    @intrinsic
    def load_as_stored(_typing: Any, array: Any, row: Any) -> Any:
        return (Vector(array.dtype, width)(array, row), emit_load) if array.layout == "C" else None

    @intrinsic
    def fill(_typing: Any, value: Any) -> Any:
        return vector_type(value), _repeat_last_argument

    return Lanes(load, load_as_stored, fill)


def runs_of_four(width: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return `read(array, row)` and `write(array, row, vector)`, for four rows as one vector.

    The rows are `width` long and consecutive, from any row on. The vector has the array's type.
    """

    def run_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, row_type = _row_pointer(context, builder, signature, arguments, width)
        run_type = ir.VectorType(row_type.element, 4 * width)
        return builder.bitcast(start, run_type.as_pointer()), run_type

    @intrinsic
    def read(_typing: Any, array: Any, row: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pointer, run_type = run_pointer(context, builder, signature, arguments)
            return builder.load(pointer, align=1, typ=run_type)

        return Vector(array.dtype, 4 * width)(array, row), emit

    @intrinsic
    def write(_typing: Any, array: Any, row: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            pointer, _ = run_pointer(context, builder, signature, arguments)
            builder.store(arguments[2], pointer, align=1)

        return types.void(array, row, vector), emit

    return read, write


def load_or_repeat(width: int) -> Callable[..., Any]:
    """Return `read(array, index)`, which loads a row of a 2-D array or repeats a 1-D one's entry.

    So one kernel serves lanes that each have their own matrix, and lanes that share one.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        has_rows = signature.args[0].ndim == 2
        count = width if has_rows else 1
        pointer, row_type = _row_pointer(context, builder, signature, arguments, count)
        vector = builder.load(pointer, align=1, typ=row_type)
        if has_rows:
            return vector
        zero_indices = ir.VectorType(ir.IntType(32), width)(None)
        return builder.shuffle_vector(vector, vector, zero_indices)

    @intrinsic
    def read(_typing: Any, array: Any, index: Any) -> Any:
        return (Vector(array.dtype, width)(array, index), emit) if array.layout == "C" else None

    return read


@intrinsic
def like(_typing: Any, vector: Any, value: Any) -> Any:
    """Return the number `value` in every lane of a vector of the same type as `vector`."""
    return vector(vector, value), _repeat_last_argument


@intrinsic
def store(_typing: Any, array: Any, row: Any, value: Any) -> Any:
    """Write the vector `value` to one row of a C-contiguous float array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, row_type = _row_pointer(context, builder, signature, arguments, value.width)
        builder.store(_convert(builder, arguments[2], row_type), pointer, align=1)

    return (types.void(array, row, value), emit) if array.layout == "C" else None


def _prefetcher(locality: int) -> Any:
    """Return a prefetching intrinsic. `locality` is LLVM's: 3 fetches into the nearest cache."""

    @intrinsic
    def fetch(_typing: Any, array: Any, row: Any) -> Any:
        """Start fetching a row of an array. The row may lie outside the array."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            view = context.make_array(array)(context, builder, arguments[0])
            index = context.cast(builder, arguments[1], row, types.intp)
            offset = builder.mul(index, builder.extract_value(view.strides, 0))
            address = builder.gep(builder.bitcast(view.data, cgutils.voidptr_t), [offset])
            int32 = ir.IntType(32)
            llvm_type = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
            function = cgutils.get_or_insert_function(builder.module, llvm_type, "llvm.prefetch.p0")
            # The 0 means for reading, and the 1 means data rather than instructions.
            builder.call(function, [address, int32(0), int32(locality), int32(1)])

        return types.void(array, row), emit

    return fetch


prefetch = _prefetcher(3)
# This one stops short of the nearest cache, and so can have many more fetches under way.
prefetch_far = _prefetcher(2)


@intrinsic
def multiply_add(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return `a * b + c`, fused where the processor can."""
    return a(a, b, c), _llvm_function("fmuladd", a)


@intrinsic
def add_saturating(_typing: Any, a: Any, b: Any) -> Any:
    """Return `a + b` for integers, stopping at the largest value instead of wrapping around."""
    return a(a, b), _llvm_function("uadd.sat", a)


@intrinsic
def square_root(_typing: Any, vector: Any) -> Any:
    """Return the square root of every lane."""
    return vector(vector), _llvm_function("sqrt", vector)


@intrinsic
def widen(_typing: Any, value: Any, example: Any) -> Any:
    """Return the vector `value`, converted to the type of the vector `example`."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _convert(builder, arguments[0], arguments[1].type)

    return example(value, example), emit


@intrinsic
def pair_sums(_typing: Any, vector: Any) -> Any:
    """Return a float vector of half as many lanes, each the sum of two neighbours."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        even = _pick_lanes(builder, arguments[0], list(range(0, vector.width, 2)))
        odd = _pick_lanes(builder, arguments[0], list(range(1, vector.width, 2)))
        return builder.fadd(even, odd)

    return Vector(vector.element, vector.width // 2)(vector), emit


def _rearrangement(vector_type: Vector, indices: list[int]) -> Any:
    """Return the signature and the emitter of an intrinsic that picks the listed lanes."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _pick_lanes(builder, arguments[0], indices)

    return Vector(vector_type.element, len(indices))(vector_type), emit


@intrinsic
def each_twice(_typing: Any, vector: Any) -> Any:
    """Return a vector twice as wide, with each lane repeated: `a b` becomes `a a b b`."""
    return _rearrangement(vector, [lane // 2 for lane in range(2 * vector.width)])


@intrinsic
def four_times(_typing: Any, vector: Any) -> Any:
    """Return the vector four times over, to meet four rows that were loaded as one vector."""
    return _rearrangement(vector, list(range(vector.width)) * 4)


@intrinsic
def lane_sum(_typing: Any, vector: Any) -> Any:
    """Return the sum of a float vector's lanes, added from first to last."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        scalars = [
            builder.extract_element(arguments[0], ir.IntType(32)(lane))
            for lane in range(vector.width)
        ]
        return reduce(builder.fadd, scalars)

    return vector.element(vector), emit


@intrinsic
def where_less(_typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return `then if a < b else otherwise`, lane by lane."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(_less(builder, *arguments[:2]), *arguments[2:])

    return a(a, b, then, otherwise), emit


@intrinsic
def any_less(_typing: Any, a: Any, b: Any) -> Any:
    """Return whether `a < b` in any lane."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(_less(builder, *arguments), ir.IntType(a.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a, b), emit


def _minimum_in_every_lane(builder: Any, vector: Any, width: int) -> Any:
    """Emit a vector that has the lowest value of `vector` in all of its `width` lanes."""
    distance = width // 2
    while distance:
        partners = _pick_lanes(builder, vector, [lane ^ distance for lane in range(width)])
        vector = builder.select(_less(builder, partners, vector), partners, vector)
        distance //= 2
    return vector


@intrinsic
def first_lowest(_typing: Any, vector: Any, start: Any) -> Any:
    """Return the number of the first lane with the lowest value, going round from lane `start`."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        mask_type = ir.IntType(vector.width)  # It has one bit for each lane.
        minimum = _minimum_in_every_lane(builder, arguments[0], vector.width)
        lowest = builder.not_(builder.bitcast(_less(builder, minimum, arguments[0]), mask_type))
        shift_type = types.Integer.from_bitwidth(vector.width)
        start_lane = context.cast(builder, arguments[1], start, shift_type)
        lowest_from_start = builder.and_(lowest, builder.shl(mask_type(-1), start_lane))
        any_from_start = builder.icmp_unsigned("!=", lowest_from_start, mask_type(0))
        mask = builder.select(any_from_start, lowest_from_start, lowest)
        # The count of trailing zeros is the number of the first lane in the mask.
        return builder.zext(builder.cttz(mask, ir.IntType(1)(0)), ir.IntType(64))

    return types.int64(vector, start), emit


def _define_operator(python_operator: Any, instruction: str) -> None:
    """Make a Python operator act on two vectors of one type, by the named LLVM instruction."""

    @intrinsic
    def apply(_typing: Any, a: Any, b: Any) -> Any:
        name = instruction if isinstance(a.element, types.Integer) else f"f{instruction}"

        def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return getattr(builder, name)(*arguments)

        return a(a, b), emit

    @overload(python_operator)
    def select(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba requires this signature to match the lambda's, annotations included.
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) and a == b else None


_define_operator(operator.add, "add")
_define_operator(operator.sub, "sub")
_define_operator(operator.mul, "mul")
_define_operator(operator.truediv, "div")
