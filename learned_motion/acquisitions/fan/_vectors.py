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
# More voxels than rounding can move a ray by.
SLACK = 1 / 64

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


@_instruction
def from_first(_: Any, indices: Any) -> Any:
    """Return the first lane's index, and each lane's from there."""
    result = types.Tuple((indices.dtype, indices))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        offsets = builder.sub(values[0], _shuffled(builder, values[0], values[0], [0] * LANES))
        first = builder.extract_element(values[0], _INDEX(0))
        return context.make_tuple(builder, result, (first, offsets))

    return result(indices), emit


def _gathered(builder: Any, first: Any, indices: Any) -> Any:
    element = first.type.pointee
    vector = ir.VectorType(element, LANES)(ir.Undefined)
    for lane in map(_INDEX, range(LANES)):
        address = builder.gep(first, [builder.extract_element(indices, lane)])
        vector = builder.insert_element(vector, builder.load(address), lane)
    return vector


def _picked(builder: Any, window: Any, offsets: Any) -> Any:
    """Pick from one or two registers of float32 by permuting them."""
    if window.type.count == LANES:
        name = "avx512.permvar.sf.512" if WIDE_REGISTERS else "avx2.permps"
        return _call(builder, f"llvm.x86.{name}", window.type, window, offsets)
    low, high = (_shuffled(builder, window, window, range(at, at + LANES)) for at in (0, LANES))
    if WIDE_REGISTERS:
        return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", low.type, low, offsets, high)
    # Only an offset's low bits pick, so its sign can choose the register.
    offsets = builder.sub(offsets, offsets.type(LANES))
    picks = (_picked(builder, at, offsets) for at in (low, high))
    return builder.select(builder.icmp_signed("<", offsets, offsets.type(0)), *picks)


def _neighbours(window: int, count: int = 2) -> Callable[..., Any]:
    def define(_: Any, array: Any, start: Any, indices: Any) -> Any:
        result = types.UniTuple(_Vector(array.dtype, LANES), count)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            data, first, index = values

            def read(step: int) -> Any:
                if not (window and _PICKS and array.dtype == types.float32):
                    source = _address(context, builder, array, data, first, array.dtype)
                    return _gathered(builder, source, builder.add(index, index.type(step)))
                # One register has no room for the step, so its window moves instead.
                moved = step * (window == LANES)
                kind = _Vector(array.dtype, window)
                at = builder.add(first, first.type(moved))
                address = _address(context, builder, array, data, at, kind)
                source = builder.load(address, align=4, typ=context.get_value_type(kind))
                return _picked(builder, source, builder.add(index, index.type(step - moved)))

            return context.make_tuple(builder, result, [read(step) for step in range(count)])

        return result(array, types.intp, indices), emit

    return _instruction(define)


# All read `array[start + indices]` and the numbers after those. Close ones lie within the window
# at `start`, all of which must be readable. The indices of closest ones are below `LANES`.
neighbours, close_neighbours, closest_neighbours = map(_neighbours, (0, WINDOW, LANES))
three_neighbours = _neighbours(WINDOW, 3)
