"""The lines of a fan-beam scan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.acquisitions.fan.pencils import Pencils, centred_pencils
from learned_motion.acquisitions.fan.projector import PencilProjector
from learned_motion.acquisitions.fan.redundancy import ray_shares
from learned_motion.acquisitions.slices import (
    checked_angles,
    filter_and_smear,
    grid_across,
    refuse_other_projector,
)
from learned_motion.core.errors import InputError
from learned_motion.core.geometry import SinogramGeometry, Window
from learned_motion.core.grid import Grid
from learned_motion.core.linear import LinearOperator


@dataclass(frozen=True)
class FanGeometry(SinogramGeometry):
    """Fan beams on a flat detector, slice by slice. Sinograms are `[z,] view, bin`.

    Lengths are in mm. At angle `a` (radians) the source is at `source_distance (sin a, -cos a)`
    in x and y, and the detector's centre at `detector_distance (-sin a, cos a)`. Bin `i` lies
    `(i - (bins - 1) / 2) bin_size + detector_offset` from there along `(cos a, sin a)`. The image
    is centred on the axis, whatever the grid's origin.

    >>> fan = FanGeometry((0.0, 1.0), 100, 0.4, source_distance=300, detector_distance=100)
    >>> fan.default_grid().shape, round(fan.default_grid().spacing[0], 6)
    ((100, 100), 0.3)
    """

    angles: tuple[float, ...]
    bins: int
    bin_size: float
    source_distance: float
    detector_distance: float
    detector_offset: float = 0.0

    def __post_init__(self) -> None:
        angles = checked_angles("fan", self.angles, self.bins, self.bin_size)
        object.__setattr__(self, "angles", angles)
        if not (0 < self.source_distance < math.inf and 0 <= self.detector_distance < math.inf):
            raise InputError(
                f"source_distance ({self.source_distance}) must be positive, and detector_distance "
                f"({self.detector_distance}) not negative. Both are in mm from the axis."
            )
        if not math.isfinite(self.detector_offset):
            raise InputError(f"detector_offset must be a length in mm, not {self.detector_offset}.")

    @property
    def views(self) -> int:
        return len(self.angles)

    @property
    def magnification(self) -> float:
        """How much larger something on the axis appears on the detector."""
        return 1 + self.detector_distance / self.source_distance

    def view_angles(self) -> NDArray[np.float64]:
        return np.array(self.angles)

    def bin_positions(self) -> NDArray[np.float64]:
        """Return each bin's signed distance from the central ray, in mm on the detector."""
        return (np.arange(self.bins) - (self.bins - 1) / 2) * self.bin_size + self.detector_offset

    def projector(self, grid: Grid, **options: Any) -> LinearOperator:
        return PencilProjector(self._pencils(grid), grid.shape)

    def default_grid(
        self,
        shape: Sequence[int] | None = None,
        spacing: Sequence[float] | None = None,
        slices: int | None = None,
    ) -> Grid:
        """Return a grid that by default spans the fan, with voxels as its bins on the axis."""
        voxel = self.bin_size / self.magnification
        reach = (self.bins * voxel / 2) + abs(self.detector_offset) / self.magnification
        radius = self.source_distance * math.sin(math.atan2(reach, self.source_distance))
        return grid_across(2 * radius, voxel, shape, spacing, slices)

    def filtered_back_projection(self, sinogram: Tensor, grid: Grid, window: Window) -> Tensor:
        """Invert line integrals from a whole turn, a short scan or a detector set to one side."""
        refuse_other_projector(self, FanGeometry)
        tilts = np.arctan(self.bin_positions() / (self.source_distance + self.detector_distance))
        weights = ray_shares(self.view_angles(), tilts) * np.cos(tilts)
        weights *= self.magnification / self.bin_size
        return filter_and_smear(sinogram, weights, self._pencils(grid), window)

    def _pencils(self, grid: Grid) -> Pencils:
        # Interpolation reaches half a voxel beyond the image.
        corner = math.hypot(*np.add(grid.extent, grid.spacing)[-2:]) / 2
        if corner >= self.source_distance:
            raise InputError(
                f"The image's corners are {corner:.4g} mm from the axis, so the source would pass "
                f"through them at source_distance = {self.source_distance:g} mm. Check that all "
                "lengths are in mm, or make the image smaller."
            )
        first, size = np.array([self.bin_positions()[0], self.bin_size]) / self.magnification
        angles = self.view_angles()
        return centred_pencils(angles, first, size, self.bins, self.source_distance, grid)
