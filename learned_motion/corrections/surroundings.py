"""The body beyond the ends of the image, which scatters into it and moves into it."""

import math

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.deform.resampling import resample

# Little scatter comes from further away.
_BEYOND_MM = 150.0


def axial_axis(grid: Grid) -> int:
    """Return the grid's axis that runs most nearly along the scanner."""
    return int(np.abs(grid.direction[0]).argmax())


def lengthened(grid: Grid) -> Grid:
    """Return the grid with further planes at both ends."""
    axis = axial_axis(grid)
    extra = math.ceil(_BEYOND_MM / grid.spacing[axis])
    return grid.planes(axis, -extra, grid.shape[axis] + extra)


def continued(image: Tensor, axis: int, planes: int) -> Tensor:
    """Add planes at both ends, like those just inside. The very last see too few counts."""
    image = image.movedim(axis, 0)
    inner = image[1:-1] if len(image) > 4 else image
    low, high = (it.mean(0).expand(planes, -1, -1) for it in (inner[:2], inner[-2:]))
    return torch.cat([low, image, high]).movedim(0, axis)


def covered(source: Grid, grid: Grid) -> Tensor:
    """Return one in the voxels of `grid` that lie within `source`, and zero in the others."""
    box = source.with_shape((1, 1, 1))
    return resample(torch.ones(box.shape), box, grid, antialias=False)


def plane_numbers(grid: Grid) -> Tensor:
    """Number the planes along the scanner, in a shape that broadcasts over an image."""
    axis = axial_axis(grid)
    return torch.arange(grid.shape[axis]).view([-1 if n == axis else 1 for n in range(3)])


def planes_of(source: Grid, grid: Grid) -> tuple[int, int]:
    """Return the first and the last plane of `grid` that `source` covers."""
    areas = covered(source, grid).movedim(axial_axis(grid), 0).flatten(1).sum(1)
    first, last = (areas >= 0.9 * areas.max()).nonzero()[[0, -1], 0].tolist()
    return first, last


def map_on(mu_map: Image, grid: Grid) -> Tensor:
    """Resample a mu-map, and go on with its last planes where the grid is longer."""
    if grid.ndim == 2:
        return resample(mu_map.values.float(), mu_map.grid, grid)
    axis = axial_axis(grid)
    planes = torch.arange(grid.shape[axis]).clamp(*planes_of(mu_map.grid, grid))
    return resample(mu_map.values.float(), mu_map.grid, grid).index_select(axis, planes)
