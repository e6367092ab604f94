"""Parallel-beam projection of as many images at once as a vector has lanes.

`columns` is `(y, x, lane)` and `sums` is `(ray, lane)`. The fraction of a ray's position is carried
along in a vector, since moving it there at each step would take longer than the step.
"""

from typing import Any

from learned_motion.acquisitions._compiling import inlined, lean_kernel
from learned_motion.acquisitions._ray_kernels import ONE, split, walk
from learned_motion.acquisitions.rays import Array, Rays
from learned_motion.core._vectors import converted, low_bits
from learned_motion.core.simd import Lanes, load, store, zeros

_HALF = int(ONE / 2)


@inlined
def _weights(from_middle: Any, like: Array) -> tuple[Any, Any]:
    """Return the weights of two voxels, for a position that is counted from between them."""
    offset = converted(from_middle, like)
    return offset * (-1 / ONE) + 0.5, offset * (1 / ONE) + 0.5


@lean_kernel
def project(columns: Array, sums: Array, rays: Rays, width: Lanes, start: int, stop: int) -> None:
    for ray in range(start, stop):
        (steps, row, major, minor, position, slope), extent = walk(rays, ray, len(width))
        from_middle = low_bits(position - _HALF, width)
        # Two pairs of sums take turns, so that no step waits for the one before.
        near = far = other_near = other_far = zeros(columns, width)
        for _ in range(steps):
            near_weight, far_weight = _weights(from_middle, columns)
            index = row + split(position)[0] * minor
            near, other_near = other_near, near + near_weight * load(columns, index, width)
            far, other_far = other_far, far + far_weight * load(columns, index + minor, width)
            row += major
            position += slope
            from_middle = from_middle + slope
        store(sums, ray * len(width), (near + far + other_near + other_far) * abs(extent[1]))


@lean_kernel
def back_project(
    columns: Array, sums: Array, rays: Rays, width: Lanes, start: int, stop: int
) -> None:
    for ray in range(start, stop):
        (steps, row, major, minor, position, slope), extent = walk(rays, ray, len(width))
        from_middle = low_bits(position - _HALF, width)
        value = load(sums, ray * len(width), width) * abs(extent[1])
        for _ in range(steps):
            near_weight, far_weight = _weights(from_middle, columns)
            near = row + split(position)[0] * minor
            far = near + minor
            store(columns, near, load(columns, near, width) + near_weight * value)
            store(columns, far, load(columns, far, width) + far_weight * value)
            row += major
            position += slope
            from_middle = from_middle + slope
