"""The inverse of a 3D field, voxel by voxel, for the CPU."""

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.kernels import kernel

Floats = NDArray[np.float32]


@kernel
def _between(position: float, size: int) -> tuple[int, int, float]:
    """Return the voxels around a position, and the weight of the second. The border repeats."""
    inside = min(position, size - 1.0) if position > 0 else 0.0
    low = int(inside)
    return low, min(low + 1, size - 1), inside - low


@kernel
def invert(
    field: Floats, out: Floats, iterations: int, tolerance: float, start: int, stop: int
) -> None:
    """Fill rows of `(component, z, y, x)`, counted through z and y, by fixed-point iteration.

    A voxel starts from the solution of the one before it, and so mostly needs a step or two.
    """
    _, depth, height, width = field.shape
    for row in range(start, stop):
        z, y = row // height, row % height
        dz = dy = dx = 0.0
        solved = False
        for x in range(width):
            if not solved:
                dz, dy, dx = -field[0, z, y, x], -field[1, z, y, x], -field[2, z, y, x]
            step, last_error = 1.0, np.inf
            for _ in range(iterations):
                z0, z1, a = _between(z + dz, depth)
                y0, y1, b = _between(y + dy, height)
                x0, x1, c = _between(x + dx, width)
                rz, ry, rx = dz, dy, dx
                for k, across in ((z0, 1 - a), (z1, a)):
                    for j, down in ((y0, 1 - b), (y1, b)):
                        for i, along in ((x0, 1 - c), (x1, c)):
                            weight, at = (
                                across * down * along,
                                (np.uintp(k), np.uintp(j), np.uintp(i)),
                            )
                            rz += weight * field[0, at[0], at[1], at[2]]
                            ry += weight * field[1, at[0], at[1], at[2]]
                            rx += weight * field[2, at[0], at[1], at[2]]
                error = rz * rz + ry * ry + rx * rx
                solved = error < tolerance * tolerance
                if solved:
                    break
                step = min(max(step / 2 if error > 0.8 * last_error else step * 1.1, 0.125), 1.0)
                dz, dy, dx, last_error = dz - step * rz, dy - step * ry, dx - step * rx, error
            out[0, z, y, x], out[1, z, y, x], out[2, z, y, x] = dz, dy, dx
