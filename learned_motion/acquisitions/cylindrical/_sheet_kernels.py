"""All sinogram planes of one transaxial ray of a cylindrical scanner.

The image's z columns are interpolated along the ray once, into a sheet of `(step, z)`. Every
sinogram plane of that ray is a straight line through the sheet. Neighbouring planes of a segment
are parallel lines, so a bundle of them is summed in the lanes of one vector.
"""

from typing import Any

import numpy as np

from learned_motion.acquisitions._compiling import inlined, subroutine
from learned_motion.acquisitions._ray_kernels import ONE, split, walk
from learned_motion.acquisitions.cylindrical._bundles import (
    LANES,
    STRETCH,
    TILE,
    WIDTHS,
    Bundles,
    Scratch,
    aim,
    tabulate,
)
from learned_motion.acquisitions.fan._vectors import minus
from learned_motion.acquisitions.rays import Array, Rays
from learned_motion.core.simd import (
    Lanes,
    from_above,
    joined,
    lanes,
    load,
    plus,
    prefetch,
    store,
    times,
    zeros,
)

Parts = tuple[Lanes, Lanes, Lanes]


def _parts(width: int) -> Parts:
    """LLVM keeps a loop's sums in registers only if their length is a power of two."""
    head = 1 << (width - 1).bit_length() - 1
    return lanes(head), lanes(width - head), lanes(width)


_SINGLE, (_NARROW, _MIDDLE, _WIDE) = lanes(LANES), map(_parts, WIDTHS)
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
def _sum_bundle(scratch: Scratch, bundle: int, at: int, count: int, parts: Parts) -> None:
    """Add a bundle's sums over `count` steps of the sheet to `scratch.sums`, from slot `at` on."""
    (head, tail, width), sheet = parts, scratch.read_sheet
    # Many processors add beside their multiply-adds. Rounding keeps `upper` at most `both`.
    both, both_tail = zeros(sheet, head), zeros(sheet, tail)
    upper, upper_tail = both, both_tail
    for step in range(np.uintp(count)):
        place, tap = scratch.places[bundle, step], scratch.taps[bundle, step]
        values, more = load(sheet, place, head), load(sheet, place + len(head), tail)
        both, upper = plus(both, values), plus(upper, times(tap, values))
        both_tail, upper_tail = plus(both_tail, more), plus(upper_tail, times(tap, more))
    uppers = joined(upper, upper_tail)
    total = plus(minus(joined(both, both_tail), uppers), from_above(uppers))
    total = times(scratch.aims[2, bundle], total)
    store(scratch.sums, at, plus(load(scratch.sums, at, width), total))


@inlined
def _spread_bundle(scratch: Scratch, bundle: int, at: int, count: int, parts: Parts) -> None:
    """Apply the transpose of `_sum_bundle`. The slot before a bundle is zero."""
    (head, tail, _), sheet, mm = parts, scratch.write_sheet, scratch.aims[2, bundle]
    own = times(mm, load(scratch.sums, at, head))
    own_tail = times(mm, load(scratch.sums, at + len(head), tail))
    below = times(mm, load(scratch.sums, at - 1, head))
    below_tail = times(mm, load(scratch.sums, at - 1 + len(head), tail))
    for step in range(np.uintp(count)):
        place, tap = scratch.places[bundle, step], scratch.taps[bundle, step]
        _add_between(sheet, place, own, below, tap, head)
        _add_between(sheet, place + len(head), own_tail, below_tail, tap, tail)


@inlined
def _add_between(sheet: Array, at: int, one: Any, other: Any, share: float, width: Lanes) -> None:
    store(sheet, at, plus(plus(load(sheet, at, width), one), times(share, minus(other, one))))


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
            if width == WIDTHS[0]:
                _sum_bundle(scratch, bundle, at, count, _NARROW)
            elif width == WIDTHS[1]:
                _sum_bundle(scratch, bundle, at, count, _MIDDLE)
            else:
                _sum_bundle(scratch, bundle, at, count, _WIDE)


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
            if width == WIDTHS[0]:
                _spread_bundle(scratch, bundle, at, count, _NARROW)
            elif width == WIDTHS[1]:
                _spread_bundle(scratch, bundle, at, count, _MIDDLE)
            else:
                _spread_bundle(scratch, bundle, at, count, _WIDE)

        for step in range(count):
            voxel, near_weight, far_weight = split(position + (first + step) * slope)
            index = row + (first + step) * major + voxel * minor
            for z in range(0, depth, LANES):
                values = load(sheet, step * stride + margin + z, _SINGLE)
                store(sheet, step * stride + margin + z, zeros(sheet, _SINGLE))
                near, far = index + z, index + minor + z
                store(columns, near, plus(load(columns, near, _SINGLE), times(near_weight, values)))
                store(columns, far, plus(load(columns, far, _SINGLE), times(far_weight, values)))
