"""Images in the form that lines step through fastest.

For one principal axis at a time, an image is shaped `(row, plane, column, 2)`. The last axis holds
a voxel and the one in the next row, so the four voxels around a crossing are neighbours in memory.
A border of zeros surrounds each plane.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.acquisitions._compiling import lean_kernel

Floats = NDArray[np.floating[Any]]

# The image's axes that serve as rows, planes and columns, by principal axis.
_ORDERS = ((1, 0, 2), (0, 1, 2), (0, 2, 1))


def packed_size(shape: tuple[int, ...]) -> int:
    return max(math.prod(_packed_shape(shape, axis)) for axis in range(3))


def packed(image: Floats | None, shape: tuple[int, ...], axis: int, room: Floats) -> Floats:
    """Pack a contiguous image, or zeros, into the start of `room`."""
    own = _packed_shape(shape, axis)
    copy = room[: math.prod(own)].reshape(own)
    if image is None:
        copy.fill(0)
    else:
        _pack(image.reshape(-1), _strides(shape, axis), copy)
    return copy


def add_unpacked(copy: Floats, axis: int, image: Floats) -> None:
    """Add what was spread over a packed copy to an image: the transpose of packing."""
    _unpack(copy, _strides(image.shape, axis), image.reshape(-1))


def _packed_shape(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    rows, planes, columns = (shape[each] for each in _ORDERS[axis])
    return rows + 2, planes, columns + 3, 2


def _strides(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return tuple(math.prod(shape[each + 1 :]) for each in _ORDERS[axis])


@lean_kernel
def _pack(image: Floats, strides: tuple[int, ...], copy: Floats) -> None:
    rows, planes, width, _ = copy.shape
    zero = copy.dtype.type(0)
    for row in range(rows):
        # Rows of the border read any other row, and take none of it.
        lower, upper = max(min(row - 1, rows - 3), 0), min(row, rows - 3)
        has_lower, has_upper = 0 < row < rows - 1, row < rows - 2
        for plane in range(planes):
            here = lower * strides[0] + plane * strides[1]
            above = upper * strides[0] + plane * strides[1]
            for side in range(2):
                copy[row, plane, 0, side] = copy[row, plane, width - 2, side] = 0
                copy[row, plane, width - 1, side] = 0
            for column in range(width - 3):
                one = image[np.uint64(here + column * strides[2])]
                other = image[np.uint64(above + column * strides[2])]
                copy[row, plane, column + 1, 0] = one if has_lower else zero
                copy[row, plane, column + 1, 1] = other if has_upper else zero


@lean_kernel
def _unpack(copy: Floats, strides: tuple[int, ...], image: Floats) -> None:
    rows, planes, width, _ = copy.shape
    for row in range(rows - 2):
        for plane in range(planes):
            start = row * strides[0] + plane * strides[1]
            for column in range(width - 3):
                both = copy[row, plane, column + 1, 1] + copy[row + 1, plane, column + 1, 0]
                image[np.uint64(start + column * strides[2])] += both
