"""Arithmetic on the short vectors of `core.simd`, so that a kernel can treat 16 planes as one.

`+`, `-` and `*` take two vectors, or a vector and a number.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import overload

from learned_motion.core.simd import _instruction, _shuffled, _Vector

_FUSED = ("contract",)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, vector: _Vector) -> Any:
    if isinstance(kind, _Vector):
        return value
    number = context.cast(builder, value, kind, vector.dtype)
    empty = context.get_value_type(vector)(ir.Undefined)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return _shuffled(builder, first, first, [0] * vector.count)


def _lane_by_lane(emit_one: Callable[[Any, Any, Any, bool], Any]) -> Callable[..., Any]:
    def define(_: Any, first: Any, second: Any) -> Any:
        vector = first if isinstance(first, _Vector) else second

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            a, b = (
                _as_vector(context, builder, value, kind, vector)
                for value, kind in zip(arguments, (first, second), strict=True)
            )
            return emit_one(builder, a, b, isinstance(vector.dtype, types.Float))

        return vector(first, second), emit

    return _instruction(define)


def _offer(symbol: Callable[..., Any], name: str) -> None:
    def emit(builder: Any, a: Any, b: Any, real: bool) -> Any:
        if real:
            return getattr(builder, f"f{name}")(a, b, flags=_FUSED)
        return getattr(builder, name)(a, b)

    instruction = _lane_by_lane(emit)

    def choose(first, second):  # type: ignore[no-untyped-def]  # numba compares annotations.
        if isinstance(first, _Vector) or isinstance(second, _Vector):
            return lambda first, second: instruction(first, second)
        return None

    overload(symbol)(choose)


_offer(operator.add, "add")
_offer(operator.sub, "sub")
_offer(operator.mul, "mul")

# Of floats. A NaN in the first argument gives the second.
at_most = _lane_by_lane(lambda code, a, b, _: code.select(code.fcmp_ordered("<", a, b), a, b))
at_least = _lane_by_lane(lambda code, a, b, _: code.select(code.fcmp_ordered(">", a, b), a, b))


@_instruction
def converted(_: Any, vector: Any, like: Any) -> Any:
    """Give a vector the type of an array's numbers. Floats are cut off towards zero."""
    result = _Vector(like.dtype, vector.count)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if vector.dtype == like.dtype:
            return arguments[0]
        real = isinstance(vector.dtype, types.Float), isinstance(like.dtype, types.Float)
        name = {(True, True): "fpext", (True, False): "fptosi", (False, True): "sitofp"}[real]
        return getattr(builder, name)(arguments[0], context.get_value_type(result))

    return result(vector, like), emit


@_instruction
def interleaved(_: Any, vectors: Any) -> Any:
    """Join four vectors into one that holds their first numbers, then their second, and so on."""
    count = vectors.dtype.count

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = cgutils.unpack_tuple(builder, arguments[0])
        top, bottom = (_shuffled(builder, *pair, range(2 * count)) for pair in ((a, b), (c, d)))
        order = [lane + count * source for lane in range(count) for source in range(4)]
        return _shuffled(builder, top, bottom, order)

    return _Vector(vectors.dtype.dtype, 4 * count)(vectors), emit


@_instruction
def summed(_: Any, vector: Any) -> Any:
    """Add up a vector whose length is a power of two."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, count = arguments[0], vector.count
        while count := count // 2:
            halves = (_shuffled(builder, values, values, range(k, k + count)) for k in (0, count))
            values = builder.fadd(*halves)
        return builder.extract_element(values, ir.IntType(32)(0))

    return vector.dtype(vector), emit


@_instruction
def low_bits(_: Any, number: Any, width: Any) -> Any:
    """Return an integer's low 32 bits in every lane, with a sign. Sums of them wrap around."""
    result = _Vector(types.int32, len(width))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_vector(context, builder, arguments[0], number, result)

    return result(number, width), emit
