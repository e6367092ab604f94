"""Scaling and squaring of small fields on the CPU, with a voxel's components in one vector.

Such a packed field is `(z, y, x, lane)`. Its lanes are z, y, x and a zero.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.core._compiling import Compiler
from learned_motion.core._vectors import summed
from learned_motion.core.kernels import kernel
from learned_motion.core.simd import lanes, load, store, zeros
from learned_motion.deform._sampling_kernels import _FAR

Array = NDArray[np.float32]
Offsets = NDArray[np.int32]

LANES = 4
_VECTOR = lanes(LANES)
_inlined = Compiler().inlined


@kernel
def square(fields: Array, steps: int, start: int, stop: int) -> None:
    """Compose fields `start` to `stop` with themselves `steps` times, in place.

    They are `(batch, component, z, y, x)`; 2D data has one plane and two components.
    """
    _, components, depth, height, width = fields.shape
    old = np.zeros((depth, height, width, LANES), np.float32)
    new = np.empty_like(old)
    for item in range(start, stop):
        for component in range(components):
            old.ravel()[3 - components + component :: LANES] = fields[item, component].ravel()
        for _ in range(steps):
            square_once(old, new)
            old, new = new, old
        for component in range(components):
            fields[item, component].ravel()[:] = old.ravel()[3 - components + component :: LANES]


@kernel
def square_once(old: Array, new: Array) -> None:
    """Compose a packed field with itself."""
    (axes, ends, parts), at = _room_for_a_row(old), 0
    for z in range(old.shape[0]):
        for y in range(old.shape[1]):
            _locate(old, z, y, axes, ends, parts)
            for x in range(old.shape[2]):
                i, j, k = np.uint64(LANES * x), np.uint64(LANES * x + 1), np.uint64(LANES * x + 2)
                total, x0, x1 = load(old, at, _VECTOR), ends[0, k], ends[1, k]
                for side in range(min(len(old), 2)):
                    near = _along_x(old, ends[side, i] + ends[0, j], x0, x1, parts[k])[0]
                    far = _along_x(old, ends[side, i] + ends[1, j], x0, x1, parts[k])[0]
                    share = parts[i] if side else np.float32(1) - parts[i]
                    total = total + share * (near + parts[j] * (far - near))
                store(new, at, total)
                at += LANES


@kernel
def gradient_of_square(old: Array, by_new: Array) -> Array:
    """Carry a gradient by the result of `square_once` back to its packed field."""
    (axes, ends, parts), at = _room_for_a_row(old), 0
    by_old, by_place = by_new.copy(), np.zeros_like(parts)
    for z in range(old.shape[0]):
        for y in range(old.shape[1]):
            _locate(old, z, y, axes, ends, parts)
            for x in range(old.shape[2]):
                i, j, k = np.uint64(LANES * x), np.uint64(LANES * x + 1), np.uint64(LANES * x + 2)
                weights, down, across = load(by_new, at, _VECTOR), parts[j], parts[k]
                x0, x1 = ends[0, k], ends[1, k]
                by_z = by_y = by_x = zeros(old, _VECTOR)
                for side in range(2):
                    y0, y1 = ends[side, i] + ends[0, j], ends[side, i] + ends[1, j]
                    near, near_slope = _along_x(old, y0, x0, x1, across)
                    far, far_slope = _along_x(old, y1, x0, x1, across)
                    share = parts[i] if side else np.float32(1) - parts[i]
                    by_x = by_x + share * (near_slope + down * (far_slope - near_slope))
                    by_y = by_y + share * (far - near)
                    by_z = near + down * (far - near) - by_z
                    _spread(by_old, y0, x0, x1, across, (share - share * down) * weights)
                    _spread(by_old, y1, x0, x1, across, share * down * weights)
                by_place[i], by_place[j] = summed(weights * by_z), summed(weights * by_y)
                by_place[k] = summed(weights * by_x)
                at += LANES
            row = by_old[z, y].ravel()
            for lane in range(len(row)):
                row[lane] += by_place[lane]
    return by_old


@kernel
def _room_for_a_row(field: Array) -> tuple[Offsets, Offsets, Array]:
    """Return the last index and the stride of each lane's axis, and what `_locate` fills."""
    axes = np.zeros((2, LANES * field.shape[2]), np.int32)
    for lane in range(0, axes.shape[1], LANES):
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
        whole, axis = np.floor(move), lane % LANES
        index = np.int32(z if axis == 0 else y if axis == 1 else lane // LANES)
        low, last = np.int32(index + np.int32(whole)), axes[0, lane]
        ends[0, lane] = min(max(low, zero), last) * axes[1, lane]
        ends[1, lane] = min(max(np.int32(low + 1), zero), last) * axes[1, lane]
        parts[lane] = move - whole if last else np.float32(0)


@_inlined
def _along_x(field: Array, row: int, first: int, second: int, part: float) -> tuple[Any, Any]:
    """Return the vector between two voxels of a row, and its slope."""
    start = load(field, row + first, _VECTOR)
    slope = load(field, row + second, _VECTOR) - start
    return start + part * slope, slope


@_inlined
def _spread(field: Array, row: int, first: int, second: int, part: float, vector: Any) -> None:
    store(field, row + first, load(field, row + first, _VECTOR) + vector - part * vector)
    store(field, row + second, load(field, row + second, _VECTOR) + part * vector)
