"""Projection for a cylindrical scanner, one transaxial ray at a time.

The image's z columns are interpolated along the ray once, into a sheet of `(step, z)`. Every
sinogram plane of that ray is a straight line through the sheet. Neighbouring planes of a segment
are parallel lines, so a bundle of them is summed in the lanes of one vector.
"""

import math
from typing import NamedTuple

from learned_motion.core.kernels import kernel
from learned_motion.operators._ray_kernels import ONE, split, walk
from learned_motion.operators._simd import (
    from_above,
    from_below,
    lanes,
    load,
    plus,
    store,
    times,
    zeros,
)
from learned_motion.operators.rays import Array, Rays

# The last lane of a bundle holds no plane: it is the upper neighbour of the one before.
LANES = 32
_WIDTH = lanes(LANES)

# Fewer expected counts than this count as none: the bin then says nothing about the image.
LEAST_EXPECTED = 1e-20


class Bundles(NamedTuple):
    """Sinogram planes, grouped into vectors.

    Attributes:
        heights: for each bundle, the image plane at the middle of its first line.
        rises: for each bundle, the image planes that its lines climb from end to end.
        slots: for each sinogram plane, `bundle * LANES + lane`.
        spacing: the distance between image planes in mm.
        depth: the image planes, rounded up to whole vectors.
    """

    heights: Array
    rises: Array
    slots: Array
    spacing: float
    depth: int


class Scratch(NamedTuple):
    """One thread's working memory.

    Each step of a sheet has `LANES` spare numbers before and after it, where lines that leave the
    image read zeros or write in vain. `sums` has the ray's value for each slot, and only bundles
    that are `wanted` are worked on.
    """

    read_sheet: Array
    write_sheet: Array
    sums: Array
    wanted: Array


@kernel
def _climb(bundles: Bundles, bundle: int, extent: tuple[float, ...]) -> tuple[int, int, float]:
    """Return a bundle's first position in the sheet, its change and the mm of each step."""
    distance, pace, length = extent
    slope = bundles.rises[bundle] / length
    first = bundles.heights[bundle] + slope * distance + LANES
    step = abs(pace) * math.sqrt(1 + (slope * bundles.spacing) ** 2)
    return int(first * ONE), int(slope * pace * ONE), step


@kernel
def _sum_ray(columns: Array, rays: Rays, ray: int, bundles: Bundles, scratch: Scratch) -> None:
    depth, sheet = bundles.depth, scratch.read_sheet
    stride = depth + LANES
    (steps, row, major, minor, position, slope), extent = walk(rays, ray, depth)
    for step in range(steps):
        voxel, near_weight, far_weight = split(position + step * slope)
        index = row + step * major + voxel * minor
        for z in range(0, depth, LANES):
            near = times(near_weight, load(columns, index + z, _WIDTH))
            far = times(far_weight, load(columns, index + minor + z, _WIDTH))
            store(sheet, step * stride + LANES + z, plus(near, far))

    for bundle in range(len(scratch.wanted)):
        total = lower = upper = zeros(sheet, _WIDTH)
        if steps and scratch.wanted[bundle]:
            height, climb, length = _climb(bundles, bundle, extent)
            for step in range(steps):
                plane, lower_weight, upper_weight = split(height + step * climb)
                values = load(sheet, step * stride + min(max(plane, 0), stride), _WIDTH)
                lower = plus(lower, times(lower_weight, values))
                upper = plus(upper, times(upper_weight, values))
            total = times(length, plus(lower, from_above(upper)))
        store(scratch.sums, bundle * LANES, total)


@kernel
def _spread_ray(columns: Array, rays: Rays, ray: int, bundles: Bundles, scratch: Scratch) -> None:
    depth, sheet = bundles.depth, scratch.write_sheet
    stride = depth + LANES
    (steps, row, major, minor, position, slope), extent = walk(rays, ray, depth)
    for bundle in range(len(scratch.wanted)):
        if steps and scratch.wanted[bundle]:
            height, climb, length = _climb(bundles, bundle, extent)
            lower = times(length, load(scratch.sums, bundle * LANES, _WIDTH))
            upper = from_below(lower)
            for step in range(steps):
                plane, lower_weight, upper_weight = split(height + step * climb)
                index = step * stride + min(max(plane, 0), stride)
                values = plus(load(sheet, index, _WIDTH), times(lower_weight, lower))
                store(sheet, index, plus(values, times(upper_weight, upper)))

    for step in range(steps):
        voxel, near_weight, far_weight = split(position + step * slope)
        index = row + step * major + voxel * minor
        for z in range(0, depth, LANES):
            values = load(sheet, step * stride + LANES + z, _WIDTH)
            store(sheet, step * stride + LANES + z, zeros(sheet, _WIDTH))
            near, far = index + z, index + minor + z
            store(columns, near, plus(load(columns, near, _WIDTH), times(near_weight, values)))
            store(columns, far, plus(load(columns, far, _WIDTH), times(far_weight, values)))


@kernel
def project(
    columns: Array,
    sinogram: Array,
    rays: Rays,
    bundles: Bundles,
    scratch: Scratch,
    start: int,
    stop: int,
) -> None:
    """Fill the rays `start` to `stop` of a `(plane, ray)` sinogram."""
    for ray in range(start, stop):
        _sum_ray(columns, rays, ray, bundles, scratch)
        for plane in range(len(sinogram)):
            sinogram[plane, ray] = scratch.sums[bundles.slots[plane]]


@kernel
def back_project(
    columns: Array,
    sinogram: Array,
    rays: Rays,
    bundles: Bundles,
    scratch: Scratch,
    start: int,
    stop: int,
) -> None:
    """Add the rays `start` to `stop` of a `(plane, ray)` sinogram to the columns."""
    for ray in range(start, stop):
        for plane in range(len(sinogram)):
            scratch.sums[bundles.slots[plane]] = sinogram[plane, ray]
        _spread_ray(columns, rays, ray, bundles, scratch)


@kernel
def expect_counts(
    columns: Array,
    ratio_columns: Array,
    listed: tuple[Array, ...],
    rays: Rays,
    bundles: Bundles,
    scratch: Scratch,
    start: int,
    stop: int,
) -> None:
    """Find the expected counts of listed bins, and back-project `factor * counts / expected`.

    The bins of a ray are `starts[ray]` to `starts[ray + 1]`. Bundles without counts are not
    projected. Empty `ratio_columns` ask for the expected counts alone.
    """
    starts, planes, counts, factors, background, expected = listed
    sums, wanted, slots = scratch.sums, scratch.wanted, bundles.slots
    for ray in range(start, stop):
        first, last = starts[ray], starts[ray + 1]
        if first == last:
            continue
        for bundle in range(len(wanted)):
            wanted[bundle] = False
        for entry in range(first, last):
            wanted[slots[planes[entry]] // LANES] |= counts[entry] != 0
        _sum_ray(columns, rays, ray, bundles, scratch)
        for entry in range(first, last):
            expected[entry] = factors[entry] * sums[slots[planes[entry]]] + background[entry]
        if not ratio_columns.size:
            continue
        for slot in range(len(sums)):
            sums[slot] = 0
        for entry in range(first, last):
            if expected[entry] > LEAST_EXPECTED:
                sums[slots[planes[entry]]] = factors[entry] * counts[entry] / expected[entry]
        _spread_ray(ratio_columns, rays, ray, bundles, scratch)
