"""Vector instructions for kernels whose lanes are neighbouring rays or voxels."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from learned_motion.core.simd import (
    _FEATURES,
    _INDEX,
    WIDE_REGISTERS,
    _address,
    _call,
    _instruction,
    _shuffled,
    _suffix,
    _Vector,
)

LANES = 16 if WIDE_REGISTERS else 8
# The numbers in two registers, among which it is quick to pick.
WINDOW = 2 * LANES

# Whether any instruction can pick among the lanes.
_PICKS = "+avx2" in _FEATURES


def _lanewise(operation: Callable[..., Any]) -> Callable[..., Any]:
    def define(_: Any, first: Any, second: Any) -> Any:
        return first(first, second), lambda _, builder, __, values: operation(builder, *values)

    return _instruction(define)


def _choice(order: str) -> Callable[..., Any]:
    """Choose the first where it has that order to the second; a NaN gives the second."""
    return _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(order, a, b), a, b))


minus = _lanewise(lambda builder, a, b: builder.fsub(a, b))
divided = _lanewise(lambda builder, a, b: builder.fdiv(a, b))
smaller, larger = _choice("<"), _choice(">")
apart = _lanewise(
    lambda builder, a, b: _call(builder, f"llvm.fabs.{_suffix(a.type)}", a.type, builder.fsub(a, b))
)


@_instruction
def fused(_: Any, first: Any, second: Any, third: Any) -> Any:
    """Return `first * second + third`, rounded alike wherever it is used."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.{_suffix(values[0].type)}", values[0].type, *values)

    return first(first, second, third), emit


@_instruction
def repeated(_: Any, number: Any, like: Any) -> Any:
    """Return a vector like another, with one number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(values[1].type(ir.Undefined), values[0], _INDEX(0))
        return _shuffled(builder, first, first, [0] * like.count)

    return like(like.dtype, like), emit


@_instruction
def whole_part(_: Any, vector: Any) -> Any:
    """Return numbers that are not negative rounded down, as indices and as numbers."""
    result = types.Tuple((_Vector(types.int32, vector.count), vector))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        indices = builder.fptosi(values[0], ir.VectorType(_INDEX, vector.count))
        return context.make_tuple(
            builder, result, (indices, builder.sitofp(indices, values[0].type))
        )

    return result(vector), emit


def _gathered(builder: Any, first: Any, indices: Any) -> Any:
    element = first.type.pointee
    vector = ir.VectorType(element, LANES)(ir.Undefined)
    for lane in map(_INDEX, range(LANES)):
        address = builder.gep(first, [builder.extract_element(indices, lane)])
        vector = builder.insert_element(vector, builder.load(address), lane)
    return vector


def _picked(builder: Any, window: Any, offsets: Any) -> Any:
    """Pick from a window of float32 by permuting registers."""
    low, high = (_shuffled(builder, window, window, range(at, at + LANES)) for at in (0, LANES))
    if WIDE_REGISTERS:
        return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", low.type, low, offsets, high)
    picks = (_call(builder, "llvm.x86.avx2.permps", low.type, at, offsets) for at in (low, high))
    return builder.select(builder.icmp_signed("<", offsets, offsets.type(LANES)), *picks)


def _neighbours(close: bool, count: int = 2) -> Callable[..., Any]:
    def define(_: Any, array: Any, start: Any, indices: Any) -> Any:
        result = types.UniTuple(_Vector(array.dtype, LANES), count)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            data, first, index = values
            read: Callable[..., Any]
            if close and _PICKS and array.dtype == types.float32:
                lowest = builder.sext(builder.extract_element(index, _INDEX(0)), first.type)
                kind = _Vector(array.dtype, WINDOW)
                address = _address(context, builder, array, data, builder.add(first, lowest), kind)
                source = builder.load(address, align=4, typ=context.get_value_type(kind))
                index = builder.sub(index, _shuffled(builder, index, index, [0] * LANES))
                read = _picked
            else:
                source = _address(context, builder, array, data, first, array.dtype)
                read = _gathered
            found = [read(builder, source, builder.add(index, index.type(k))) for k in range(count)]
            return context.make_tuple(builder, result, found)

        return result(array, types.intp, indices), emit

    return _instruction(define)


# All read `array[start + indices]` and the numbers after those. Close ones lie within a window
# that starts at the first lane's, and all of that window must be readable.
neighbours, close_neighbours = _neighbours(False), _neighbours(True)
three_neighbours = _neighbours(True, 3)
