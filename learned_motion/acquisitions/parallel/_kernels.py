"""Parallel-beam projection of as many images at once as a vector has lanes.

`columns` is `(y, x, lane)` and `sums` is `(ray, lane)`.
"""

from learned_motion.acquisitions._compiling import lean_kernel
from learned_motion.acquisitions._ray_kernels import split, walk
from learned_motion.acquisitions.rays import Array, Rays
from learned_motion.core.simd import Lanes, load, plus, store, times, zeros


@lean_kernel
def project(columns: Array, sums: Array, rays: Rays, width: Lanes, start: int, stop: int) -> None:
    for ray in range(start, stop):
        (steps, row, major, minor, position, slope), extent = walk(rays, ray, len(width))
        total = zeros(columns, width)
        for _ in range(steps):
            voxel, near_weight, far_weight = split(position)
            index = row + voxel * minor
            near = times(near_weight, load(columns, index, width))
            far = times(far_weight, load(columns, index + minor, width))
            total = plus(total, plus(near, far))
            row += major
            position += slope
        store(sums, ray * len(width), times(abs(extent[1]), total))


@lean_kernel
def back_project(
    columns: Array, sums: Array, rays: Rays, width: Lanes, start: int, stop: int
) -> None:
    for ray in range(start, stop):
        (steps, row, major, minor, position, slope), extent = walk(rays, ray, len(width))
        value = times(abs(extent[1]), load(sums, ray * len(width), width))
        for _ in range(steps):
            voxel, near_weight, far_weight = split(position)
            near = row + voxel * minor
            far = near + minor
            store(columns, near, plus(load(columns, near, width), times(near_weight, value)))
            store(columns, far, plus(load(columns, far, width), times(far_weight, value)))
            row += major
            position += slope
