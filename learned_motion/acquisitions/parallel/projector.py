"""The compiled projector for parallel beams."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions._columns import (
    as_array,
    empty_columns,
    from_columns,
    over_rays,
    to_columns,
)
from learned_motion.acquisitions.compiled_projector import CompiledProjector
from learned_motion.acquisitions.fan.pencils import Pencils
from learned_motion.acquisitions.fan.projector import PencilProjector
from learned_motion.acquisitions.parallel import _kernels as kernels
from learned_motion.acquisitions.rays import Array, Rays, Views
from learned_motion.core.simd import WIDE_REGISTERS, lanes

# From this many images on, it is quicker to put images into the lanes than neighbouring rays.
_STACK = 12 if WIDE_REGISTERS else 1


class ParallelProjector(CompiledProjector[Rays]):
    """Line integrals in mm from `[z,] y, x` to `[z,] view, bin`.

    Many slices or batch entries share one pass over the rays, in the lanes of a vector. Where
    registers are narrow, a lone image shares it with itself turned by 180 degrees, which gives
    the other half of the bins.
    """

    def __init__(self, rays: Rays, pencils: Pencils, shape: tuple[int, ...]) -> None:
        super().__init__(rays, shape)
        self._pencils = pencils._replace(along_y=rays.along_y)
        self._one_by_one = PencilProjector(self._pencils, shape)

    def only_views(self, views: Views) -> "ParallelProjector":
        rays, pencils = self._rays.only_views(views), self._pencils.only_views(views)
        return ParallelProjector(rays, pencils, self.domain_shape)

    def _project(self, values: Tensor) -> Tensor:
        if values.shape[:-2].numel() < _STACK:
            return self._one_by_one._project(values)
        images = as_array(values, self.domain_shape).reshape(-1, *self.domain_shape[-2:])
        if len(images) == 1:
            low, high = _project(np.concatenate([images, images[:, ::-1, ::-1]]), self._half_rays())
            sinograms = np.hstack([low, high[:, : self.range_shape[-1] // 2][:, ::-1]])
        else:
            sinograms = _project(images, self._rays)
        return torch.from_numpy(sinograms).view(*values.shape[:-2], *self._rays.shape)

    def _back_project(self, values: Tensor) -> Tensor:
        if values.shape[:-2].numel() < _STACK:
            return self._one_by_one._back_project(values)
        sinograms = as_array(values, self.range_shape).reshape(-1, *self._rays.shape)
        if len(sinograms) == 1:
            halves, rays = np.concatenate([sinograms, sinograms[..., ::-1]]), self._half_rays()
            halves[1, :, self.range_shape[-1] // 2 :] = 0  # A middle bin is in the low half only.
            low, high = _back_project(halves[..., : rays.shape[1]], rays)
            images = low + high[::-1, ::-1]
        else:
            images = _back_project(sinograms, self._rays)
        return torch.from_numpy(images).view(*values.shape[:-2], *self.domain_shape[-2:])

    def _half_rays(self) -> Rays:
        rays, half = self._rays, slice((self.range_shape[-1] + 1) // 2)
        return rays._replace(positions=rays.positions[half], half_lengths=rays.half_lengths[half])


def _project(images: Array, rays: Rays) -> Array:
    sinograms = np.empty((len(images), *rays.shape), images.dtype)
    for group, width in _groups(len(images)):
        columns = to_columns(images[group], rays, width)
        sums = np.empty((*rays.shape, width), images.dtype)
        over_rays(partial(kernels.project, columns, sums, rays, lanes(width)), rays)
        sinograms[group] = sums.transpose(2, 0, 1)[: len(images[group])]
    return sinograms


def _back_project(sinograms: Array, rays: Rays) -> Array:
    images = np.empty((len(sinograms), rays.rows, rays.columns), sinograms.dtype)
    for group, width in _groups(len(images)):
        sums = np.zeros((*rays.shape, width), images.dtype)
        sums.transpose(2, 0, 1)[: len(images[group])] = sinograms[group]
        from_columns(over_rays(partial(_spread, sums, rays), rays), images[group])
    return images


def _spread(sums: Array, rays: Rays, start: int, stop: int) -> Array:
    width = sums.shape[-1]
    columns = empty_columns(rays, width, sums.dtype)
    kernels.back_project(columns, sums, rays, lanes(width), start, stop)
    return columns


def _groups(images: int) -> Iterator[tuple[slice, int]]:
    """Yield the images that share a pass, and the lanes they need. Each width compiles apart."""
    width = 2 if images <= 2 else 4 if images <= 8 else 16
    for first in range(0, images, width):
        yield slice(first, first + width), width
