"""Joseph's method for one image, with neighbouring rays or voxels in the lanes of a vector.

`sheets` holds the image twice, as it is and transposed, so that every ray steps from row to row.
At row k a ray is at the position `first + slope * k`, where voxel x is at `x + 1`. Rows end in
zeros. See `tables.py` for the other arguments.
"""

from learned_motion.acquisitions._compiling import lean_kernel
from learned_motion.acquisitions.fan._vectors import (
    LANES,
    apart,
    close_neighbours,
    divided,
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


@lean_kernel
def project(
    sheets: Array, sums: Array, first: Array, slope: Array, blocks: Array, start: int, stop: int
) -> None:
    """Sum the interpolated voxels along each ray of some blocks."""
    zero = zeros(sheets, _WIDTH)
    one = repeated(1, zero)
    for block in range(start, stop):
        origin, stride, size = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        enters, leaves, close = blocks[block, 3], blocks[block, 4], blocks[block, 5]
        firsts, slopes = load(first, block * LANES, _WIDTH), load(slope, block * LANES, _WIDTH)
        total, end, step = zero, repeated(size + 1, zero), repeated(enters, zero)
        for row in range(enters, leaves):
            position = smaller(larger(fused(slopes, step, firsts), zero), end)
            index, below = whole_part(position)
            if close:
                near, far = close_neighbours(sheets, origin + row * stride, index)
            else:
                near, far = neighbours(sheets, origin + row * stride, index)
            total = plus(total, fused(minus(position, below), minus(far, near), near))
            step = plus(step, one)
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
    start: int,
    stop: int,
) -> None:
    """Add to each voxel of some rows its share of the rays of each comb that pass beside it."""
    zero = zeros(sheets, _WIDTH)
    one = repeated(1, zero)
    for comb in range(len(combs)):
        origin, stride, size = combs[comb, 0], combs[comb, 1], combs[comb, 2]
        rows, slot, rays = combs[comb, 3], combs[comb, 4], combs[comb, 5]
        dense = combs[comb, 6]
        end = repeated(rays - dense, zero)
        above_by_x, below_by_x = repeated(inverse[comb, 1], zero), repeated(inverse[comb, 4], zero)
        for row in range(start, min(stop, rows)):
            lowest = int(max(first[slot + 1] + slope[slot + 1] * row - 1, 0))
            highest = min(int(first[slot + rays] + slope[slot + rays] * row + 1), size)
            above = repeated(inverse[comb, 0] * row + inverse[comb, 2], zero)
            below = repeated(inverse[comb, 3] * row + inverse[comb, 5], zero)
            step = repeated(row, zero)
            for block in range(lowest // LANES, (highest + LANES - 1) // LANES):
                x = load(ramp, block * LANES, _WIDTH)
                ray = divided(fused(above_by_x, x, above), fused(below_by_x, x, below))
                index, _ = whole_part(smaller(larger(ray, zero), end))
                firsts = three_neighbours(first, slot, index)
                slopes = three_neighbours(slope, slot, index)
                given = three_neighbours(values, slot, index)
                at = origin + row * stride + 1 + block * LANES
                share = minus(one, apart(fused(slopes[0], step, firsts[0]), x))
                total = fused(larger(share, zero), given[0], load(sheets, at, _WIDTH))
                share = minus(one, apart(fused(slopes[1], step, firsts[1]), x))
                total = fused(larger(share, zero), given[1], total)
                if dense:
                    share = minus(one, apart(fused(slopes[2], step, firsts[2]), x))
                    total = fused(larger(share, zero), given[2], total)
                store(sheets, at, total)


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
