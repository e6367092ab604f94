"""Sinogram planes in bundles, and where each bundle passes through a ray's sheet."""

import math
from typing import NamedTuple

from learned_motion.acquisitions._compiling import subroutine
from learned_motion.acquisitions.fan._vectors import (
    fused,
    larger,
    minus,
    repeated,
    smaller,
    whole_part,
)
from learned_motion.acquisitions.rays import Array
from learned_motion.core.simd import lanes, load, store, zeros

# The last lane of a bundle holds no plane: it is the upper neighbour of the one before.
LANES = 32

# Rays that are read or written together, since one cache line of a sinogram holds them all.
TILE = 16

# The steps whose sheet is made and used up at a time, so that it stays in the first-level cache.
STRETCH = 32
_STEPS = lanes(STRETCH)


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
    image read zeros or write in vain. `sums` has a row of slots for each ray of a tile, and only
    bundles that are `wanted` are worked on. `aim` fills `aims`. `tabulate` fills `places`, and two
    rows of `taps` for each bundle; the last row counts the steps.
    """

    read_sheet: Array
    write_sheet: Array
    sums: Array
    wanted: Array
    aims: Array
    places: Array
    taps: Array


@subroutine
def aim(bundles: Bundles, extent: tuple[float, ...], scratch: Scratch) -> None:
    """Find each bundle's first position in the sheet, its change and the mm of each step."""
    distance, pace, length = extent
    for bundle in range(len(bundles.rises)):
        slope = bundles.rises[bundle] / length
        scratch.aims[0, bundle] = bundles.heights[bundle] + slope * distance + LANES
        scratch.aims[1, bundle] = slope * pace
        scratch.aims[2, bundle] = abs(pace) * math.sqrt(1 + (slope * bundles.spacing) ** 2)


@subroutine
def tabulate(aims: Array, places: Array, taps: Array, first: int, stride: int) -> None:
    """Tabulate each bundle's places in the sheet and their weights, from step `first` on."""
    steps, zero = load(taps, (len(taps) - 1) * STRETCH, _STEPS), zeros(taps, _STEPS)
    strides = repeated(stride, steps)
    for bundle in range(len(places)):
        climb = aims[1, bundle]
        height = fused(
            repeated(climb, steps), steps, repeated(aims[0, bundle] + climb * first, steps)
        )
        height = smaller(larger(height, zero), strides)
        plane = whole_part(height)[1]
        store(places, bundle * STRETCH, whole_part(fused(steps, strides, plane))[0])
        store(taps, 2 * bundle * STRETCH, minus(repeated(1, steps), minus(height, plane)))
        store(taps, (2 * bundle + 1) * STRETCH, minus(height, plane))
