"""Joseph's method along lines between any two points, with time of flight.

A line steps through the planes across its principal axis, and weighs the four voxels around each
crossing. The image is packed (see `packing`) so that those four lie side by side. `lay_out`
describes a batch of lines side by side, and `follow` finds their weights 16 planes at a time.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.acquisitions._compiling import inlined, lean_kernel
from learned_motion.core._vectors import (
    at_least,
    at_most,
    converted,
    interleaved,
    summed,
)
from learned_motion.core.simd import lanes, load, prefetch, store, zeros

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Triple = tuple[np.float32, ...]

# With p the line's integral: PROJECT gives p. BACK spreads `factor`. EXPECT gives
# e = factor * p + offset, and RATIO also spreads factor / e. TRANSMIT spreads factor * exp(-p).
PROJECT, EXPECT, RATIO, TRANSMIT, BACK = range(5)
LEAST_EXPECTED = 1e-20
BLOCK, BATCH = 16, 2048
# The columns of a time-of-flight bin. At `t` mm from its centre, its probability is a polynomial
# in `STRETCH * |t| + SHIFT`, but no less than -1. The coefficients start with the highest power's.
CENTRE, REACH, STRETCH, SHIFT, SERIES = range(5)
TERMS = 12
# A sheet describes a batch of lines, with a row for each quantity. It is flat, so that the compiler
# sees that rows never overlap, and padded, so that they do not compete for a place in the cache.
ROW = BATCH + 16
Z, Y, X, END_Z, END_Y, END_X, MIDDLE, SPAN = range(0, 8 * ROW, ROW)
AXIS, FIRST, COUNT, U, U_STEP, V, V_STEP, MM, MM_STEP, SHEET = range(8 * ROW, 18 * ROW, ROW)

_UNROLLED = 64
_BLOCK, _QUAD = lanes(BLOCK), lanes(4)
_LANE_NUMBERS = np.arange(BLOCK, dtype=np.float32)
_ZERO, _HALF, _ONE, _TINY = (np.float32(number) for number in (0, 0.5, 1, 1e-12))


@lean_kernel
def find_ends(
    points: Floats,
    bins: Floats,
    first: Integers,
    second: Integers,
    tof: Integers,
    index: Integers,
    sheet: Floats,
    tofs: Integers,
) -> None:
    """Look up the two ends and the time-of-flight bin of the events at `index`."""
    for line in range(len(index)):
        at = np.uint64(index[line])
        one, other = first[at], second[at]
        for axis in range(3):
            sheet[np.uint64(Z + axis * ROW + line)] = points[one, axis]
            sheet[np.uint64(END_Z + axis * ROW + line)] = points[other, axis]
        tofs[line] = row = np.uint32(min(tof[at], len(bins) - 1))
        for column in (CENTRE, REACH):
            sheet[np.uint64(MIDDLE + column * ROW + line)] = bins[row, column]


@lean_kernel
def move_ends(matrices: Floats, poses: Integers, ends: Floats, strides: tuple[int, int]) -> None:
    """Move lines in place, each by the matrix that `poses` names.

    `ends` is flat, with `strides` from line to line and from one of its six numbers to the next.
    """
    apart = np.uint64(strides[1])
    for line in range(len(poses)):
        m = matrices[poses[line]]
        for end in range(2):
            at = np.uint64(line * strides[0] + 3 * end * strides[1])
            z, y, x = ends[at], ends[at + apart], ends[at + apart + apart]
            for axis in range(3):
                moved = m[axis, 0] * z + m[axis, 1] * y + m[axis, 2] * x + m[axis, 3]
                ends[at + np.uint64(axis) * apart] = moved


@inlined
def _crossing(place: Any, step: Any, size: Any) -> tuple[Any, Any]:
    """Return the planes between which a coordinate is within a packed plane's border."""
    planes = _ONE / (step + math.copysign(_TINY, step))
    enters, leaves = -place * planes, (size + _ONE - place) * planes
    return min(enters, leaves), max(enters, leaves)


