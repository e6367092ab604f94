"""Joseph's method along lines between any two points, with time of flight.

A line steps through the planes across its principal axis, and weighs the four voxels around each
crossing. The image is packed (see `packing`) so that those four lie side by side. `lay_out`
describes a batch of lines, and `follow` finds their weights 16 planes at a time.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray

from learned_motion.acquisitions._compiling import lean_kernel, subroutine
from learned_motion.core._vectors import (
    at_least,
    at_most,
    converted,
    interleaved,
    summed,
)
from learned_motion.core.kernels import kernel
from learned_motion.core.simd import lanes, load, prefetch, store, zeros

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]

# With p the line's integral: PROJECT gives p. BACK spreads `factor`. EXPECT gives
# e = factor * p + offset, and RATIO also spreads factor / e. TRANSMIT spreads factor * exp(-p).
PROJECT, EXPECT, RATIO, TRANSMIT, BACK = range(5)
LEAST_EXPECTED = 1e-20
BLOCK = 16
# The columns of a time-of-flight bin, of an axis's packed image, and of a line that is laid out.
CENTRE, REACH, INVERSE_SIGMA, HALF_WIDTH, GAIN = range(5)
START, PLANE_STRIDE, ROW_STRIDE, PLANES, COLUMNS, ROWS = range(6)
U, U_STEP, V, V_STEP, T, T_STEP, HALF, SCALE = range(8)
AXIS, FIRST, COUNT = range(3)

_BLOCK, _QUAD = lanes(BLOCK), lanes(4)
_LANE_NUMBERS = np.arange(BLOCK, dtype=np.float32)
_ZERO, _HALF, _ONE, _TINY = (np.float32(number) for number in (0, 0.5, 1, 1e-12))
_TAIL = 4.0
_AHEAD, _SLOTS = 1, 2


def _normal_series() -> tuple[np.float32, ...]:
    """Return Horner's coefficients of `(Phi(x) - 1/2) / x` in `2 (x / 4)^2 - 1`, good to 2e-5."""

    def exact(s: Floats) -> Floats:
        x = _TAIL * np.sqrt((s + 1) / 2)
        return np.array([math.erf(each / math.sqrt(2)) for each in x]) / (2 * x)

    series = Chebyshev.interpolate(exact, 9).convert(kind=Polynomial)
    return tuple(series.coef[::-1].astype(np.float32))


_SERIES = _normal_series()


@subroutine
def _normal(x: Any) -> Any:
    """Return the normal distribution function, less a half."""
    x = at_most(at_least(x, -_TAIL), _TAIL)
    s = x * x * (2 / _TAIL**2) - 1
    value = s * _SERIES[0] + _SERIES[1]
    for power in range(2, len(_SERIES)):
        value = value * s + _SERIES[power]
    return x * value


@lean_kernel
def find_ends(
    points: Floats,
    first: Integers,
    second: Integers,
    tof: Integers,
    index: Integers,
    ends: Floats,
    tofs: Integers,
) -> None:
    """Look up the two ends and the time-of-flight bin of the events at `index`."""
    for line in range(len(index)):
        at = index[line]
        one, other, tofs[line] = first[at], second[at], tof[at]
        store(ends, 8 * line, load(points, 4 * np.int64(one), _QUAD))
        store(ends, 8 * line + 4, load(points, 4 * np.int64(other), _QUAD))


@lean_kernel
def move_ends(matrices: Floats, poses: Integers, ends: Floats) -> None:
    """Move the first lines of `ends` in place, each by the matrix that `poses` names."""
    for line in range(len(poses)):
        m = matrices[poses[line]]
        for end in range(2):
            z, y, x = ends[line, end, 0], ends[line, end, 1], ends[line, end, 2]
            for axis in range(3):
                ends[line, end, axis] = (
                    m[axis, 0] * z + m[axis, 1] * y + m[axis, 2] * x + m[axis, 3]
                )


