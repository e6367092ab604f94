"""The rays of some pencils, put in the order in which the kernels read them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from learned_motion.acquisitions.fan._vectors import LANES, SLACK, WINDOW
from learned_motion.acquisitions.fan.pencils import Pencils
from learned_motion.acquisitions.rays import Array


def sheet_layout(rows: int, columns: int) -> tuple[tuple[int, int, int, int], ...]:
    """Return voxel 0's index, the row stride, a row's size and the rows, for both sheets."""
    plain, turned = (-(-(size + 2) // LANES) * LANES for size in (columns, rows))
    return (LANES, plain, columns, rows), (LANES + rows * plain, turned, rows, columns)


class Blocks(NamedTuple):
    """Rays in groups of `LANES` neighbours, for projection.

    Attributes:
        first, slope: for each slot, the position in row 0 and its change from row to row.
        blocks: for each, its sheet's position 0, stride and row size, the range of rows that it
            crosses, and whether its rays stay within one window.
        slots, paces: for each ray, its slot and the mm of one step.
    """

    first: Array
    slope: Array
    blocks: Array
    slots: Array
    paces: Array


class Combs(NamedTuple):
    """Rays in groups that stay two thirds of a voxel apart, for back projection.

    So at most three rays of a comb touch any voxel. Each comb has an empty slot at either end.

    Attributes:
        first, slope, rays, paces: for each slot; see `Blocks`.
        combs: for each, its sheet's position 0, stride, row size and rows, its first slot and the
            number of its rays.
        inverse: for each, `a` to `f` such that the slot passing position p of row k is
            `(a k + b p + c) / (d k + e p + f)` from its first.
    """

    first: Array
    slope: Array
    rays: Array
    paces: Array
    combs: Array
    inverse: Array


class Runs:
    """Stretches of a view's bins that share a major axis, each in the order of rising position."""

    def __init__(self, pencils: Pencils) -> None:
        self._pencils = pencils
        every = np.arange(pencils.shape[0] * pencils.bins)
        self._lines = pencils.lines(every)
        along_y, _, minor, _ = pencils.equations(every)
        kind = 4 * (every // pencils.bins) + 2 * along_y + (minor > 0)
        starts = np.flatnonzero(np.diff(kind, prepend=-1))
        self._counts = np.diff(starts, append=len(every))
        self._signs = np.where(minor[starts] > 0, 1, -1)
        self._firsts = np.where(self._signs > 0, starts, starts + self._counts - 1)
        self._along_y = along_y[starts]
        self._steepest = np.maximum.reduceat(np.abs(minor), starts)
        layout = np.array(sheet_layout(pencils.rows, pencils.columns)) - (1, 0, 0, 0)
        self._sheets = layout[np.where(self._along_y, 0, 1)]

    def blocks(self, dtype: DTypeLike) -> Blocks:
        run, block = _numbered(-(-self._counts // LANES))
        # Spare lanes repeat the last ray.
        place = np.minimum(block[:, None] * LANES + np.arange(LANES), self._counts[run, None] - 1)
        rays = self._firsts[run, None] + self._signs[run, None] * place
        first, slope = self._lines.first[rays] + 1, self._lines.slope[rays]
        _, _, size, rows = self._sheets[run].T

        rate = np.where(np.abs(slope) < 1e-12, 1e-12, slope)
        ends = -first / rate, (size[:, None] + 1 - first) / rate
        lows, highs = np.maximum(np.minimum(*ends), 0), np.minimum(np.maximum(*ends), rows[:, None])
        enters = np.ceil(np.where(lows <= highs, lows, rows[:, None]).min(1))
        leaves = np.minimum(np.floor(np.where(lows <= highs, highs, -1).max(1)) + 1, rows)
        spread, widening = first[:, -1] - first[:, 0], slope[:, -1] - slope[:, 0]
        close = spread + np.maximum(widening * enters, widening * leaves) < WINDOW - 2 - 2 * SLACK

        slots = np.empty(len(self._lines.first), np.intp)
        slots[rays.ravel()] = np.arange(rays.size)
        blocks = np.column_stack([self._sheets[run, :3], enters, leaves, close]).astype(np.intp)
        first, slope, paces = (a.astype(dtype).ravel() for a in (first, slope, self._lines.pace))
        return Blocks(first, slope, blocks, slots, paces)

    def combs(self, dtype: DTypeLike) -> Combs:
        pencils = self._pencils
        view, bin_ = np.divmod(self._firsts, pencils.bins)
        corners = [(y, x, 1) for y in (-1, pencils.rows) for x in (-1, pencils.columns)]
        least_gap = (pencils.depth @ np.transpose(corners)).min(1)[view] / self._steepest
        strides = np.minimum(np.ceil(2 / 3 / np.maximum(least_gap, 1e-9) - 1e-9), self._counts)
        run, phase = _numbered(strides.astype(np.intp))
        stride, sign = strides.astype(np.intp)[run], self._signs[run]
        counts = -(-(self._counts[run] - phase) // stride)

        comb, place = _numbered(counts + 2)
        filled = (place > 0) & (place <= counts[comb])
        firsts, leaps = self._firsts[run] + sign * phase, sign * stride
        rays = np.where(filled, firsts[comb] + leaps[comb] * (place - 1), 0)
        rays, filled = np.pad(rays, (0, WINDOW)), np.pad(filled, (0, WINDOW))

        depth = pencils.depth[view[run]]
        before = bin_[run] + sign * phase - leaps
        above = (pencils.shadow[view[run]] - before[:, None] * depth) / leaps[:, None]
        inverse = np.stack([above, depth], 1)
        inverse = np.where(self._along_y[run, None, None], inverse, inverse[..., [1, 0, 2]])
        inverse[..., 2] -= inverse[..., 1]  # From voxels to positions.
        # A lone ray may be nearer to its run's others than the formula allows, and needs none.
        inverse[counts == 1] = (0, 0, 0), (0, 0, 1)
        return Combs(
            (self._lines.first[rays] + 1).astype(dtype),
            self._lines.slope[rays].astype(dtype),
            rays,
            (self._lines.pace[rays] * filled).astype(dtype),
            np.column_stack([self._sheets[run], np.flatnonzero(place == 0), counts]),
            np.ascontiguousarray(inverse.reshape(-1, 6)),
        )


def _numbered(counts: Array) -> tuple[Array, Array]:
    """Return each member's group and its place in it, for groups of these sizes.

    >>> np.array(_numbered(np.array([2, 1]))).tolist()
    [[0, 0, 1], [0, 1, 0]]
    """
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]
