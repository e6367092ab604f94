"""All sinogram planes of one transaxial ray of a cylindrical scanner.

The image's z columns are interpolated along the ray once, into a sheet of `(step, z)`. Every
sinogram plane of that ray is a straight line through the sheet. Neighbouring planes of a segment
are parallel lines, so a bundle of them is summed in the lanes of one vector.
"""

import numba
import numpy as np

from learned_motion.acquisitions._compiling import subroutine
from learned_motion.acquisitions._ray_kernels import ONE, split, walk
from learned_motion.acquisitions.cylindrical._bundles import (
    LANES,
    STRETCH,
    TILE,
    Bundles,
    Scratch,
    aim,
    tabulate,
)
from learned_motion.acquisitions.fan._vectors import (
    WIDE_REGISTERS,
)
from learned_motion.acquisitions.rays import Array, Rays
from learned_motion.core.simd import (
    from_above,
    from_below,
    lanes,
    load,
    plus,
    prefetch,
    store,
    times,
    zeros,
)

_WIDTH = lanes(LANES)
_RAYS_AHEAD = 3


@subroutine
def _path_ahead(rays: Rays, ray: int, depth: int) -> tuple[int, ...]:
    last = len(rays.along_y) * len(rays.positions) - 1
    return walk(rays, min(ray + _RAYS_AHEAD, last), depth)[0]


@numba.njit(inline="always")  # A call would cost more than its work.
def _fetch(columns: Array, path: tuple[int, ...], depth: int, start: int, stop: int) -> None:
    """Prefetch some of a coming ray's columns, so that memory works while bundles are added."""
    steps, row, major, minor, position, slope = path
    for step in range(start, min(stop, steps)):
        nearest = split(position + step * slope + int(ONE / 2))[0]
        index = row + step * major + nearest * minor
        for z in range(0, depth, LANES):
            prefetch(columns, index + z)
            prefetch(columns, index + z + LANES // 2)


@subroutine
def sum_ray(columns: Array, rays: Rays, ray: int, bundles: Bundles, scratch: Scratch) -> None:
    """Put a ray's line integrals into its row of `scratch.sums`."""
    depth, sheet, places, taps = bundles.depth, scratch.read_sheet, scratch.places, scratch.taps
    stride, slots = depth + LANES, ray % TILE * scratch.sums.shape[1]
    (steps, row, major, minor, position, slope), extent = walk(rays, ray, depth)
    ahead, share = _path_ahead(rays, ray, depth), STRETCH // len(scratch.wanted) + 1
    nothing = zeros(sheet, _WIDTH)
    for bundle in range(len(scratch.wanted)):
        store(scratch.sums, slots + bundle * LANES, nothing)
    aim(bundles, extent, scratch)
    for first in range(0, steps, STRETCH):
        count = min(STRETCH, steps - first)
        tabulate(scratch.aims, places, taps, first, stride)
        for step in range(count):
            voxel, near_weight, far_weight = split(position + (first + step) * slope)
            index = row + (first + step) * major + voxel * minor
            for z in range(0, depth, LANES):
                near = times(near_weight, load(columns, index + z, _WIDTH))
                far = times(far_weight, load(columns, index + minor + z, _WIDTH))
                store(sheet, step * stride + LANES + z, plus(near, far))
        for z in range(0, depth if count % 2 else 0, LANES):
            store(sheet, count * stride + LANES + z, nothing)

        for bundle in range(len(scratch.wanted)):
            due = first + bundle * share
            _fetch(columns, ahead, depth, due, min(due + share, first + STRETCH))
            if not scratch.wanted[bundle]:
                continue
            # Each addition waits for the last, so two sums take turns where registers allow.
            lower = upper = next_lower = next_upper = nothing
            for pair in range((count + 1) // 2):
                even = np.uintp(2 * pair)
                after = even + np.uintp(1)
                values, more = (
                    load(sheet, places[bundle, even], _WIDTH),
                    load(sheet, places[bundle, after], _WIDTH),
                )
                lower = plus(lower, times(taps[2 * bundle, even], values))
                upper = plus(upper, times(taps[2 * bundle + 1, even], values))
                if WIDE_REGISTERS:
                    next_lower = plus(next_lower, times(taps[2 * bundle, after], more))
                    next_upper = plus(next_upper, times(taps[2 * bundle + 1, after], more))
                else:
                    lower = plus(lower, times(taps[2 * bundle, after], more))
                    upper = plus(upper, times(taps[2 * bundle + 1, after], more))
            total = plus(plus(lower, next_lower), from_above(plus(upper, next_upper)))
            at, length = slots + bundle * LANES, scratch.aims[2, bundle]
            store(scratch.sums, at, plus(load(scratch.sums, at, _WIDTH), times(length, total)))


@subroutine
def spread_ray(columns: Array, rays: Rays, ray: int, bundles: Bundles, scratch: Scratch) -> None:
    """Add the back projection of a ray's row of `scratch.sums` to the columns."""
    depth, sheet, places, taps = bundles.depth, scratch.write_sheet, scratch.places, scratch.taps
    stride, slots = depth + LANES, ray % TILE * scratch.sums.shape[1]
    (steps, row, major, minor, position, slope), extent = walk(rays, ray, depth)
    ahead, share = _path_ahead(rays, ray, depth), STRETCH // len(scratch.wanted) + 1
    aim(bundles, extent, scratch)
    for first in range(0, steps, STRETCH):
        count = min(STRETCH, steps - first)
        tabulate(scratch.aims, places, taps, first, stride)
        for bundle in range(len(scratch.wanted)):
            due = first + bundle * share
            _fetch(columns, ahead, depth, due, min(due + share, first + STRETCH))
            if not scratch.wanted[bundle]:
                continue
            lower = times(
                scratch.aims[2, bundle], load(scratch.sums, slots + bundle * LANES, _WIDTH)
            )
            upper = from_below(lower)
            for step in range(count):
                values = plus(
                    load(sheet, places[bundle, step], _WIDTH), times(taps[2 * bundle, step], lower)
                )
                store(
                    sheet,
                    places[bundle, step],
                    plus(values, times(taps[2 * bundle + 1, step], upper)),
                )

        for step in range(count):
            voxel, near_weight, far_weight = split(position + (first + step) * slope)
            index = row + (first + step) * major + voxel * minor
            for z in range(0, depth, LANES):
                values = load(sheet, step * stride + LANES + z, _WIDTH)
                store(sheet, step * stride + LANES + z, zeros(sheet, _WIDTH))
                near, far = index + z, index + minor + z
                store(columns, near, plus(load(columns, near, _WIDTH), times(near_weight, values)))
                store(columns, far, plus(load(columns, far, _WIDTH), times(far_weight, values)))
