"""Joseph's method for one image, with neighbouring rays or voxels in the lanes of a vector.

`sheets` holds the image twice, as it is and transposed, so that every ray steps from row to row.
At row k a ray is at the position `first + slope * k`, where voxel x is at `x + 1`. Rows end in
zeros, and a `ramp` counts positions. See `tables.py` for the other arguments.
"""

import numpy as np

from learned_motion.acquisitions._compiling import lean_kernel
from learned_motion.acquisitions._ray_kernels import ONE, split
from learned_motion.acquisitions.fan._vectors import (
    LANES,
    SLACK,
    apart,
    close_neighbours,
    closest_neighbours,
    divided,
    from_first,
    fused,
    larger,
    minus,
    neighbours,
    repeated,
    smaller,
    three_neighbours,
    whole_part,
)
from learned_motion.acquisitions.rays import Array
from learned_motion.core.simd import lanes, load, plus, store, transpose_block, zeros

_WIDTH = lanes(LANES)
# Rays for each voxel: one, less what rounding may add to their indices.
_SPARSE = 0.999


@lean_kernel
def project(
    sheets: Array,
    sums: Array,
    first: Array,
    slope: Array,
    blocks: Array,
    ramp: Array,
    start: int,
    stop: int,
) -> None:
    """Sum the interpolated voxels along each ray of some blocks."""
    zero = zeros(sheets, _WIDTH)
    for block in range(start, stop):
        origin, stride, size = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        enters, leaves, close = blocks[block, 3], blocks[block, 4], blocks[block, 5]
        firsts, slopes = load(first, block * LANES, _WIDTH), load(slope, block * LANES, _WIDTH)
        total, end = zero, repeated(size + 1, zero)
        # The window follows the first ray in integers, so that reading it waits for no vector.
        lead, rise = int((first[block * LANES] - SLACK) * ONE), int(slope[block * LANES] * ONE)
        for row in range(enters, leaves):
            step = repeated(ramp[np.uintp(row)], zero)
            position = smaller(larger(fused(slopes, step, firsts), zero), end)
            if close:
                low = min(max(split(lead + rise * row)[0], 0), size + 1)
                position = minus(position, repeated(ramp[np.uintp(low)], zero))
                index, below = whole_part(position)
                near, far = close_neighbours(sheets, origin + row * stride + low, index)
            else:
                index, below = whole_part(position)
                near, far = neighbours(sheets, origin + row * stride, index)
            total = plus(total, fused(minus(position, below), minus(far, near), near))
        store(sums, block * LANES, total)


@lean_kernel
def back_project(
    sheets: Array,
    values: Array,
    first: Array,
    slope: Array,
    combs: Array,
    inverse: Array,
    ramp: Array,
    lows: Array,
    indices: Array,
    start: int,
    stop: int,
) -> None:
    """Add to each voxel of some rows its share of the rays of each comb that pass beside it."""
    zero = zeros(sheets, _WIDTH)
    one = repeated(1, zero)
    for comb in range(len(combs)):
        origin, stride, size = combs[comb, 0], combs[comb, 1], combs[comb, 2]
        rows, slot, rays = combs[comb, 3], combs[comb, 4], combs[comb, 5]
        a, b, c = inverse[comb, 0], inverse[comb, 1], inverse[comb, 2]
        d, e, f = inverse[comb, 3], inverse[comb, 4], inverse[comb, 5]
        for row in range(start, min(stop, rows)):
            lowest = int(max(first[slot + 1] + slope[slot + 1] * row - 1, 0))
            highest = min(int(first[slot + rays] + slope[slot + rays] * row + 1), size)
            above, below = a * row + c, d * row + f
            # Two rays touch a voxel, or three in a row where they lie less than a voxel apart.
            dense = b * below - e * above > _SPARSE * min(below, below + e * (size + 1)) ** 2
            half = 0.5 * dense
            aboves, above_by_x = repeated(above - half * below, zero), repeated(b - half * e, zero)
            belows, below_by_x = repeated(below, zero), repeated(e, zero)
            step, end = repeated(row, zero), repeated(rays - dense, zero)
            # In one loop, each block would wait for its indices so long that few could overlap.
            blocks = range(lowest // LANES, (highest + LANES - 1) // LANES)
            for block in blocks:
                x = load(ramp, block * LANES, _WIDTH)
                ray = divided(fused(above_by_x, x, aboves), fused(below_by_x, x, belows))
                index, _ = whole_part(smaller(larger(ray, zero), end))
                lows[np.uintp(block)], index = from_first(index)
                store(indices, block * LANES, index)
            for block in blocks:
                x, index = load(ramp, block * LANES, _WIDTH), load(indices, block * LANES, _WIDTH)
                at, own = origin + row * stride + 1 + block * LANES, slot + lows[np.uintp(block)]
                total = load(sheets, at, _WIDTH)
                if dense:
                    first0, first1, first2 = three_neighbours(first, own, index)
                    slope0, slope1, slope2 = three_neighbours(slope, own, index)
                    given0, given1, given2 = three_neighbours(values, own, index)
                    share = minus(plus(x, one), fused(slope2, step, first2))
                    total = fused(larger(share, zero), given2, total)
                else:
                    first0, first1 = closest_neighbours(first, own, index)
                    slope0, slope1 = closest_neighbours(slope, own, index)
                    given0, given1 = closest_neighbours(values, own, index)
                share = minus(fused(slope0, step, first0), minus(x, one))
                total = fused(larger(share, zero), given0, total)
                share = minus(one, apart(fused(slope1, step, first1), x))
                store(sheets, at, fused(larger(share, zero), given1, total))


@lean_kernel
def transpose(
    image: Array, sheets: Array, place: tuple[int, int], rows: int, size: int, inwards: bool
) -> None:
    """Copy an image of `rows` by `size` into its transposed sheet, or out of it.

    `place` is the sheet's first index and its row stride. The image is crossed in its own order
    both ways, since its rows may be a power of two apart and then evict each other from the cache.
    """
    for first_y in range(0, rows, 4):
        for first_x in range(0, size, 4):
            # The last block of an axis overlaps the one before.
            y, x = min(first_y, rows - 4), min(first_x, size - 4)
            here, there = (y * size + x, size), (place[0] + x * place[1] + y, place[1])
            if inwards:
                transpose_block(image, here, sheets, there)
            else:
                transpose_block(sheets, there, image, here)
