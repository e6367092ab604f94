"""How much of an image falls on a grid, to tell a misplaced image from one that is cropped."""

import math

import numpy as np
import torch
from numpy.typing import NDArray

from learned_motion.core.grid import Grid
from learned_motion.core.image import Image

_SAMPLED_VOXELS = 200_000
# The activity is off by about as much as the attenuation that is left out.
LEAST_KEPT = 0.95
# For so far, the last planes of a mu-map are a fair guess at those that it lacks.
GUESSED_MM = 16.0


def _indices_in(target: Grid, source: Grid, points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Convert rows of voxel indices from `source` to `target`."""
    matrix = np.linalg.inv(target.affine) @ source.affine
    return points @ matrix[:-1, :-1].T + matrix[:-1, -1]


def _within(grid: Grid, indices: NDArray[np.float64]) -> NDArray[np.bool_]:
    return (indices >= -0.501) & (indices <= np.array(grid.shape) - 0.499)


def planes_covered(source: Grid, grid: Grid) -> float:
    """Return the share of `grid`'s planes whose middle lies within `source`."""
    points = np.tile((np.array(grid.shape) - 1) / 2, (math.prod(grid.shape[:-2]), 1))
    if grid.ndim == 3:
        points[:, 0] = np.arange(grid.shape[0])
    return float(_within(source, _indices_in(source, grid, points)).all(1).mean())


def share_kept(image: Image, grid: Grid, axial: int = 0) -> float:
    """Return how much of an image, between the grid's end planes, is also within its sides."""
    source = image.grid
    stride = max(1, round((source.size / _SAMPLED_VOXELS) ** (1 / source.ndim)))
    sampled = image.values[(slice(None, None, stride),) * source.ndim].abs()
    within = _within(grid, _indices_in(grid, source, torch.nonzero(sampled).numpy() * stride))
    weights = sampled[sampled > 0].numpy() * (within[:, axial] if grid.ndim == 3 else 1)
    return float(weights[within.all(1)].sum() / weights.sum()) if weights.any() else 1.0


def slab_around(image: Image, grid: Grid) -> Image:
    """Drop the planes of a long scan that lie far beyond the grid's ends."""
    source = image.grid
    if source.ndim != 3 or grid.ndim != 3 or source.matches(grid):
        return image
    corners = np.array(list(np.ndindex(2, 2, 2))) * (np.array(grid.shape) + 5.0) - 3
    planes = _indices_in(source, grid, corners)[:, 0]
    first, last = max(math.floor(planes.min()), 0), math.ceil(planes.max()) + 1
    values = image.values[..., first : max(last, 0), :, :]
    if not values.numel():
        return image
    return Image(values, source.planes(0, first, first + values.shape[-3]))
