"""The patient's axes: turning a gantry's into them, and ordering an image's voxels along them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image

# The ends of the patient's axes, in array order, from low coordinates to high.
AXIS_ENDS = (("inferior", "superior"), ("anterior", "posterior"), ("right", "left"))
# Where the left, back and head of a patient who lies head first and supine would point, in the
# patient who lies like this.
POSITIONS = {
    "HFS": "LPS",
    "HFP": "RAS",
    "HFDL": "ALS",
    "HFDR": "PRS",
    "FFS": "RPI",
    "FFP": "LAI",
    "FFDL": "PLI",
    "FFDR": "ARI",
}


def grid_from_affine(shape: tuple[int, ...], affine: NDArray[Any]) -> Grid:
    """Return the grid of a matrix from voxel indices to LPS mm, both in the order x, y[, z]."""
    steps = affine[:-1, :-1][::-1, ::-1]
    spacing = np.linalg.norm(steps, axis=0)
    direction = steps / np.where(spacing > 0, spacing, 1)
    return Grid(shape, tuple(spacing), tuple(affine[:-1, -1][::-1]), tuple(map(tuple, direction)))


def along_axes(image: Image, signs: tuple[int, ...]) -> Image:
    """Swap and flip axes so that each runs along its patient axis, in the sense of `signs`."""
    reordered = _reordered(image, np.diag(signs))
    if reordered is None:
        raise InputError("The image is oblique; resample it along the patient's axes first.")
    return reordered


def grid_along_axes(grid: Grid, signs: tuple[int, ...]) -> Grid:
    """Return the grid that `along_axes` gives."""
    return along_axes(Image(torch.empty(0, *grid.shape), grid), signs).grid


def reordered_like(image: Image, grid: Grid) -> Image:
    """Swap and flip axes to run as those of `grid`, where that is possible."""
    if image.grid.ndim != grid.ndim or image.grid.matches(grid):
        return image
    return _reordered(image, np.array(grid.direction)) or image


def _reordered(image: Image, axes: NDArray[Any]) -> Image | None:
    grid, direction = image.grid, np.array(image.grid.direction)
    cosines = axes.T @ direction
    order = np.abs(cosines).argmax(1)
    if not np.allclose(np.abs(cosines[:, order]), np.eye(grid.ndim), atol=1e-3):
        return None
    flipped = np.diag(cosines[:, order]) < 0
    shape, spacing = np.array(grid.shape)[order], np.array(grid.spacing)[order]
    origin = grid.origin + direction[:, order] @ (flipped * (shape - 1) * spacing)
    frames = int(image.is_series)
    values = image.values.permute(*range(frames), *(order + frames).tolist())
    if flipped.any():
        values = values.flip((np.flatnonzero(flipped) + frames).tolist())
    return Image(values, Grid(tuple(shape), tuple(spacing), tuple(origin), tuple(map(tuple, axes))))


def as_volume(image: Image) -> Image:
    """Return a 2D image as one axial slice at z = 0, and a 3D image as it is."""
    grid = image.grid
    if grid.ndim == 3:
        return image
    direction = np.eye(3)
    direction[1:, 1:] = grid.direction
    axes = tuple(map(tuple, direction))
    volume = Grid((1, *grid.shape), (1.0, *grid.spacing), (0.0, *grid.origin), axes)
    return Image(image.values.unsqueeze(-3), volume)


def as_plane(image: Image) -> Image:
    """Return a single axial slice as a 2D image, and any other image as it is."""
    grid = image.grid
    if grid.ndim == 2 or grid.shape[0] > 1 or abs(grid.direction[0][0]) < 1 - 1e-6:
        return image
    axes = tuple(row[1:] for row in grid.direction[1:])
    plane = Grid(grid.shape[1:], grid.spacing[1:], grid.origin[1:], axes)
    return Image(image.values.squeeze(-3), plane)


def spelt(point: Iterable[float], decimals: int = 2) -> str:
    """Write a point as a study file takes it."""
    return "[" + ", ".join(f"{round(value, decimals) + 0.0:g}" for value in point) + "]"


def rotate_vectors(matrix: NDArray[Any], field: Tensor) -> Tensor:
    """Apply a matrix to every vector of a `(component, [z,] y, x)` field."""
    if np.array_equal(matrix, np.eye(len(matrix))):
        return field
    return (field.new_tensor(matrix.copy()) @ field.flatten(1)).view(field.shape)


def axes_matrix(axes: str) -> NDArray[np.float64]:
    """Return the matrix on `(z, y, x)` for three letters that say where x, y and z point.

    >>> axes_matrix("LPI").diagonal().tolist()
    [-1.0, 1.0, 1.0]
    """
    places = ["SIPALR".find(letter) for letter in reversed(axes.upper())]
    if sorted(place // 2 for place in places) != [0, 1, 2]:
        raise InputError(
            f"'{axes}' names no axes. Give where x, y and z point as three letters, one each of "
            "L or R, P or A, and S or I."
        )
    matrix = np.zeros((3, 3))
    for column, place in enumerate(places):
        matrix[place // 2, column] = -1 if place % 2 else 1
    return matrix


def to_patient(gantry_axes: str, position: str) -> NDArray[np.float64]:
    """`gantry_axes` says where they point in a patient who lies head first and supine."""
    if position not in POSITIONS:
        raise InputError(f"'{position}' is no patient position. Use {', '.join(POSITIONS)}.")
    return axes_matrix(POSITIONS[position]) @ axes_matrix(gantry_axes)
