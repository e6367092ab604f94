"""Sinogram planes in bundles, and where each bundle passes through a ray's sheet."""

import math
from typing import NamedTuple

from learned_motion.acquisitions._compiling import inlined
from learned_motion.acquisitions.fan._vectors import (
    fused,
    larger,
    minus,
    repeated,
    smaller,
    whole_part,
)
from learned_motion.acquisitions.rays import Array
from learned_motion.core import _vectors  # noqa: F401  It gives vectors their operators.
from learned_motion.core.simd import WIDE_REGISTERS, lanes, load, store, zeros

# The planes of a column that are read at a time.
LANES = 32
# A bundle has one of these widths, at most what the registers hold twice over. Its last lane holds
# no plane: it is the upper neighbour of the one before.
WIDTHS = (32, 64, 128) if WIDE_REGISTERS else (24, 32, 48)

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
        starts: the slot of each bundle's first lane, and lastly the number of slots. The first
            few are empty.
        slots, owners: for each sinogram plane, its slot and its bundle.
        spacing: the distance between image planes in mm.
        depth: the image planes, rounded up to whole vectors.
        margin: how far lines leave the image in z, or else the width of a bundle.
    """

    heights: Array
    rises: Array
    starts: Array
    slots: Array
    owners: Array
    spacing: float
    depth: int
    margin: int


class Scratch(NamedTuple):
    """One thread's working memory.

    Each step of a sheet has a margin of spare numbers on each side, where lines that leave the
    image read zeros or write in vain. `sums` has a row of slots for each ray of a tile, and only
    bundles that are `wanted` are worked on. `aim` fills `aims`. `tabulate` fills `places`, and
    `taps` with the upper planes' weights; its last row counts the steps.
    """

    read_sheet: Array
    write_sheet: Array
    sums: Array
    wanted: Array
    aims: Array
    places: Array
    taps: Array


@inlined
def aim(bundles: Bundles, extent: tuple[float, ...], scratch: Scratch) -> None:
    """Find each bundle's first position in the sheet, its change and the mm of each step."""
    distance, pace, length = extent
    for bundle in range(len(bundles.rises)):
        slope = bundles.rises[bundle] / length
        scratch.aims[0, bundle] = bundles.heights[bundle] + slope * distance + bundles.margin
        scratch.aims[1, bundle] = slope * pace
        scratch.aims[2, bundle] = abs(pace) * math.sqrt(1 + (slope * bundles.spacing) ** 2)


@inlined
def tabulate(aims: Array, places: Array, taps: Array, first: int, stride: int) -> None:
    """Tabulate each bundle's places in the sheet and their weights, from step `first` on."""
    steps, zero = load(taps, (len(taps) - 1) * STRETCH, _STEPS), zeros(taps, _STEPS)
    strides = repeated(stride, steps)
    rows = whole_part(steps)[0] * stride
    for bundle in range(len(places)):
        climb = aims[1, bundle]
        height = fused(
            repeated(climb, steps), steps, repeated(aims[0, bundle] + climb * first, steps)
        )
        height = smaller(larger(height, zero), strides)
        index, plane = whole_part(height)
        store(places, bundle * STRETCH, rows + index)
        store(taps, bundle * STRETCH, minus(height, plane))
