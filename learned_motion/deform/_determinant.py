"""The Jacobian determinant in one sweep, for the CPU. 2D fields have one plane."""

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.kernels import kernel

Floats = NDArray[np.float32]


@kernel
def determinants(field: Floats, out: Floats, start: int, stop: int) -> None:
    """Fill rows of `(batch, z, y, x)`, counted through batch, z and y, from a field's."""
    _, ndim, depth, height, width = field.shape
    slopes, one = np.empty((ndim, ndim, width), np.float32), np.float32(1)
    for row in range(start, stop):
        n, z, y = row // (depth * height), row // height % depth, row % height
        for component in range(ndim):
            row_slopes(field[n, component], z, y, slopes[component])
        if ndim == 2:
            for x in range(width):
                along = (one + slopes[0, 0, x]) * (one + slopes[1, 1, x])
                out[n, z, y, x] = along - slopes[0, 1, x] * slopes[1, 0, x]
        else:
            for x in range(width):
                a, b, c = one + slopes[0, 0, x], slopes[0, 1, x], slopes[0, 2, x]
                d, e, f = slopes[1, 0, x], one + slopes[1, 1, x], slopes[1, 2, x]
                g, h, i = slopes[2, 0, x], slopes[2, 1, x], one + slopes[2, 2, x]
                out[n, z, y, x] = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


@kernel
def row_slopes(values: Floats, z: int, y: int, out: Floats) -> None:
    """Differentiate along each axis in one row: centrally, and one-sidedly at the ends."""
    depth, height, width = values.shape
    ndim = len(out)
    if ndim == 3:
        low, high = max(z - 1, 0), min(z + 1, depth - 1)
        factor = np.float32(0.5 if high - low == 2 else 1)
        for x in range(width):
            out[0, x] = (values[high, y, x] - values[low, y, x]) * factor
    low, high = max(y - 1, 0), min(y + 1, height - 1)
    factor = np.float32(0.5 if high - low == 2 else 1)
    for x in range(width):
        out[ndim - 2, x] = (values[z, high, x] - values[z, low, x]) * factor
    last = ndim - 1
    for x in range(width - 2):
        out[last, x + 1] = (values[z, y, x + 2] - values[z, y, x]) * np.float32(0.5)
    out[last, 0] = values[z, y, min(1, width - 1)] - values[z, y, 0]
    out[last, width - 1] = values[z, y, width - 1] - values[z, y, max(width - 2, 0)]
