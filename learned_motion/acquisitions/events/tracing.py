"""Following many lines through one grid, in batches and on all threads."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebpts2
from numpy.typing import NDArray

from learned_motion.acquisitions.card import CardLines, uploaded
from learned_motion.acquisitions.events import _kernels
from learned_motion.acquisitions.events._kernels import BATCH, TERMS
from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.packing import Floats, add_unpacked, packed, packed_size
from learned_motion.acquisitions.events.posed import PoseTable
from learned_motion.acquisitions.events.timing import TimeOfFlight, normal_below
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.kernels import in_chunks

_SIGMAS = 3.0
# Within its edges by so many deviations, a wide bin takes all but 0.003% of the pairs.
_FLAT = 4.0
# Lines gain by fetching ahead in an image beyond the second-level cache, if few share its voxels.
_CACHED_VOXELS, _SPARSE = 1 << 17, 4
_MOST_PACKED = 1 << 31
# Each thread has an image of its own to spread into, which must be worth its making.
_VOXELS_PER_LINE = 16


@dataclass(frozen=True, eq=False)
class Lines:
    """The events at `index`, or all. `factors` and `offsets` go with `events`, and are 1 and 0."""

    events: Events
    index: NDArray[np.uint32] | None = None
    factors: Floats | None = None
    offsets: Floats | None = None

    @classmethod
    def joined(cls, sets: Iterable["Lines"]) -> "Lines":
        """Join whole sets that have `factors`, and neither offsets nor poses."""
        columns = zip(*((*it.events.columns, it.factors) for it in sets), strict=True)
        first, second, tof, factors = map(np.concatenate, columns)
        return cls(Events(first, second, tof), factors=factors)

    def __len__(self) -> int:
        return len(self.events if self.index is None else self.index)


class Tracer:
    """Points and time-of-flight bins as the kernels need them. Indices are not checked."""

    def __init__(self, points: Floats, grid: Grid, tof: TimeOfFlight | None = None) -> None:
        if grid.ndim != 3:
            raise InputError("Events need a 3D image: give its shape and spacing as z, y and x.")
        self.shape = grid.shape
        if packed_size(grid.shape) >= _MOST_PACKED:
            raise InputError(f"An image of {grid.size:,} voxels is too large for events.")
        self._affine, self._to_voxels = grid.affine, (to_voxels := np.linalg.inv(grid.affine))
        self.points = np.asarray(points, np.float32) @ to_voxels[:3, :3].T.astype(np.float32)
        for axis in range(3):
            self.points[..., axis] += np.float32(to_voxels[axis, 3])
        self._spacing, self._bins = np.array(grid.spacing, np.float32), bin_table(tof)
        self._series = _as_series(self._bins)
        self._fewest = max(2 * BATCH, grid.size // _VOXELS_PER_LINE)

    def trace(self, mode: int, lines: Lines, image: Floats | None = None) -> tuple[Floats, Floats]:
        """Return each line's result and the image of what was spread, as `mode` makes them."""
        dtype = next(each.dtype for each in (image, lines.factors) if each is not None)
        out = np.empty(len(lines), dtype)

        def share(start: int, stop: int) -> Iterable[tuple[Lines, range, Floats | None]]:
            return [(lines, range(start, stop), out)]

        return out, self._spread(mode, share, len(lines), self._fewest, image, dtype)

    def on_card(self, events: Events, device: str | torch.device) -> CardLines:
        arrays = self.points, events.first, events.second, events.tof, self._bins
        if events.poses is not None and events.pose is not None:
            # Moved lines share no ends.
            ends = self.points.take(np.stack([events.first, events.second], 1), 0)
            _kernels.move_ends(self._in_voxels(events.poses), events.pose, ends.reshape(-1), (6, 1))
            rows = np.arange(0, 2 * len(events), 2, dtype=np.uint32)
            arrays = ends.reshape(-1, 3), rows, rows + 1, events.tof, self._bins
        points, first, second, tofs, bins = (uploaded(each, device) for each in arrays)
        spacing = tuple(self._spacing.tolist())
        return CardLines(
            self.shape, spacing, points, first, second, tofs, bins if len(bins) else None
        )

    def spread(self, make: Callable[[int], Lines], count: int) -> Floats:
        """Back-project the factors of `count` sets of lines, which the threads make in turn."""

        def share(start: int, stop: int) -> Iterable[tuple[Lines, range, Floats | None]]:
            sets: list[Lines] = []
            for number in range(start, stop):
                sets.append(make(number))
                # Fewer lines than voxels would not be worth unpacking an image for.
                if sum(map(len, sets)) >= math.prod(self.shape) or number == stop - 1:
                    lines, sets = Lines.joined(sets), []
                    yield lines, range(len(lines)), None

        return self._spread(_kernels.BACK, share, count, 1, None, np.dtype(np.float32))

    def _in_voxels(self, poses: PoseTable) -> NDArray[np.float32]:
        return (self._to_voxels @ poses.matrices @ self._affine).astype(np.float32)

    def _spread(
        self,
        mode: int,
        share: Callable[[int, int], Iterable[tuple[Lines, range, Floats | None]]],
        count: int,
        fewest: int,
        image: Floats | None,
        dtype: np.dtype[Any],
    ) -> Floats:
        def work(start: int, stop: int) -> Floats:
            total = np.zeros(self.shape if mode >= _kernels.RATIO else 0, dtype)
            rooms = np.empty((2, packed_size(self.shape)), dtype)
            for lines, span, out in share(start, stop):
                self._run(mode, lines, span, out, image, total, rooms)
            return total

        image = None if image is None else np.ascontiguousarray(image)
        first, *others = in_chunks(work, count, fewest)
        for other in others:
            first += other
        return first

    def _run(
        self,
        mode: int,
        lines: Lines,
        span: range,
        out: Floats | None,
        image: Floats | None,
        total: Floats,
        rooms: Floats,
    ) -> None:
        """Take the principal axes in turn, so that their packed images share room in the cache."""
        ones, nothing = (np.full(BATCH, value, rooms.dtype) for value in (1, 0))
        sheet, tofs = np.zeros(_kernels.SHEET, np.float32), np.empty(BATCH, np.uint32)
        lay_out = self._laying_out(lines.events, sheet, tofs)
        buffers = _kernels.make_buffers(max(self.shape), rooms.dtype)
        fetches = math.prod(self.shape) > max(_CACHED_VOXELS, _SPARSE * len(span))
        # The axes that each batch may still hold. The first turn finds them out.
        left = dict.fromkeys(span[::BATCH], 7)
        for turn, axis in enumerate((1, 2, 0)):
            source = target = None
            for start in [start for start, axes in left.items() if axes >> axis & 1]:
                part = slice(start, min(start + BATCH, span.stop))
                index = np.arange(start, part.stop) if lines.index is None else lines.index[part]
                index = index.astype(np.intp, copy=False)
                left[start] = lay_out(index)
                factors, offsets = (
                    usual if it is None else it[part] if lines.index is None else it.take(index)
                    for it, usual in ((lines.factors, ones), (lines.offsets, nothing))
                )
                if turn == 0 and out is not None:
                    # This stands for lines that miss the image.
                    out[part] = 0 if mode == _kernels.PROJECT else offsets[: len(index)]
                if not left[start] >> axis & 1:
                    continue
                if source is None or target is None:
                    source = target = packed(image, self.shape, axis, rooms[0])
                    if total.size and image is not None:
                        target = packed(None, self.shape, axis, rooms[1])
                laid_out = 1 << axis, fetches, sheet, tofs[: len(index)], self._series
                values = factors, offsets, nothing if out is None else out[part]
                _kernels.follow(mode, *laid_out, source, target, *values, buffers)
            if total.size and target is not None:
                add_unpacked(target, axis, total)

    def _laying_out(
        self, events: Events, sheet: Floats, tofs: NDArray[np.uint32]
    ) -> Callable[[NDArray[np.intp]], int]:
        """Return what describes some events in the `sheet`, and tells their principal axes."""
        box = tuple(map(np.float32, self.shape)), tuple(self._spacing)
        matrices = None if events.poses is None else self._in_voxels(events.poses)

        def lay_out(index: NDArray[np.intp]) -> int:
            columns = events.first, events.second, events.tof
            _kernels.find_ends(self.points, self._series, *columns, index, sheet, tofs)
            if matrices is not None and events.pose is not None:
                _kernels.move_ends(matrices, events.pose.take(index), sheet, (1, _kernels.ROW))
            return _kernels.lay_out(sheet, len(index), *box)

        return lay_out


