"""Scaling and squaring of small fields on the CPU, with a voxel's components in one vector.

Such a packed field is `(z, y, x, lane)`. Its lanes are z, y, x and a zero.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.core._compiling import Compiler
from learned_motion.core.kernels import kernel
from learned_motion.core.simd import lanes, load, store
from learned_motion.deform._sampling_kernels import _FAR

Array = NDArray[np.float32]
Offsets = NDArray[np.int32]

_LANES = 4
_VECTOR = lanes(_LANES)
_inlined = Compiler().inlined


@kernel
def square(fields: Array, steps: int, start: int, stop: int) -> None:
    """Compose fields `start` to `stop` with themselves `steps` times, in place.

    They are `(batch, component, z, y, x)`; 2D data has one plane and two components.
    """
    _, components, depth, height, width = fields.shape
    old = np.zeros((depth, height, width, _LANES), np.float32)
    new = np.empty_like(old)
    for item in range(start, stop):
        for component in range(components):
            old.ravel()[3 - components + component :: _LANES] = fields[item, component].ravel()
        for _ in range(steps):
            _square_once(old, new)
            old, new = new, old
        for component in range(components):
            fields[item, component].ravel()[:] = old.ravel()[3 - components + component :: _LANES]


@kernel
def _square_once(old: Array, new: Array) -> None:
    """Compose a packed field with itself."""
    (axes, ends, parts), at = _room_for_a_row(old), 0
    for z in range(old.shape[0]):
        for y in range(old.shape[1]):
            _locate(old, z, y, axes, ends, parts)
            for x in range(old.shape[2]):
                i, j, k = (
                    np.uint64(_LANES * x),
                    np.uint64(_LANES * x + 1),
                    np.uint64(_LANES * x + 2),
                )
                total, x0, x1 = load(old, at, _VECTOR), ends[0, k], ends[1, k]
                for side in range(min(len(old), 2)):
                    near = _along_x(old, ends[side, i] + ends[0, j], x0, x1, parts[k])
                    far = _along_x(old, ends[side, i] + ends[1, j], x0, x1, parts[k])
                    share = parts[i] if side else np.float32(1) - parts[i]
                    total = total + share * (near + parts[j] * (far - near))
                store(new, at, total)
                at += _LANES


@kernel
def _room_for_a_row(field: Array) -> tuple[Offsets, Offsets, Array]:
    """Return the last index and the stride of each lane's axis, and what `_locate` fills."""
    axes = np.zeros((2, _LANES * field.shape[2]), np.int32)
    for lane in range(0, axes.shape[1], _LANES):
        for axis in range(3):
            axes[0, lane + axis] = field.shape[axis] - 1
            axes[1, lane + axis] = field.strides[axis] // field.itemsize
    return axes, np.empty_like(axes), np.empty(axes.shape[1], np.float32)


@kernel
def _locate(field: Array, z: int, y: int, axes: Offsets, ends: Offsets, parts: Array) -> None:
    """Find where the voxels on both sides of each moved one lie, and the second's weight."""
    moves, zero = field[z, y].ravel(), np.int32(0)
    for lane in range(len(moves)):
        move = moves[lane] if moves[lane] > -_FAR else -_FAR
        move = move if move < _FAR else _FAR
        whole, axis = np.floor(move), lane % _LANES
        index = np.int32(z if axis == 0 else y if axis == 1 else lane // _LANES)
        low, last = np.int32(index + np.int32(whole)), axes[0, lane]
        ends[0, lane] = min(max(low, zero), last) * axes[1, lane]
        ends[1, lane] = min(max(np.int32(low + 1), zero), last) * axes[1, lane]
        parts[lane] = move - whole if last else np.float32(0)


@_inlined
def _along_x(field: Array, row: int, first: int, second: int, part: float) -> Any:
    """Return the vector between two voxels of a row."""
    start = load(field, row + first, _VECTOR)
    return start + part * (load(field, row + second, _VECTOR) - start)
