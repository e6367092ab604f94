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
    """Add to each voxel of some rows its share of the two rays of each comb that pass beside it."""
    zero = zeros(sheets, _WIDTH)
    one = repeated(1, zero)
    for comb in range(len(combs)):
        origin, stride, size = combs[comb, 0], combs[comb, 1], combs[comb, 2]
        rows, slot, rays = combs[comb, 3], combs[comb, 4], combs[comb, 5]
        end = repeated(rays, zero)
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
                firsts = close_neighbours(first, slot, index)
                slopes = close_neighbours(slope, slot, index)
                near, far = close_neighbours(values, slot, index)
                near_share = minus(one, apart(fused(slopes[0], step, firsts[0]), x))
                far_share = minus(one, apart(fused(slopes[1], step, firsts[1]), x))
                at = origin + row * stride + 1 + block * LANES
                total = fused(larger(near_share, zero), near, load(sheets, at, _WIDTH))
                store(sheets, at, fused(larger(far_share, zero), far, total))


@lean_kernel
def transpose(
    source: Array, start: tuple[int, int], target: Array, end: tuple[int, int], rows: int, size: int
) -> None:
    """Copy `rows` of `size` numbers, transposed. Each place is a flat index and a row stride."""
    for first_y in range(0, rows, 4):
        for first_x in range(0, size, 4):
            # The last block of an axis overlaps the one before.
            y, x = min(first_y, rows - 4), min(first_x, size - 4)
            here, there = start[0] + y * start[1] + x, end[0] + x * end[1] + y
            transpose_block(source, (here, start[1]), target, (there, end[1]))
