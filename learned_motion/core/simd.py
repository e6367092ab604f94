"""Short vectors for kernels, which LLVM maps onto whatever registers the processor has.

Loops over a few dozen numbers are too short for automatic vectorisation, which spends longer
choosing a path than adding, and cannot keep sums in registers. A vector's length must be known
when compiling, so it is given as a tuple of that length: see `lanes`. Indices are not checked.
"""

from collections.abc import Callable, Sequence
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model

Lanes = tuple[int, ...]

_CHOSEN: str | None = getattr(config, "CPU_FEATURES", None)
_FEATURES = (get_host_cpu_features() if _CHOSEN is None else _CHOSEN).split(",")
# Whether a register holds 16 numbers.
WIDE_REGISTERS = "+avx512f" in _FEATURES

_FUSED = ("contract",)
_INDEX = ir.IntType(32)


def lanes(count: int) -> Lanes:
    """Return the token that stands for vectors of `count` numbers."""
    return (0,) * count


class _Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _instruction(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(definition))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Any) -> Any:
    first = context.make_array(kind)(context, builder, array).data
    pointer = context.get_value_type(vector).as_pointer()
    return builder.bitcast(builder.gep(first, [index]), pointer)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _suffix(kind: Any) -> str:
    return f"v{kind.count}{kind.element.intrinsic_name}"


def _shuffled(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(order)), list(order))
    return builder.shuffle_vector(first, second, mask)


@_instruction
def zeros(_: Any, array: Any, width: Any) -> Any:
    """Return a vector of zeros of the array's type."""
    vector = _Vector(array.dtype, len(width))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant_null(vector)

    return vector(array, width), emit


@_instruction
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """Read a vector from a flat index of a contiguous array."""
    vector = _Vector(array.dtype, len(width))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, arguments[0], arguments[1], vector)
        return builder.load(address, align=4, typ=context.get_value_type(vector))

    return vector(array, types.intp, width), emit


@_instruction
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector at a flat index of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, arguments[0], arguments[1], vector)
        builder.store(arguments[2], address, align=4)

    return types.void(array, types.intp, vector), emit


@_instruction
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start fetching a flat index into the second-level cache. Any index is harmless."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, arguments[0], arguments[1], types.uint8)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(_INDEX, (0, 2, 1)))

    return types.void(array, types.intp), emit


@_instruction
def times(_: Any, weight: Any, vector: Any) -> Any:
    """Multiply a vector by a number."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number, values = arguments
        first = builder.insert_element(values.type(ir.Undefined), number, _INDEX(0))
        repeated = _shuffled(builder, first, first, [0] * vector.count)
        return builder.fmul(repeated, values, flags=_FUSED)

    return vector(vector.dtype, vector), emit


@_instruction
def plus(_: Any, first: Any, second: Any) -> Any:
    """Add two vectors."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=_FUSED)

    return first(first, second), emit


@_instruction
def transpose_block(_: Any, source: Any, start: Any, target: Any, end: Any) -> Any:
    """Copy 4 x 4 numbers, transposed. `start` and `end` are each a flat index and a row stride."""
    row = _Vector(source.dtype, 4)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def rows(kind: Any, array: Any, place: Any) -> list[Any]:
            first, stride = cgutils.unpack_tuple(builder, place)
            indices = [builder.add(first, builder.mul(stride, stride.type(k))) for k in range(4)]
            return [_address(context, builder, kind, array, index, row) for index in indices]

        kind = context.get_value_type(row)
        a, b, c, d = (builder.load(at, align=4, typ=kind) for at in rows(source, *arguments[:2]))
        top, bottom = (_shuffled(builder, *pair, range(8)) for pair in ((a, b), (c, d)))
        for k, address in enumerate(rows(target, *arguments[2:])):
            builder.store(_shuffled(builder, top, bottom, range(k, 16, 4)), address, align=4)

    place = types.UniTuple(types.intp, 2)
    return types.void(source, place, target, place), emit


@_instruction
def joined(_: Any, first: Any, second: Any) -> Any:
    """Return one vector and then another, which is as long or half as long."""
    result = _Vector(first.dtype, first.count + second.count)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        padded = _shuffled(builder, arguments[1], arguments[1], range(first.count))
        return _shuffled(builder, arguments[0], padded, range(result.count))

    return result(first, second), emit


@_instruction
def from_above(_: Any, vector: Any) -> Any:
    """Give each lane the number of the lane above it, and the last that of the first."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffled(builder, arguments[0], arguments[0], [*range(1, vector.count), 0])

    return vector(vector), emit
