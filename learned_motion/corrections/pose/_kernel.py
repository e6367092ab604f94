"""How each event's likelihood changes as its line moves."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.core import _vectors  # noqa: F401  It gives vectors their operators.
from learned_motion.core.kernels import kernel
from learned_motion.core.simd import lanes, load, store, zeros

Floats = NDArray[np.float32]

CELLS = 3  # along each axis
_QUAD = lanes(4)
_SIGMAS = 2.5


@kernel
def _between(flat: Floats, at: int, stride: int, v: Any, u: Any) -> Any:
    a, b = load(flat, at, _QUAD), load(flat, at + stride, _QUAD)
    a, b = a + (load(flat, at + 4, _QUAD) - a) * u, b + (load(flat, at + stride + 4, _QUAD) - b) * u
    return a + (b - a) * v


@kernel
def add_scores(
    table: Floats,
    box: Floats,
    ends: Floats,
    timing: Floats,
    offsets: Floats,
    windows: NDArray[np.uint16],
    totals: NDArray[np.float64],
    products: NDArray[np.float64],
) -> None:
    """Add up the slopes of `log(∫ image + offset)` by three shifts and by three turns.

    `table` is `(z, y, x, 4)`: the image's slopes, and the image. `ends` are in mm from its middle,
    about which the turns go. `timing` holds each event's bin: its centre, deviation and gain. `box`
    holds the table's spacing, and the corner and size of the cells. The slopes go into `totals` by
    window and cell, and their `products` by cell.
    """
    spacing, score = box[0], np.empty(6)
    flat, row, plane = table.reshape(-1), 4 * table.shape[2], 4 * table.shape[2] * table.shape[1]
    step, sums = max(spacing[0], spacing[1], spacing[2]), np.empty(8, np.float32)
    near, along = np.empty(3, np.float32), np.empty(3, np.float32)
    start, stride = np.empty(3, np.float32), np.empty(3, np.float32)
    for event in range(len(ends)):
        centre, sigma, gain = timing[event, 0], timing[event, 1], timing[event, 2]
        length, low, high = 1e-9, -_SIGMAS * sigma, _SIGMAS * sigma
        for k in range(3):
            length += (ends[event, 1, k] - ends[event, 0, k]) ** 2
        for k in range(3):
            along[k] = (ends[event, 1, k] - ends[event, 0, k]) / np.sqrt(length)
            near[k] = (ends[event, 0, k] + ends[event, 1, k]) / 2 + centre * along[k]
            middle = (table.shape[k] - 1) / 2
            start[k], stride[k] = near[k] / spacing[k] + middle, along[k] / spacing[k] + 1e-12
            one, other = (0.01 - start[k]) / stride[k], (2 * middle - 0.01 - start[k]) / stride[k]
            low, high = max(low, min(one, other)), min(high, max(one, other))
        total, moment = zeros(flat, _QUAD), zeros(flat, _QUAD)
        if high > low:
            first = int(np.ceil(low / step))
            t, rate = np.float32(first) * step, np.float32(-0.5) / sigma**2
            # The Gaussian's ratio from step to step changes by a constant factor.
            weight, ratio = np.exp(rate * t * t), np.exp(rate * step * (t + t + step))
            factor = np.exp(rate * step * (step + step))
            for _ in range(first, int(np.floor(high / step)) + 1):
                z, y = start[0] + t * stride[0], start[1] + t * stride[1]
                x = start[2] + t * stride[2]
                i, j, k = int(z), int(y), int(x)
                at, v, u = i * plane + j * row + 4 * k, y - np.float32(j), x - np.float32(k)
                below = _between(flat, at, row, v, u)
                rise = _between(flat, at + plane, row, v, u) - below
                value = below + rise * (z - np.float32(i))
                total, moment = total + value * weight, moment + value * (weight * t)
                t, weight, ratio = t + step, weight * ratio, ratio * factor
        store(sums, 0, total)
        store(sums, 4, moment)
        scale = 1 / (sums[3] + offsets[event] / (gain * step) + 1e-30)
        cell = 0
        for k in range(3):
            a, b = (k + 1) % 3, (k + 2) % 3
            score[k], turn = scale * sums[k], near[a] * sums[b] - near[b] * sums[a]
            score[3 + k] = scale * (turn + along[a] * sums[4 + b] - along[b] * sums[4 + a])
            cell = CELLS * cell + int(min(max((near[k] - box[1, k]) / box[2, k], 0), CELLS - 1))
        for j in range(6):
            totals[windows[event], cell, j] += score[j]
            for k in range(6):
                products[cell, j, k] += score[j] * score[k]
