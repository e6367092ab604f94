"""The lines of a parallel-beam scan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.acquisitions.fan.pencils import Pencils, centred_pencils
from learned_motion.acquisitions.parallel.projector import ParallelProjector
from learned_motion.acquisitions.rays import trace_rays
from learned_motion.acquisitions.slices import (
    checked_angles,
    filter_and_smear,
    grid_across,
    refuse_other_projector,
)
from learned_motion.core.geometry import SinogramGeometry, Window
from learned_motion.core.grid import Grid
from learned_motion.core.linear import LinearOperator


@dataclass(frozen=True)
class ParallelGeometry(SinogramGeometry):
    """Parallel beams, slice by slice. Sinograms are `[z,] view, bin`.

    The bin at `s` mm and angle `a` (radians) integrates along `x cos a + y sin a = s`. The
    image and the detector are both centred on the axis, whatever the grid's origin.

    Attributes:
        angles: each view's, in radians and in any order.
        bins, bin_size: the number of bins in a view, and the width of one in mm.

    >>> ParallelGeometry(angles=(0.0, 1.5), bins=3, bin_size=2.0).bin_positions().tolist()
    [-2.0, 0.0, 2.0]
    """

    angles: tuple[float, ...]
    bins: int
    bin_size: float

    def __post_init__(self) -> None:
        angles = checked_angles("parallel", self.angles, self.bins, self.bin_size)
        object.__setattr__(self, "angles", angles)

    @property
    def views(self) -> int:
        return len(self.angles)

    def view_angles(self) -> NDArray[np.float64]:
        return np.array(self.angles)

    def bin_positions(self) -> NDArray[np.float64]:
        """Return each bin's signed distance from the axis in mm."""
        return (np.arange(self.bins) - (self.bins - 1) / 2) * self.bin_size

    def projector(self, grid: Grid, **options: Any) -> LinearOperator:
        axis = (np.array(grid.shape[-2:]) - 1) / 2
        rays = trace_rays(self, grid, axis, np.full(self.bins, sum(grid.extent)))
        return ParallelProjector(rays, self._pencils(grid), grid.shape)

    def default_grid(
        self,
        shape: Sequence[int] | None = None,
        spacing: Sequence[float] | None = None,
        slices: int | None = None,
    ) -> Grid:
        """Return a grid that is by default as wide as the detector, with voxels as its bins."""
        return grid_across(self.bins * self.bin_size, self.bin_size, shape, spacing, slices)

    def filtered_back_projection(self, sinogram: Tensor, grid: Grid, window: Window) -> Tensor:
        refuse_other_projector(self, ParallelGeometry)
        weights = _angular_shares(self.view_angles())[:, None] / self.bin_size
        return filter_and_smear(sinogram, weights, self._pencils(grid), window)

    def _pencils(self, grid: Grid) -> Pencils:
        first = self.bin_positions()[0]
        return centred_pencils(self.view_angles(), first, self.bin_size, self.bins, math.inf, grid)


def _angular_shares(angles: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the angle that each view stands for. A missing wedge is shared among all."""
    order = np.argsort(angles % math.pi)
    turn = angles[order] % math.pi
    gaps = np.diff(turn, append=turn[0] + math.pi)
    if len(gaps) > 2 and gaps.max() > math.pi / 2:
        gaps[gaps.argmax()] = np.median(gaps) + 1e-9
    shares = np.empty_like(gaps)
    shares[order] = gaps + np.roll(gaps, 1)
    return shares * math.pi / shares.sum()
