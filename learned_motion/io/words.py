"""Grids and values in words, as rows of a label and a fact."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from learned_motion.core.grid import Grid
from learned_motion.io.orientation import AXIS_ENDS, spelt

Rows = Iterator[tuple[str, str]]


def voxels_of(grid: Grid) -> str:
    shape, spacing = (" x ".join(f"{n:.6g}" for n in it) for it in (grid.shape, grid.spacing))
    return f"{shape} of {spacing} mm ({_axes(grid)})"


def describe_grid(grid: Grid) -> Rows:
    yield "Voxels", voxels_of(grid)
    direction = np.array(grid.direction)
    nearest = np.abs(direction).argmax(0)
    words = [
        AXIS_ENDS[row - grid.ndim][int(direction[row, axis] > 0)]
        for axis, row in enumerate(nearest)
    ]
    oblique = " (oblique)" if np.abs(direction).max(0).min() < 1 - 1e-6 else ""
    yield "Axes run towards", ", ".join(words) + oblique
    yield "First voxel", f"{spelt(grid.origin)} ({_axes(grid)} in LPS mm)"
    yield "Middle", spelt(grid.centre)


def value_range(values: Tensor) -> str:
    return f"{float(values.min()):.5g} to {float(values.max()):.5g}"


def _axes(grid: Grid) -> str:
    return ", ".join("zyx"[-grid.ndim :])
