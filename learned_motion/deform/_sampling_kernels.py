"""Linear interpolation at displaced voxels, its transpose and its derivative.

Arrays are `(batch, channel, z, y, x)`; 2D data has one plane and two components. Each kernel
handles the output rows `start` to `stop`, counted through batch, z and y. `shift` is the index
in the image of output voxel 0.

A row's neighbours are found first, in loops that the compiler turns into vector instructions.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.kernels import kernel

Array = NDArray[Any]
Shift = tuple[int, int, int]

# Further than any image reaches, and still exact as a 32-bit integer.
_FAR = np.float32(2**22)


@kernel
def _row_buffers(field: Array) -> tuple[Array, Array, Array]:
    """Return room for a row's offsets, weights and weights' slopes, each `(axis, side, x)`."""
    shape = (3, 2, field.shape[4])
    weights = np.zeros(shape, field.dtype)
    weights[0, 0] = 1
    return np.zeros(shape, np.uint32), weights, np.zeros(shape, field.dtype)


@kernel
def _along_axis(
    moves: Array,
    first: int,
    slope: int,
    size: int,
    stride: int,
    border: bool,
    offsets: Array,
    weights: Array,
    slopes: Array,
) -> None:
    """Find the two voxels around each position `first + slope * x + moves[x]`."""
    zero, one, last = np.float32(0), np.float32(1), np.int32(size - 1)
    outside = one if border else zero
    low_offsets, high_offsets = offsets[0], offsets[1]
    low_weights, high_weights = weights[0], weights[1]
    low_slopes, high_slopes = slopes[0], slopes[1]
    for x in range(len(moves)):
        move = moves[x] if moves[x] > -_FAR else -_FAR
        move = move if move < _FAR else _FAR
        whole = np.floor(move)
        low = np.int32(np.int32(whole) + np.int32(first + slope * x))
        high = np.int32(low + 1)
        low_inside = min(max(low, np.int32(0)), last)
        high_inside = min(max(high, np.int32(0)), last)
        low_offsets[x], high_offsets[x] = low_inside * stride, high_inside * stride
        low_counts = one if low == low_inside else outside
        high_counts = one if high == high_inside else outside
        low_weights[x] = low_counts * (one - (move - whole))
        high_weights[x] = high_counts * (move - whole)
        low_slopes[x], high_slopes[x] = -low_counts, high_counts


@kernel
def _locate(
    field: Array, row: int, sizes: Shift, shift: Shift, border: bool, buffers: tuple[Array, ...]
) -> tuple[int, int, int]:
    """Fill the buffers for a row, and return its batch, z and y."""
    _, components, planes, rows, _ = field.shape
    b, z, y = row // (planes * rows), row // rows % planes, row % rows
    firsts, strides = (z + shift[0], y + shift[1], shift[2]), (sizes[1] * sizes[2], sizes[2], 1)
    offsets, weights, slopes = buffers
    for axis in range(3 - components, 3):
        _along_axis(
            field[b, axis + components - 3, z, y],
            firsts[axis],
            axis // 2,
            sizes[axis],
            strides[axis],
            border,
            offsets[axis],
            weights[axis],
            slopes[axis],
        )
    return b, z, y


@kernel
def gather(
    image: Array, field: Array, out: Array, shift: Shift, border: bool, start: int, stop: int
) -> None:
    flat = image.reshape(*image.shape[:2], -1)
    buffers = at, w, _ = _row_buffers(field)
    for row in range(start, stop):
        b, z, y = _locate(field, row, image.shape[2:], shift, border, buffers)
        for c in range(image.shape[1]):
            source, line = flat[b, c], out[b, c, z, y]
            for x in range(len(line)):
                x0, x1, c0, c1 = at[2, 0, x], at[2, 1, x], w[2, 0, x], w[2, 1, x]
                y0, y1, b0, b1 = at[1, 0, x], at[1, 1, x], w[1, 0, x], w[1, 1, x]
                p = at[0, 0, x]
                value = w[0, 0, x] * (
                    b0 * (c0 * source[p + y0 + x0] + c1 * source[p + y0 + x1])
                    + b1 * (c0 * source[p + y1 + x0] + c1 * source[p + y1 + x1])
                )
                if field.shape[1] == 3:
                    p = at[0, 1, x]
                    value += w[0, 1, x] * (
                        b0 * (c0 * source[p + y0 + x0] + c1 * source[p + y0 + x1])
                        + b1 * (c0 * source[p + y1 + x0] + c1 * source[p + y1 + x1])
                    )
                line[x] = value


@kernel
def scatter(
    values: Array, field: Array, out: Array, shift: Shift, border: bool, start: int, stop: int
) -> None:
    flat = out.reshape(*out.shape[:2], -1)
    buffers = at, w, _ = _row_buffers(field)
    for row in range(start, stop):
        b, z, y = _locate(field, row, out.shape[2:], shift, border, buffers)
        for c in range(out.shape[1]):
            for side in range(field.shape[1] - 1):
                for x in range(field.shape[4]):
                    near, far = at[0, side, x] + at[1, 0, x], at[0, side, x] + at[1, 1, x]
                    x0, x1, c0, c1 = at[2, 0, x], at[2, 1, x], w[2, 0, x], w[2, 1, x]
                    value = values[b, c, z, y, x] * w[0, side, x]
                    to_near, to_far = value * w[1, 0, x], value * w[1, 1, x]
                    flat[b, c, near + x0] += to_near * c0
                    flat[b, c, near + x1] += to_near * c1
                    flat[b, c, far + x0] += to_far * c0
                    flat[b, c, far + x1] += to_far * c1


@kernel
def field_gradient(
    image: Array,
    weights: Array,
    field: Array,
    out: Array,
    shift: Shift,
    border: bool,
    start: int,
    stop: int,
) -> None:
    """Differentiate `sum(weights * gather(image, field))` with respect to the field."""
    flat, components = image.reshape(*image.shape[:2], -1), field.shape[1]
    buffers = at, w, dw = _row_buffers(field)
    sums = np.empty((3, field.shape[4]), field.dtype)
    for row in range(start, stop):
        b, z, y = _locate(field, row, image.shape[2:], shift, border, buffers)
        sums[:] = 0
        for c in range(image.shape[1]):
            for side in range(components - 1):
                for x in range(field.shape[4]):
                    near, far = at[0, side, x] + at[1, 0, x], at[0, side, x] + at[1, 1, x]
                    x0, x1, b0, b1 = at[2, 0, x], at[2, 1, x], w[1, 0, x], w[1, 1, x]
                    v00, v01 = flat[b, c, near + x0], flat[b, c, near + x1]
                    v10, v11 = flat[b, c, far + x0], flat[b, c, far + x1]
                    v0, v1 = (
                        w[2, 0, x] * v00 + w[2, 1, x] * v01,
                        w[2, 0, x] * v10 + w[2, 1, x] * v11,
                    )
                    left, right = b0 * v00 + b1 * v10, b0 * v01 + b1 * v11
                    weight = weights[b, c, z, y, x]
                    share = weight * w[0, side, x]
                    sums[0, x] += weight * dw[0, side, x] * (b0 * v0 + b1 * v1)
                    sums[1, x] += share * (dw[1, 0, x] * v0 + dw[1, 1, x] * v1)
                    sums[2, x] += share * (dw[2, 0, x] * left + dw[2, 1, x] * right)
        for component in range(components):
            for x in range(field.shape[4]):
                out[b, component, z, y, x] = sums[component + 3 - components, x]
