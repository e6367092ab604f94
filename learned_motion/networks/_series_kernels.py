"""The pixel loops of `series_evidence`, compiled for the CPU. 2D images have one plane."""

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.kernels import kernel
from learned_motion.deform._determinant import row_slopes

Array = NDArray[np.float32]


@kernel
def pool_evidence(
    gates: Array, gains: Array, offset: float, scales: Array, by_z: Array, by_y: Array, out: Array
) -> None:
    """Add one band's products to `out`, `(z point, y point, part, x)`, pooled along z and y.

    `gates` is `(gate, 2, z, y, x)`: weighted images and weights. The parts are the structure,
    the mean, and for each gate its mismatch, residual, excess and weight.
    """
    count, _, depth, height, width = gates.shape
    roots = np.empty((count, depth, height, width), np.float32)
    mean = _roots_and_mean(gates, gains, np.float32(offset), roots)
    ndim, parts = len(scales), out.shape[2]
    slopes, row = np.empty((ndim, width), np.float32), np.empty((parts, width), np.float32)
    plane = np.empty((out.shape[1], parts * width), np.float32)
    flat = row.reshape(-1)
    # Indices throughout, since a view costs more than the short row that it would name.
    for z in range(depth):
        plane[:] = 0
        for y in range(height):
            row_slopes(mean, z, y, slopes)
            for axis in range(ndim):
                for x in range(width):
                    slopes[axis, x] *= scales[axis]
            part = 0
            for i in range(ndim):
                for j in range(i, ndim):
                    for x in range(width):
                        row[part, x] = slopes[i, x] * slopes[j, x]
                    part += 1
            for x in range(width):
                row[part, x] = mean[z, y, x]
            for gate in range(count):
                own = part + 1 + gate * (ndim + 3) + ndim
                for x in range(width):
                    row[own, x] = roots[gate, z, y, x] - mean[z, y, x]
                for x in range(width):
                    row[own + 2, x] = gates[gate, 1, z, y, x]
                for x in range(width):
                    row[own + 1, x] = row[own, x] * row[own + 2, x]
                for x in range(width):
                    row[own, x] *= row[own + 1, x]
                for axis in range(ndim):
                    for x in range(width):
                        row[own - ndim + axis, x] = row[own + 1, x] * slopes[axis, x]
            for point in range(len(by_y)):
                factor = by_y[point, y]
                if factor != 0:
                    for i in range(len(flat)):
                        plane[point, i] += factor * flat[i]
        for point in range(len(by_z)):
            if by_z[point, z]:
                _add(out[point].reshape(-1), plane.reshape(-1), by_z[point, z])


@kernel
def _roots_and_mean(gates: Array, gains: Array, offset: np.float32, roots: Array) -> Array:
    tiny, zero, size = np.float32(1e-6), np.float32(0), roots[0].size
    sums, totals = np.empty(size, np.float32), np.empty(size, np.float32)
    for i in range(size):
        sums[i], totals[i] = tiny * np.sqrt(offset), tiny
    for gate in range(len(gates)):
        weighted, weights = gates[gate, 0].reshape(-1), gates[gate, 1].reshape(-1)
        root, gain = roots[gate].reshape(-1), gains[gate]
        for i in range(size):
            root[i] = np.sqrt(max(weighted[i] / (weights[i] + tiny) * gain, zero) + offset)
        for i in range(size):
            sums[i] += weights[i] * root[i]
            totals[i] += weights[i]
    for i in range(size):
        sums[i] /= totals[i]
    return sums.reshape(roots.shape[1:])


@kernel
def _add(out: Array, values: Array, factor: np.float32) -> None:
    for i in range(len(out)):
        out[i] += factor * values[i]