def bin_table(tof: TimeOfFlight | None) -> NDArray[np.float32]:
    """A bin's probability is cut off at three deviations, and raised to keep its integral."""
    if tof is None:
        return np.zeros((0, 5), np.float32)
    half = tof.widths / 2 / tof.sigmas
    reach = np.minimum(_SIGMAS * np.sqrt(1 + half**2 / 3), half + _SIGMAS)

    def area_beyond(x: Floats) -> Floats:
        return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) - x * normal_below(-x)

    kept = 1 - (area_beyond(reach - half) - area_beyond(reach + half)) / half
    columns = tof.centres, reach * tof.sigmas, 1 / tof.sigmas, half, 1 / kept
    return np.stack(columns, 1).astype(np.float32)


def _as_series(bins: NDArray[np.float32]) -> NDArray[np.float32]:
    """Fit each bin's probability for the kernels. Without any bin, one holds all of a line."""
    if not len(bins):
        return np.array([[0, 1e9, 0, 0]], np.float32)
    centre, reach, per_mm, half, gain = bins.astype(float).T
    flat, nodes = (half - _FLAT).clip(0), chebpts2(TERMS)
    stretch = 2 / (reach * per_mm - flat)
    t = flat + (nodes[:, None] + 1) / stretch
    series = np.linalg.solve(np.vander(nodes), normal_below(half - t) - normal_below(-half - t))
    columns = centre, reach, stretch * per_mm, -1 - stretch * flat, *(gain * series)
    return np.stack(columns, 1).astype(np.float32)
