"""The control points on which a smooth motion is held."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from torch import Tensor

from learned_motion.core.grid import Grid
from learned_motion.core.motion import voxel_sizes
from learned_motion.deform.fields import jacobian_determinant
from learned_motion.deform.smoothing import along_axes
from learned_motion.deform.spline import Ends, spline_matrix


@dataclass(frozen=True)
class ControlGrid:
    """Control `points` in an `image`. Their fields are `(..., component, *shape)`, in mm.

    `ends` says how a field goes on beyond the outer points.
    """

    image: Grid
    points: Grid
    ends: Ends = "line"

    @classmethod
    def over(cls, grid: Grid, shape: Sequence[int] | None = None) -> "ControlGrid":
        """Return points that fill a whole grid; by default its own voxels."""
        return cls(grid, grid if shape is None else grid.with_shape(tuple(shape)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.points.shape

    @property
    def spacing(self) -> tuple[float, ...]:
        return self.points.spacing

    def sizes(self, like: Tensor) -> Tensor:
        """Return the spacing, shaped to scale a field's components."""
        return voxel_sizes(self.points, like)

    def interpolate(self, values: Tensor, grid: Grid) -> Tensor:
        """Read values, by cubics, at the voxels of any grid that has the image's axes."""
        return along_axes(values, _splines(self, grid))

    def in_voxels(self, fields: Tensor, grid: Grid) -> Tensor:
        """Interpolate fields likewise, and convert them from mm to those voxels."""
        return self.interpolate(fields / voxel_sizes(grid, fields), grid)

    def jacobian(self, fields: Tensor) -> Tensor:
        """Return the Jacobian determinant of a batch of fields, at the control points."""
        return jacobian_determinant(fields / self.sizes(fields))


@lru_cache(maxsize=64)
def _splines(controls: ControlGrid, grid: Grid) -> list[Tensor | None]:
    to_voxels = np.linalg.solve(grid.affine, controls.points.affine)[:-1]
    steps = to_voxels.diagonal()
    starts = to_voxels[:, -1] + (1 - steps) / 2
    spans = np.stack([starts, starts + steps * controls.shape], 1).round(6).tolist()
    return [
        None
        if (count, start, stop) == (size, 0, size)
        else spline_matrix(count, size, start, stop, controls.ends)
        for count, size, (start, stop) in zip(controls.shape, grid.shape, spans, strict=True)
    ]
