"""Linear interpolation at displaced voxels, its transpose and its derivative.

Arrays are `(batch, channel, z, y, x)`; 2D data has one plane and two components. Each kernel
handles the output rows `start` to `stop`, counted through batch, z and y. `shift` is the index
in the image of output voxel 0.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.kernels import kernel

Array = NDArray[Any]
Shift = tuple[int, int, int]


@kernel
def _neighbours(position: float, size: int, border: bool) -> tuple[Any, ...]:
    """Return the two voxels around a position, their weights and the weights' slopes."""
    if not position > -2.0:
        position = -2.0
    position = min(position, size + 1.0)
    low = math.floor(position)
    high = low + 1
    fraction = position - low
    low_counts = 1.0 if border or 0 <= low < size else 0.0
    high_counts = 1.0 if border or 0 <= high < size else 0.0
    return (
        np.uint64(min(max(low, 0), size - 1)),
        np.uint64(min(max(high, 0), size - 1)),
        low_counts * (1.0 - fraction),
        high_counts * fraction,
        -low_counts,
        high_counts,
    )


@kernel
def gather(
    image: Array, field: Array, out: Array, shift: Shift, border: bool, start: int, stop: int
) -> None:
    _, components, planes, rows, columns = field.shape
    _, channels, nz, ny, nx = image.shape
    for row in range(start, stop):
        b, z, y = row // (planes * rows), row // rows % planes, row % rows
        for x in range(columns):
            pz = z + shift[0] + (field[b, 0, z, y, x] if components == 3 else 0.0)
            py = y + shift[1] + field[b, components - 2, z, y, x]
            px = x + shift[2] + field[b, components - 1, z, y, x]
            z0, z1, a0, a1, _, _ = _neighbours(pz, nz, border)
            y0, y1, b0, b1, _, _ = _neighbours(py, ny, border)
            x0, x1, c0, c1, _, _ = _neighbours(px, nx, border)
            for c in range(channels):
                value = a0 * (
                    b0 * (c0 * image[b, c, z0, y0, x0] + c1 * image[b, c, z0, y0, x1])
                    + b1 * (c0 * image[b, c, z0, y1, x0] + c1 * image[b, c, z0, y1, x1])
                )
                if components == 3:
                    value += a1 * (
                        b0 * (c0 * image[b, c, z1, y0, x0] + c1 * image[b, c, z1, y0, x1])
                        + b1 * (c0 * image[b, c, z1, y1, x0] + c1 * image[b, c, z1, y1, x1])
                    )
                out[b, c, z, y, x] = value


@kernel
def scatter(
    values: Array, field: Array, out: Array, shift: Shift, border: bool, start: int, stop: int
) -> None:
    _, components, planes, rows, columns = field.shape
    _, channels, nz, ny, nx = out.shape
    for row in range(start, stop):
        b, z, y = row // (planes * rows), row // rows % planes, row % rows
        for x in range(columns):
            pz = z + shift[0] + (field[b, 0, z, y, x] if components == 3 else 0.0)
            py = y + shift[1] + field[b, components - 2, z, y, x]
            px = x + shift[2] + field[b, components - 1, z, y, x]
            z0, z1, a0, a1, _, _ = _neighbours(pz, nz, border)
            y0, y1, b0, b1, _, _ = _neighbours(py, ny, border)
            x0, x1, c0, c1, _, _ = _neighbours(px, nx, border)
            for c in range(channels):
                for side in range(components - 1):
                    plane = z1 if side else z0
                    value = values[b, c, z, y, x] * (a1 if side else a0)
                    out[b, c, plane, y0, x0] += value * b0 * c0
                    out[b, c, plane, y0, x1] += value * b0 * c1
                    out[b, c, plane, y1, x0] += value * b1 * c0
                    out[b, c, plane, y1, x1] += value * b1 * c1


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
    _, components, planes, rows, columns = field.shape
    _, channels, nz, ny, nx = image.shape
    for row in range(start, stop):
        b, z, y = row // (planes * rows), row // rows % planes, row % rows
        for x in range(columns):
            pz = z + shift[0] + (field[b, 0, z, y, x] if components == 3 else 0.0)
            py = y + shift[1] + field[b, components - 2, z, y, x]
            px = x + shift[2] + field[b, components - 1, z, y, x]
            z0, z1, a0, a1, da0, da1 = _neighbours(pz, nz, border)
            y0, y1, b0, b1, db0, db1 = _neighbours(py, ny, border)
            x0, x1, c0, c1, dc0, dc1 = _neighbours(px, nx, border)
            along_z = along_y = along_x = 0.0
            for c in range(channels):
                weight = weights[b, c, z, y, x]
                for side in range(components - 1):
                    plane = z1 if side else z0
                    share = weight * (a1 if side else a0)
                    v00, v01 = image[b, c, plane, y0, x0], image[b, c, plane, y0, x1]
                    v10, v11 = image[b, c, plane, y1, x0], image[b, c, plane, y1, x1]
                    near, far = c0 * v00 + c1 * v01, c0 * v10 + c1 * v11
                    along_z += weight * (da1 if side else da0) * (b0 * near + b1 * far)
                    along_y += share * (db0 * near + db1 * far)
                    along_x += share * (b0 * (dc0 * v00 + dc1 * v01) + b1 * (dc0 * v10 + dc1 * v11))
            if components == 3:
                out[b, 0, z, y, x] = along_z
            out[b, components - 2, z, y, x] = along_y
            out[b, components - 1, z, y, x] = along_x
