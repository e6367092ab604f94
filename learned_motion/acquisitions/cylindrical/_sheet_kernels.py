"""All sinogram planes of one transaxial ray of a cylindrical scanner.

The image's z columns are interpolated along the ray once, into a sheet of `(step, z)`. Every
sinogram plane of that ray is a straight line through the sheet. Neighbouring planes of a segment
are parallel lines, so a bundle of them is summed in the lanes of one vector.
"""

import numpy as np

from learned_motion.acquisitions._compiling import inlined, subroutine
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
from learned_motion.acquisitions.rays import Array, Rays
from learned_motion.core.simd import (
    Lanes,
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

_SINGLE, _DOUBLE, _QUADRUPLE = lanes(LANES), lanes(2 * LANES), lanes(4 * LANES)
_RAYS_AHEAD = 3


@subroutine
def _path_ahead(rays: Rays, ray: int, depth: int) -> tuple[int, ...]:
    last = len(rays.along_y) * len(rays.positions) - 1
    return walk(rays, min(ray + _RAYS_AHEAD, last), depth)[0]


@inlined
def _fetch(columns: Array, path: tuple[int, ...], depth: int, start: int, stop: int) -> None:
    """Prefetch some of a coming ray's columns, so that memory works while bundles are added."""
    steps, row, major, minor, position, slope = path
    for step in range(start, min(stop, steps)):
        nearest = split(position + step * slope + int(ONE / 2))[0]
        index = row + step * major + nearest * minor
        for z in range(0, depth, LANES):
            prefetch(columns, index + z)
            prefetch(columns, index + z + LANES // 2)


@inlined
def _sum_bundle(scratch: Scratch, bundle: int, at: int, count: int, width: Lanes) -> None:
    """Add a bundle's sums over `count` steps of the sheet to `scratch.sums`, from slot `at` on."""
    sheet, places, taps = scratch.read_sheet, scratch.places, scratch.taps
    lower = upper = zeros(sheet, width)
    for step in range(np.uintp(count)):
        values = load(sheet, places[bundle, step], width)
        lower = plus(lower, times(taps[2 * bundle, step], values))
        upper = plus(upper, times(taps[2 * bundle + 1, step], values))
    total = times(scratch.aims[2, bundle], plus(lower, from_above(upper)))
    store(scratch.sums, at, plus(load(scratch.sums, at, width), total))


@inlined
def _spread_bundle(scratch: Scratch, bundle: int, at: int, count: int, width: Lanes) -> None:
    """Apply the transpose of `_sum_bundle`."""
    sheet, places, taps = scratch.write_sheet, scratch.places, scratch.taps
    lower = times(scratch.aims[2, bundle], load(scratch.sums, at, width))
    upper = from_below(lower)
    for step in range(np.uintp(count)):
        place = places[bundle, step]
        values = plus(load(sheet, place, width), times(taps[2 * bundle, step], lower))
        store(sheet, place, plus(values, times(taps[2 * bundle + 1, step], upper)))


@subroutine
def sum_ray(columns: Array, rays: Rays, ray: int, bundles: Bundles, scratch: Scratch) -> None:
    """Put a ray's line integrals into its row of `scratch.sums`."""
    depth, margin, sheet = bundles.depth, bundles.margin, scratch.read_sheet
    stride, slots = depth + margin, ray % TILE * scratch.sums.shape[1]
    (steps, row, major, minor, position, slope), extent = walk(rays, ray, depth)
    ahead, share = _path_ahead(rays, ray, depth), STRETCH // len(scratch.wanted) + 1
    for slot in range(slots, slots + scratch.sums.shape[1], LANES):
        store(scratch.sums, slot, zeros(sheet, _SINGLE))
    aim(bundles, extent, scratch)
    for first in range(0, steps, STRETCH):
        count = min(STRETCH, steps - first)
        tabulate(scratch.aims, scratch.places, scratch.taps, first, stride)
        for step in range(count):
            voxel, near_weight, far_weight = split(position + (first + step) * slope)
            index = row + (first + step) * major + voxel * minor
            for z in range(0, depth, LANES):
                near = times(near_weight, load(columns, index + z, _SINGLE))
                far = times(far_weight, load(columns, index + minor + z, _SINGLE))
                store(sheet, step * stride + margin + z, plus(near, far))

        for bundle in range(len(scratch.wanted)):
            due = first + bundle * share
            _fetch(columns, ahead, depth, due, min(due + share, first + STRETCH))
            if not scratch.wanted[bundle]:
                continue
            at = slots + bundles.starts[bundle]
            width = bundles.starts[bundle + 1] - bundles.starts[bundle]
            if width == LANES:
                _sum_bundle(scratch, bundle, at, count, _SINGLE)
            elif width == 2 * LANES:
                _sum_bundle(scratch, bundle, at, count, _DOUBLE)
            else:
                _sum_bundle(scratch, bundle, at, count, _QUADRUPLE)


@subroutine
def spread_ray(columns: Array, rays: Rays, ray: int, bundles: Bundles, scratch: Scratch) -> None:
    """Add the back projection of a ray's row of `scratch.sums` to the columns."""
    depth, margin, sheet = bundles.depth, bundles.margin, scratch.write_sheet
    stride, slots = depth + margin, ray % TILE * scratch.sums.shape[1]
    (steps, row, major, minor, position, slope), extent = walk(rays, ray, depth)
    ahead, share = _path_ahead(rays, ray, depth), STRETCH // len(scratch.wanted) + 1
    aim(bundles, extent, scratch)
    for first in range(0, steps, STRETCH):
        count = min(STRETCH, steps - first)
        tabulate(scratch.aims, scratch.places, scratch.taps, first, stride)
        for bundle in range(len(scratch.wanted)):
            due = first + bundle * share
            _fetch(columns, ahead, depth, due, min(due + share, first + STRETCH))
            if not scratch.wanted[bundle]:
                continue
            at = slots + bundles.starts[bundle]
            width = bundles.starts[bundle + 1] - bundles.starts[bundle]
            if width == LANES:
                _spread_bundle(scratch, bundle, at, count, _SINGLE)
            elif width == 2 * LANES:
                _spread_bundle(scratch, bundle, at, count, _DOUBLE)
            else:
                _spread_bundle(scratch, bundle, at, count, _QUADRUPLE)

        for step in range(count):
            voxel, near_weight, far_weight = split(position + (first + step) * slope)
            index = row + (first + step) * major + voxel * minor
            for z in range(0, depth, LANES):
                values = load(sheet, step * stride + margin + z, _SINGLE)
                store(sheet, step * stride + margin + z, zeros(sheet, _SINGLE))
                near, far = index + z, index + minor + z
                store(columns, near, plus(load(columns, near, _SINGLE), times(near_weight, values)))
                store(columns, far, plus(load(columns, far, _SINGLE), times(far_weight, values)))
