"""Vector instructions for kernels whose lanes are a run of voxels that follow each other in memory.

Indices are flat. A run may overhang either end of an array, if the lanes that count do not.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from learned_motion.core._vectors import _as_vector, _lane_by_lane
from learned_motion.core.simd import _INDEX, _address, _call, _instruction, _suffix, _Vector

RUN = 16

_BITS = ir.IntType(RUN)
_MASK = ir.VectorType(ir.IntType(1), RUN)


def _mask(builder: Any, chosen: Any) -> Any:
    return builder.bitcast(builder.trunc(chosen, _BITS), _MASK)


def _indicator(order: str) -> Callable[..., Any]:
    return _lane_by_lane(
        lambda code, a, b, _: code.select(code.fcmp_ordered(order, a, b), a.type(1), a.type(0))
    )


# One in the lanes where the first has that order to the second, and zero elsewhere.
one_if_less, one_if_equal = _indicator("<"), _indicator("==")


@_instruction
def lane_numbers(_: Any, like: Any) -> Any:
    """Return 0, 1, 2, ... in the type of an array's numbers."""
    vector = _Vector(like.dtype, RUN)
    return vector(like), lambda context, *_: context.get_value_type(vector)(list(range(RUN)))


@_instruction
def floor(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.floor.{_suffix(values[0].type)}", values[0].type, *values)

    return vector(vector), emit


@_instruction
def as_indices(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fptosi(values[0], ir.VectorType(_INDEX, RUN))

    return _Vector(types.int32, RUN)(vector), emit


@_instruction
def first_alike(_: Any, indices: Any, chosen: Any) -> Any:
    """Return the first chosen lane's index, and the chosen lanes that hold it. A lane is a bit."""
    result = types.UniTuple(types.intp, 2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers, bits = values
        index = builder.extract_element(numbers, builder.cttz(bits, cgutils.true_bit))
        repeated = _as_vector(context, builder, index, types.int32, indices)
        alike = builder.bitcast(builder.icmp_signed("==", numbers, repeated), _BITS)
        found = builder.sext(index, bits.type), builder.and_(builder.zext(alike, bits.type), bits)
        return context.make_tuple(builder, result, found)

    return result(indices, types.intp), emit


@_instruction
def where(_: Any, chosen: Any, first: Any, second: Any) -> Any:
    """Take the chosen lanes from the first vector, and the others from the second."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(_mask(builder, values[0]), *values[1:])

    return first(types.intp, first, second), emit


def _if_within(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """Branch on whether a whole run fits, since few processors mask an access cheaply."""
    size = context.make_array(kind)(context, builder, array).nitems
    starts = builder.icmp_signed(">=", index, index.type(0))
    ends = builder.icmp_signed("<=", index, builder.sub(size, size.type(RUN)))
    return builder.if_else(builder.and_(starts, ends), likely=True)


@_instruction
def read(_: Any, array: Any, index: Any, chosen: Any) -> Any:
    """Read a run from a contiguous array. Lanes that are not chosen hold anything."""
    vector = _Vector(array.dtype, RUN)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, address = (
            context.get_value_type(vector),
            _address(context, builder, array, values[0], values[1], vector),
        )
        found = cgutils.alloca_once(builder, kind)
        with _if_within(context, builder, array, *values[:2]) as (within, overhanging):
            with within:
                builder.store(builder.load(address, align=4, typ=kind), found)
            with overhanging:
                arguments = address, _INDEX(4), _mask(builder, values[2]), kind(None)
                name = f"llvm.masked.load.{_suffix(kind)}.p0"
                builder.store(_call(builder, name, kind, *arguments), found)
        return builder.load(found)

    return vector(array, types.intp, types.intp), emit


def _writer(by_mask: Callable[..., Any]) -> Callable[..., Any]:
    def define(_: Any, array: Any, index: Any, vector: Any, chosen: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            address = _address(context, builder, array, values[0], values[1], vector)
            with by_mask(context, builder, array, values) as (whole, partly):
                with whole:
                    builder.store(values[2], address, align=4)
                with partly:
                    name = f"llvm.masked.store.{_suffix(values[2].type)}.p0"
                    mask = _mask(builder, values[3])
                    _call(builder, name, ir.VoidType(), values[2], address, _INDEX(4), mask)

        return types.void(array, types.intp, vector, types.intp), emit

    return _instruction(define)


# Writes the chosen lanes of a run, and no other.
write = _writer(
    lambda _, code, __, values: code.if_else(
        code.icmp_signed("==", values[3], values[3].type(2**RUN - 1)), likely=True
    )
)
# Writes the chosen lanes, and perhaps the others, which must hold what `read` gave.
write_back = _writer(
    lambda context, code, kind, values: _if_within(context, code, kind, *values[:2])
)


@_instruction
def add_at(_: Any, array: Any, first: Any, indices: Any, vector: Any) -> Any:
    """Add each lane to the number at `first` plus its own index, which may be another's too."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        start = _address(context, builder, array, values[0], values[1], array.dtype)
        for lane in map(_INDEX, range(RUN)):
            address = builder.gep(start, [builder.extract_element(values[2], lane)])
            total = builder.fadd(builder.load(address), builder.extract_element(values[3], lane))
            builder.store(total, address)

    return types.void(array, types.intp, indices, vector), emit