@lean_kernel
def lay_out(
    ends: Floats,
    tofs: Integers,
    spacing: Floats,
    bins: Floats,
    layouts: Integers,
    slopes: Floats,
    ranges: Integers,
) -> int:
    """Describe each line by its first plane, and return a bit for each principal axis in use.

    `ends` is `(line, 2, 4)`: z, y and x in voxels, and padding. `tofs` names each line's row of
    `bins`, without which there is no time of flight.
    """
    used = 0
    for line in range(len(ends)):
        dz = ends[line, 1, 0] - ends[line, 0, 0]
        dy = ends[line, 1, 1] - ends[line, 0, 1]
        dx = ends[line, 1, 2] - ends[line, 0, 2]
        length = np.sqrt((dz * spacing[0]) ** 2 + (dy * spacing[1]) ** 2 + (dx * spacing[2]) ** 2)
        axis = np.uint32((1 + (abs(dx) > abs(dy))) * (abs(dz) <= max(abs(dx), abs(dy))))
        across, up = np.uint32(2 - (axis >> 1)), np.uint32(axis == 0)
        start, end = ends[line, 0, axis], ends[line, 1, axis]
        middle, inverse = _HALF * (start + end), _ONE / (end - start)
        # The two other coordinates count from the packed image's border, and hold at plane 0.
        u_step = (ends[line, 1, across] - ends[line, 0, across]) * inverse
        v_step = (ends[line, 1, up] - ends[line, 0, up]) * inverse
        u = ends[line, 0, across] + _ONE - start * u_step
        v = ends[line, 0, up] + _ONE - start * v_step
        low = max(min(start, end), _ZERO)
        high = min(max(start, end), np.float32(layouts[axis, PLANES] - 1))
        for place, step, size in ((u, u_step, COLUMNS), (v, v_step, ROWS)):
            planes = _ONE / (step + math.copysign(_TINY, step))
            enters, leaves = -place * planes, (np.float32(layouts[axis, size] + 1) - place) * planes
            low, high = max(low, min(enters, leaves)), min(high, max(enters, leaves))
        mm_per_plane = length * inverse
        scale = abs(mm_per_plane)
        if len(bins):
            tof = tofs[line]
            planes = _ONE / mm_per_plane
            middle += bins[tof, CENTRE] * planes
            reach = bins[tof, REACH] * abs(planes)
            low, high = max(low, middle - reach), min(high, middle + reach)
            scale *= bins[tof, GAIN]
            slopes[line, T_STEP] = mm_per_plane * bins[tof, INVERSE_SIGMA]
            slopes[line, HALF] = bins[tof, HALF_WIDTH]
        first = np.ceil(low)
        hits = (high >= first) & (length > 0)
        ranges[line, AXIS] = axis
        ranges[line, FIRST] = np.int32(first) if hits else 0
        ranges[line, COUNT] = np.int32(high - first) + 1 if hits else 0
        slopes[line, U], slopes[line, U_STEP] = u + first * u_step, u_step
        slopes[line, V], slopes[line, V_STEP] = v + first * v_step, v_step
        slopes[line, T], slopes[line, SCALE] = (first - middle) * slopes[line, T_STEP], scale
        used |= hits << axis
    return used


@kernel
def follow(
    mode: int,
    timed: bool,
    slopes: Floats,
    ranges: Integers,
    layouts: Integers,
    source: Floats,
    target: Floats,
    factors: Floats,
    offsets: Floats,
    out: Floats,
) -> None:
    """Project `source` along the lines into `out`, and spread values along them into `target`.

    A line's weights are found a little before they are used, while its voxels are fetched.
    """
    room = (max(layouts[0, PLANES], layouts[1, PLANES], layouts[2, PLANES]) // BLOCK + 1) * BLOCK
    places, weights = np.empty(_SLOTS * room, np.int32), np.empty(4 * _SLOTS * room, source.dtype)
    lane_numbers = load(_LANE_NUMBERS, 0, _BLOCK)
    for line in range(len(ranges) + _AHEAD):
        if line < len(ranges):
            axis, count = np.uint32(ranges[line, AXIS]), np.int64(ranges[line, COUNT])
            plane_stride, row_stride = layouts[axis, PLANE_STRIDE], layouts[axis, ROW_STRIDE]
            start = layouts[axis, START] + ranges[line, FIRST] * plane_stride
            slot = line % _SLOTS * room
            for block in range(0, count, BLOCK):
                # Lanes beyond the line's end repeat its last plane, with no weight.
                wanted = lane_numbers + block
                plane = at_most(wanted, count - 1)
                weight = at_least(plane - wanted + 1, 0) * slopes[line, SCALE]
                if timed:
                    t, half = plane * slopes[line, T_STEP] + slopes[line, T], slopes[line, HALF]
                    weight = weight * at_least(_normal(t + half) - _normal(t - half), 0)
                u = plane * slopes[line, U_STEP] + slopes[line, U]
                v = plane * slopes[line, V_STEP] + slopes[line, V]
                u = at_most(at_least(u, 0), layouts[axis, COLUMNS] + 1)
                v = at_most(at_least(v, 0), layouts[axis, ROWS] + 1)
                column, row = converted(u, places), converted(v, places)
                place = converted(plane, places) * plane_stride + row * row_stride + column * 2
                store(places, slot + block, place + start)
                right = weight * (u - converted(column, slopes))
                left, v = weight - right, v - converted(row, slopes)
                corners = (left * (1 - v), left * v, right * (1 - v), right * v)
                store(weights, 4 * (slot + block), converted(interleaved(corners), weights))
                for k in range(slot + block, slot + block + BLOCK):
                    prefetch(source, places[np.uint32(k)])
        if line < _AHEAD:
            continue
        done = line - _AHEAD
        slot = done % _SLOTS * room
        quads, value = range(slot, slot + ranges[done, COUNT], 4), factors[done]
        if mode != BACK:
            a = b = c = d = zeros(source, _QUAD)
            for k in quads:
                at = np.uint32(k)
                a = a + load(weights, 4 * k, _QUAD) * load(source, places[at], _QUAD)
                b = b + load(weights, 4 * k + 4, _QUAD) * load(source, places[at + 1], _QUAD)
                c = c + load(weights, 4 * k + 8, _QUAD) * load(source, places[at + 2], _QUAD)
                d = d + load(weights, 4 * k + 12, _QUAD) * load(source, places[at + 3], _QUAD)
            total = summed((a + b) + (c + d))
            if mode == TRANSMIT:
                value *= np.exp(-total)
            else:
                out[done] = total if mode == PROJECT else value * total + offsets[done]
                if mode != RATIO or not out[done] > LEAST_EXPECTED:
                    continue
                value /= out[done]
        for quad in quads:
            for k in range(quad, quad + 4):
                to = places[np.uint32(k)]
                store(target, to, load(target, to, _QUAD) + load(weights, 4 * k, _QUAD) * value)
