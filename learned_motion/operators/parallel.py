"""The compiled projector for parallel beams."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.geometry import ParallelGeometry
from learned_motion.core.grid import Grid
from learned_motion.operators import _parallel_kernels as kernels
from learned_motion.operators._columns import (
    as_array,
    empty_columns,
    from_columns,
    over_rays,
    to_columns,
)
from learned_motion.operators._simd import lanes
from learned_motion.operators.linear import LinearOperator
from learned_motion.operators.rays import Array, Views, trace_rays


class ParallelProjector(LinearOperator):
    """Line integrals in mm from `[z,] y, x` to `[z,] view, bin`, on the CPU.

    Slices and batch entries share one pass over the rays, so four cost little more than one.
    No matrix is stored.
    """

    def __init__(self, geometry: ParallelGeometry, grid: Grid, views: Views | None = None) -> None:
        self._rays = trace_rays(geometry, grid, views)
        self.domain_shape = grid.shape
        self.range_shape = (*grid.shape[:-2], *self._rays.shape)

    def forward(self, values: Tensor) -> Tensor:
        images = as_array(values, self.domain_shape).reshape(-1, *self.domain_shape[-2:])
        sinograms = np.empty((len(images), math.prod(self._rays.shape)), images.dtype)
        for group, width in _groups(len(images)):
            columns = to_columns(images[group], self._rays, width)
            sums = np.empty((sinograms.shape[1], width), images.dtype)
            over_rays(partial(kernels.project, columns, sums, self._rays, lanes(width)), self._rays)
            sinograms[group] = sums.T[: len(images[group])]
        return torch.from_numpy(sinograms).view(*values.shape[:-2], *self._rays.shape)

    def adjoint(self, values: Tensor) -> Tensor:
        sinograms = as_array(values, self.range_shape).reshape(-1, math.prod(self._rays.shape))
        images = np.empty((len(sinograms), *self.domain_shape[-2:]), sinograms.dtype)
        for group, width in _groups(len(images)):
            sums = np.zeros((sinograms.shape[1], width), images.dtype)
            sums.T[: len(images[group])] = sinograms[group]
            from_columns(over_rays(partial(self._spread, sums), self._rays), images[group])
        return torch.from_numpy(images).view(*values.shape[:-2], *self.domain_shape[-2:])

    def _spread(self, sums: Array, start: int, stop: int) -> Array:
        width = sums.shape[1]
        columns = empty_columns(self._rays, width, sums.dtype)
        kernels.back_project(columns, sums, self._rays, lanes(width), start, stop)
        return columns


def _groups(images: int) -> Iterator[tuple[slice, int]]:
    """Yield the images that share a pass, and the lanes they need. Each width compiles apart."""
    width = 1 if images == 1 else 4 if images <= 8 else 16
    for first in range(0, images, width):
        yield slice(first, first + width), width