@lean_kernel
def lay_out(sheet: Floats, count: int, shape: Triple, spacing: Triple) -> int:
    """Describe each line by its first plane, and return a bit for each principal axis in use.

    The ends are in voxels. The loop has no branch, so it runs in vector registers.
    """
    (nz, ny, nx), (sz, sy, sx), used = shape, spacing, np.int32(0)
    # A remainder would be rounded otherwise, and a line's integral would depend on its place.
    for line in range(-(-count // _UNROLLED) * _UNROLLED):
        z, y, x = sheet[Z + line], sheet[Y + line], sheet[X + line]
        dz, dy, dx = sheet[END_Z + line] - z, sheet[END_Y + line] - y, sheet[END_X + line] - x
        length = np.sqrt(dz * sz * dz * sz + dy * sy * dy * sy + dx * sx * dx * sx)
        steep = abs(dz) > max(abs(dx), abs(dy))
        sideways = (abs(dx) > abs(dy)) & ~steep
        # Along the planes, the columns and the rows: the line's start, its way, and their number.
        start, way, planes = (z, dz, nz) if steep else (x, dx, nx) if sideways else (y, dy, ny)
        u, u_way, columns = (y, dy, ny) if sideways else (x, dx, nx)
        v, v_way, rows = (y, dy, ny) if steep else (z, dz, nz)
        inverse = _ONE / way
        u_step, v_step, mm_step = u_way * inverse, v_way * inverse, length * inverse
        # The two other coordinates count from the packed image's border, and hold at plane 0.
        u, v = u + _ONE - start * u_step, v + _ONE - start * v_step
        per_mm = _ONE / mm_step
        middle = start + _HALF * way + sheet[MIDDLE + line] * per_mm
        reach = sheet[SPAN + line] * abs(per_mm)
        u_low, u_high = _crossing(u, u_step, columns)
        v_low, v_high = _crossing(v, v_step, rows)
        first = np.ceil(max(_ZERO, min(start, start + way), middle - reach, u_low, v_low))
        high = min(planes - _ONE, max(start, start + way), middle + reach, u_high, v_high)
        hits = (high >= first) & (length > 0) & (line < count)
        bit = np.int32(hits * (1 if steep else 4 if sideways else 2))
        sheet[AXIS + line], sheet[FIRST + line] = bit, first
        sheet[COUNT + line] = np.floor(high - first) + _ONE
        sheet[U + line], sheet[U_STEP + line] = u + first * u_step, u_step
        sheet[V + line], sheet[V_STEP + line] = v + first * v_step, v_step
        sheet[MM + line], sheet[MM_STEP + line] = (first - middle) * mm_step, mm_step
        used = np.int32(used | bit)
    return used  # type: ignore[return-value]


@inlined
def _transmitted(depth: Any) -> Any:
    """Return `exp(-depth)`. Calling the C library from vector code would double a line's time."""
    x = depth / np.float32(64)
    root = _ONE + x * (_ONE + _HALF * x * (_ONE + x / np.float32(3) * (_ONE + _HALF * _HALF * x)))
    return (_ONE / root) ** 64


def make_buffers(planes: int, dtype: Any) -> tuple[Integers, Integers, Floats]:
    """Return room for `follow`'s lines, and for the places and weights of two of them."""

    def aligned(count: int, kind: Any) -> NDArray[Any]:
        # A vector is stored faster within one line of the cache.
        raw = np.empty(count + BLOCK, kind)
        return raw[-raw.ctypes.data % 64 // raw.itemsize :][:count]

    room = (planes // BLOCK + 1) * BLOCK
    return np.empty(BATCH + 1, np.uint32), aligned(2 * room, np.int32), aligned(8 * room, dtype)


@lean_kernel
def follow(
    mode: int,
    bit: int,
    fetches: bool,
    sheet: Floats,
    tofs: Integers,
    bins: Floats,
    source: Floats,
    target: Floats,
    factors: Floats,
    offsets: Floats,
    out: Floats,
    buffers: tuple[Integers, Integers, Floats],
) -> None:
    """Project `source` along the lines into `out`, and spread values along them into `target`.

    Both are packed for the principal axis with that `bit`, and other lines are passed over. A
    line's weights are found one line before they are used; if it `fetches`, so are its voxels.
    """
    rows, planes, width, _ = source.shape
    own, places, weights = buffers
    plane_stride, row_stride, room, count = 2 * width, 2 * width * planes, len(places) // 2, 0
    for line in range(len(tofs)):
        own[count] = line
        count += sheet[AXIS + line] == bit
    lane_numbers = load(_LANE_NUMBERS, 0, _BLOCK)
    for turn in range(count + 1):
        if turn < count:
            at, slot = own[turn], turn % 2 * room
            steps, start = sheet[COUNT + at], np.int64(sheet[FIRST + at]) * plane_stride
            scale, tof = abs(sheet[MM_STEP + at]), tofs[at]
            t_first, t_step = (
                sheet[MM + at] * bins[tof, STRETCH],
                sheet[MM_STEP + at] * bins[tof, STRETCH],
            )
            u_first, u_step = sheet[U + at], sheet[U_STEP + at]
            v_first, v_step = sheet[V + at], sheet[V_STEP + at]
            wanted = lane_numbers
            for block in range(slot, slot + np.int64(steps), BLOCK):
                # Lanes beyond the line's end repeat its last plane, with no weight.
                plane = at_most(wanted, steps - _ONE)
                weight, wanted = at_least(plane - wanted + 1, 0) * scale, wanted + BLOCK
                if bins.shape[1] > SERIES:
                    t = plane * t_step + t_first
                    t = at_least(at_least(t, 0 - t) + bins[tof, SHIFT], -1)
                    chance = t * bins[tof, SERIES] + bins[tof, SERIES + 1]
                    for term in range(SERIES + 2, SERIES + TERMS):
                        chance = chance * t + bins[tof, term]
                    weight = weight * at_least(chance, 0)
                u = at_most(at_least(plane * u_step + u_first, 0), width - 2)
                v = at_most(at_least(plane * v_step + v_first, 0), rows - 1)
                column, row = converted(u, places), converted(v, places)
                place = converted(plane, places) * plane_stride + row * row_stride + column * 2
                store(places, block, place + start)
                right = weight * (u - converted(column, sheet))
                left, v = weight - right, v - converted(row, sheet)
                corners = (left * (1 - v), left * v, right * (1 - v), right * v)
                store(weights, 4 * block, converted(interleaved(corners), weights))
                if fetches:
                    for k in range(block, block + BLOCK):
                        prefetch(source, places[np.uint64(k)])
                        prefetch(target, places[np.uint64(k)])
        if turn == 0:
            continue
        done, slot = own[turn - 1], (turn - 1) % 2 * room
        quads, value = range(slot, slot + np.int64(sheet[COUNT + done]), 4), factors[done]
        if mode != BACK:
            a = b = c = d = zeros(source, _QUAD)
            for k in quads:
                to = np.uint64(k)
                a = a + load(weights, 4 * k, _QUAD) * load(source, places[to], _QUAD)
                b = b + load(weights, 4 * k + 4, _QUAD) * load(source, places[to + 1], _QUAD)
                c = c + load(weights, 4 * k + 8, _QUAD) * load(source, places[to + 2], _QUAD)
                d = d + load(weights, 4 * k + 12, _QUAD) * load(source, places[to + 3], _QUAD)
            total = summed((a + b) + (c + d))
            if mode == TRANSMIT:
                value *= _transmitted(total)
            else:
                out[done] = total if mode == PROJECT else value * total + offsets[done]
                if mode != RATIO or not out[done] > LEAST_EXPECTED:
                    continue
                value /= out[done]
        for quad in quads:
            for k in range(quad, quad + 4):
                voxel = places[np.uint64(k)]
                added = load(weights, 4 * k, _QUAD) * value
                store(target, voxel, load(target, voxel, _QUAD) + added)
