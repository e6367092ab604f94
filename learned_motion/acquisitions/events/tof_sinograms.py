"""Cylindrical sinograms with time of flight, projected bin by bin as if each were an event."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.acquisitions.card import CardLines, uploaded
from learned_motion.acquisitions.compiled_projector import LineProjector
from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry
from learned_motion.acquisitions.events._kernels import BACK, PROJECT
from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.packing import Floats
from learned_motion.acquisitions.events.projector import for_each
from learned_motion.acquisitions.events.timing import TimeOfFlight
from learned_motion.acquisitions.events.tracing import Lines, Tracer, bin_table
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.linear import LinearOperator, Views

_BINS_AT_ONCE = 1 << 23


@dataclass(frozen=True, kw_only=True)
class TofGeometry(CylindricalGeometry):
    """Sinograms shaped `tof_bins * planes, view, bin`: all planes of one timing bin, then the next.

    As in STIR, the timing bins are centred on a line's middle and rise towards its start, which is
    at negative y in view 0. `tof_bin_size` and `tof_fwhm` are in mm along the line. A bin joins
    `tof_mashing` of the scanner's own. With `tof_sign=-1` the timing bins rise the other way.
    """

    tof_bins: int
    tof_bin_size: float
    tof_fwhm: float
    tof_mashing: int = 1
    tof_sign: int = field(default=1, repr=False)  # Saved states tell studies apart by the repr.

    def __post_init__(self) -> None:
        if not 0 < self.tof_bins <= 4096:
            raise InputError(f"Sinograms have 1 to 4096 time-of-flight bins, not {self.tof_bins}.")
        self.timing()

    def timing(self) -> TimeOfFlight:
        edges = (np.arange(self.tof_bins + 1) - self.tof_bins / 2) * self.tof_bin_size
        return TimeOfFlight.from_edges(edges, self.tof_fwhm)

    def without_tof(self) -> CylindricalGeometry:
        return CylindricalGeometry(*(getattr(self, f.name) for f in fields(CylindricalGeometry)))

    def sinogram_shape(self, grid: Grid | None = None) -> tuple[int, ...]:
        return (self.tof_bins * self.planes, self.views, self.bins)

    def projector(self, grid: Grid, **options: Any) -> LinearOperator:
        return TofProjector(self, grid, np.arange(self.views))

    def attenuation_projector(self, grid: Grid, **options: Any) -> LinearOperator:
        return _Repeated(self.without_tof().projector(grid, **options), self.tof_bins)


class TofProjector(LineProjector):
    """Line integrals in mm, weighted by each timing bin's probability."""

    def __init__(self, geometry: TofGeometry, grid: Grid, views: Views) -> None:
        super().__init__(grid.shape, (geometry.sinogram_shape()[0], len(views), geometry.bins))
        self._geometry, self._grid, self._views = geometry, grid, views
        self._in_scanner = Grid(grid.shape, grid.spacing, tuple(geometry.first_voxel(grid)))

    def only_views(self, views: Views) -> LinearOperator:
        return TofProjector(self._geometry, self._grid, self._views[views])

    def _card_lines(self, device: torch.device) -> CardLines:
        geometry, grid = self._geometry, self._in_scanner
        heights, flat = _line_ends(geometry, self._views)
        z = Tracer(np.pad(heights[..., None], ((0, 0), (0, 0), (0, 2))), grid).points[..., 0]
        ends = Tracer(np.pad(flat, ((0, 0), (0, 0), (1, 0))), grid).points[..., 1:3]
        lengths = np.linalg.norm(flat[1] - flat[0], axis=1)
        rays = np.column_stack([*ends, lengths, np.zeros_like(lengths)])
        tables = rays, *np.tile(z, geometry.tof_bins), self._bins(geometry.planes)
        points, first, second, tofs = (uploaded(each, device) for each in tables)
        bins = uploaded(bin_table(geometry.timing()), device)
        return CardLines(grid.shape, grid.spacing, points, first, second, tofs, bins)

    def _bins(self, lines: int) -> NDArray[np.uint16]:
        geometry = self._geometry
        return np.arange(geometry.tof_bins, dtype=np.uint16)[:: geometry.tof_sign].repeat(lines)

    def _project(self, values: Tensor) -> Tensor:
        def project(image: Floats) -> Floats:
            sinogram = np.empty(self.range_shape, image.dtype)
            for part, tracer, events in self._blocks():
                integrals, _ = tracer.trace(PROJECT, Lines(events), image)
                sinogram[:, part] = integrals.reshape(sinogram[:, part].shape)
            return sinogram

        return for_each(project, values, self.domain_shape, self.range_shape)

    def _back_project(self, values: Tensor) -> Tensor:
        def spread(sinogram: Floats) -> Floats:
            image = np.zeros(self.domain_shape, sinogram.dtype)
            for part, tracer, events in self._blocks():
                factors = sinogram[:, part].ravel()
                # In an EM update, only the few bins with counts have anything to spread.
                index = np.flatnonzero(factors).astype(np.uint32)
                image += tracer.trace(BACK, Lines(events, index, factors))[1]
            return image

        return for_each(spread, values, self.range_shape, self.domain_shape)

    def _blocks(self) -> Iterator[tuple[slice, Tracer, Events]]:
        geometry = self._geometry
        step = max(1, _BINS_AT_ONCE // (self.range_shape[0] * geometry.bins))
        for start in range(0, len(self._views), step):
            part = slice(start, start + step)
            heights, flat = _line_ends(geometry, self._views[part])
            ends = np.empty((*heights.shape, flat.shape[1], 3), np.float32)
            ends[..., 0], ends[..., 1:] = heights[..., None], flat[:, None]
            lines = ends[0].size // 3
            firsts = np.tile(np.arange(lines, dtype=np.uint32), geometry.tof_bins)
            events = Events(firsts, firsts + lines, self._bins(lines))
            yield part, Tracer(ends.reshape(-1, 3), self._in_scanner, geometry.timing()), events


def _line_ends(geometry: CylindricalGeometry, views: Views) -> tuple[Floats, Floats]:
    """Return `(end, plane)` of z, and `(end, view and bin, (y, x))`, in the scanner's mm.

    A line's start comes second, since an event's bins rise towards its second end.
    """
    angle, position = geometry.view_angles()[views, None], geometry.bin_positions()
    side = np.array([1, -1]).reshape(2, 1, 1)
    reach = side * np.sqrt(np.maximum(geometry.scanner.radius**2 - position**2, 0))
    segments = geometry.segments
    middle = np.concatenate([geometry.plane_positions(segment) for segment in segments])
    rise = np.concatenate([[each.mean_ring_difference] * each.planes for each in segments])
    z = middle + side[:, 0] * rise * geometry.scanner.ring_distance / 2
    y = position * np.sin(angle) + reach * np.cos(angle)
    x = position * np.cos(angle) - reach * np.sin(angle)
    return z.astype(np.float32), np.stack([y, x], -1, dtype=np.float32).reshape(2, -1, 2)


class _Repeated(LinearOperator, in_torch=True):
    """The same sinogram for each timing bin."""

    def __init__(self, projector: LinearOperator, times: int) -> None:
        planes, *rest = projector.range_shape
        super().__init__(projector.domain_shape, (times * planes, *rest))
        self.projector, self._times = projector, times

    def only_views(self, views: Views) -> LinearOperator:
        return _Repeated(self.projector.only_views(views), self._times)

    def forward(self, values: Tensor) -> Tensor:
        return self.projector.forward(values).tile(self._times, 1, 1)

    def adjoint(self, values: Tensor) -> Tensor:
        return self.projector.adjoint(values.unflatten(-3, (self._times, -1)).sum(-4))
