"""Single slices in any orientation, which are registered in their plane."""

from dataclasses import replace

import numpy as np
import torch

from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.core.motion import Motion
from learned_motion.motion.registration import Registration


def are_slices(moving: Grid, fixed: Grid) -> bool:
    """Tell whether both are volumes of one slice, which must then be parallel."""
    if not all(grid.ndim == 3 and grid.shape.count(1) == 1 for grid in (moving, fixed)):
        return False
    if abs(_normal(moving) @ _normal(fixed)) < 1 - 1e-6:
        raise InputError("The two slices are not parallel. Give slices of one plane, or volumes.")
    return True


def in_plane(image: Image, fixed: Grid) -> Image:
    """Return a slice as a 2D image, in coordinates along the axes of the fixed one."""
    grid, across = image.grid, image.grid.shape.index(1)
    axes = np.delete(fixed.direction, fixed.shape.index(1), 1).T
    direction = axes @ np.delete(grid.direction, across, 1)
    shape, spacing = (tuple(np.delete(it, across).tolist()) for it in (grid.shape, grid.spacing))
    plane = Grid(shape, spacing, tuple(axes @ grid.origin), tuple(map(tuple, direction)))
    return Image(image.values.squeeze(across - 3), plane)


def in_space(found: Registration, moving: Grid, fixed: Grid) -> Registration:
    """Put what was found in the plane back onto the slices' grids."""

    def image(flat: Image) -> Image:
        return Image(flat.values.unsqueeze(fixed.shape.index(1) - 3), fixed)

    def motion(flat: Motion, grid: Grid, other: Grid) -> Motion:
        across, parts = grid.shape.index(1), list(flat.displacement.unbind(1))
        apart = np.subtract(other.origin, grid.origin) @ _normal(grid)
        parts.insert(across, torch.full_like(parts[0], apart))
        return Motion(grid, torch.stack(parts, 1).unsqueeze(across - 3), flat.action)

    return replace(
        found,
        warped=image(found.warped),
        average=found.average and image(found.average),
        motion=motion(found.motion, fixed, moving),
        inverse=found.inverse and motion(found.inverse, moving, fixed),
    )


def _normal(grid: Grid) -> np.ndarray:
    return np.array(grid.direction)[:, grid.shape.index(1)]
