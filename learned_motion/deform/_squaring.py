"""Scaling and squaring of small fields on the CPU, with a voxel's components in one vector."""

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.kernels import kernel
from learned_motion.core.simd import lanes, load, plus, store, times, zeros
from learned_motion.deform._sampling_kernels import _FAR

Array = NDArray[np.float32]

_LANES = 4
_VECTOR = lanes(_LANES)


@kernel
def square(fields: Array, steps: int, start: int, stop: int) -> None:
    """Compose fields `start` to `stop` with themselves `steps` times, in place.

    They are `(batch, component, z, y, x)`; 2D data has one plane and two components.
    """
    _, components, depth, height, width = fields.shape
    old = np.zeros(_LANES * depth * height * width, np.float32)
    new = np.empty_like(old)
    for item in range(start, stop):
        for component in range(components):
            old[3 - components + component :: _LANES] = fields[item, component].ravel()
        for _ in range(steps):
            _compose(old, new, depth, height, width)
            old, new = new, old
        for component in range(components):
            fields[item, component].ravel()[:] = old[3 - components + component :: _LANES]


@kernel
def _compose(old: Array, new: Array, depth: int, height: int, width: int) -> None:
    one, at = np.float32(1), 0
    for z in range(depth):
        for y in range(height):
            for x in range(width):
                z0, z1, a = _between(z, old[np.uint64(at)], depth, _LANES * width * height)
                y0, y1, b = _between(y, old[np.uint64(at + 1)], height, _LANES * width)
                x0, x1, c = _between(x, old[np.uint64(at + 2)], width, _LANES)
                total = zeros(old, _VECTOR)
                for side in range(min(depth, 2)):
                    plane, share = (z1, a) if side else (z0, one - a)
                    near, far = share * (one - b), share * b
                    total = plus(
                        total, times(near * (one - c), load(old, plane + y0 + x0, _VECTOR))
                    )
                    total = plus(total, times(near * c, load(old, plane + y0 + x1, _VECTOR)))
                    total = plus(total, times(far * (one - c), load(old, plane + y1 + x0, _VECTOR)))
                    total = plus(total, times(far * c, load(old, plane + y1 + x1, _VECTOR)))
                store(new, at, plus(load(old, at, _VECTOR), total))
                at += _LANES


@kernel
def _between(index: int, move: np.float32, size: int, stride: int) -> tuple[int, int, np.float32]:
    """Return where the voxels on both sides of a moved one lie, and the second's weight."""
    move = move if move > -_FAR else -_FAR
    move = move if move < _FAR else _FAR
    whole = np.floor(move)
    low = index + int(whole)
    first, second = min(max(low, 0), size - 1), min(max(low + 1, 0), size - 1)
    return first * stride, second * stride, move - whole if size > 1 else np.float32(0)
