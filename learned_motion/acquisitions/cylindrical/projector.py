"""The compiled projector for cylindrical PET scanners."""

import copy
import math
from collections.abc import Callable
from functools import cache, partial
from itertools import combinations_with_replacement

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from learned_motion.acquisitions._columns import (
    aligned_zeros,
    as_array,
    empty_columns,
    from_columns,
    over_rays,
    to_columns,
)
from learned_motion.acquisitions.compiled_projector import CompiledProjector
from learned_motion.acquisitions.cylindrical import _kernels as kernels
from learned_motion.acquisitions.cylindrical._bundles import (
    LANES,
    STRETCH,
    TILE,
    WIDTHS,
    Bundles,
    Scratch,
)
from learned_motion.acquisitions.cylindrical.axial import AxialLayout
from learned_motion.acquisitions.rays import Array, Rays, Views

# A bundle's tables and its last sums take about as long as so many more lanes would.
_LANES_OF_UPKEEP = 10


class CylindricalProjector(CompiledProjector[Rays]):
    """Line integrals in mm from `z, y, x` to `plane, view, bin`."""

    def __init__(self, rays: Rays, shape: tuple[int, ...], axial: AxialLayout) -> None:
        super().__init__(rays, shape, axial)
        self._axial, self._bundles = axial, _bundle(axial)

    def only_views(self, views: Views) -> "CylindricalProjector":
        part = copy.copy(self)
        part._rays, part._on_cards = self._rays.only_views(views), {}
        part.range_shape = (self.range_shape[0], *part._rays.shape)
        return part

    def _project(self, values: Tensor) -> Tensor:
        images = as_array(values, self.domain_shape)
        sinograms = np.empty((len(images), *self.range_shape), images.dtype)
        for image, sinogram in zip(images, sinograms, strict=True):
            by_ray = sinogram.reshape(len(sinogram), -1)
            rays = self._rays.cropped_to(image)
            self._gather(partial(kernels.project, self._columns(image), by_ray, rays), image.dtype)
        return torch.from_numpy(sinograms).view(*values.shape[:-3], *self.range_shape)

    def _back_project(self, values: Tensor) -> Tensor:
        sinograms = as_array(values, self.range_shape)
        by_ray = sinograms.reshape(-1, self.range_shape[0], math.prod(self._rays.shape))
        images = [self._scatter(kernels.back_project, (each,), each.dtype) for each in by_ray]
        return (images[0] if len(images) == 1 else torch.stack(images)).view(
            *values.shape[:-3], *self.domain_shape
        )

    def expect_counts(self, image: Tensor, listed: tuple[Array, ...], ratio: bool) -> Tensor | None:
        """Run the kernel of that name; with `ratio`, return its back projection."""
        columns = self._columns(as_array(image.float(), self.domain_shape)[0])
        if not ratio:
            kernel = partial(kernels.expect_counts, columns, columns[:0], listed, self._rays)
            self._gather(kernel, np.float32)
            return None
        return self._scatter(partial(kernels.expect_counts, columns), (listed,), np.float32)

    def _columns(self, image: Array) -> Array:
        planes = self._axial.rebin(torch.from_numpy(image)).numpy()
        return to_columns(planes, self._rays, self._bundles.depth)

    def _scratch(self, dtype: DTypeLike) -> Scratch:
        bundles = len(self._bundles.heights)
        taps = aligned_zeros((bundles + 1, STRETCH), dtype)
        taps[-1] = np.arange(STRETCH)
        sheet = (STRETCH * (self._bundles.depth + self._bundles.margin) + WIDTHS[-1],)
        return Scratch(
            aligned_zeros(sheet, dtype),
            aligned_zeros(sheet, dtype),
            aligned_zeros((TILE, -(-self._bundles.starts[-1] // LANES) * LANES), dtype),
            np.ones(bundles, bool),
            np.zeros((3, bundles)),
            aligned_zeros((bundles, STRETCH), np.int32),
            taps,
        )

    def _gather(self, kernel: Callable[..., None], dtype: DTypeLike) -> None:
        def work(start: int, stop: int) -> None:
            kernel(self._bundles, self._scratch(dtype), start, stop)

        over_rays(work, self._rays, self._bundles.starts[-1] // LANES)

    def _scatter(
        self, kernel: Callable[..., None], inputs: tuple[object, ...], dtype: DTypeLike
    ) -> Tensor:
        """Run a kernel that adds to an image, with one image for each thread."""

        def work(start: int, stop: int) -> Array:
            columns = empty_columns(self._rays, self._bundles.depth, dtype)
            kernel(columns, *inputs, self._rays, self._bundles, self._scratch(dtype), start, stop)
            return columns

        planes = np.empty((self._axial.planes, *self.domain_shape[1:]), dtype)
        from_columns(over_rays(work, self._rays, self._bundles.starts[-1] // LANES), planes)
        return self._axial.rebin_adjoint(torch.from_numpy(planes))


@cache
def _covering(planes: int) -> tuple[int, ...]:
    """Return the rising widths of the cheapest bundles that hold so many planes."""
    if planes >= 3 * WIDTHS[-1]:
        return WIDTHS[-1:]
    choices = (it for count in range(1, 5) for it in combinations_with_replacement(WIDTHS, count))
    enough = (it for it in choices if sum(it) - len(it) >= planes)
    return min(enough, key=lambda it: sum(it) + _LANES_OF_UPKEEP * len(it))


def _bundle(axial: AxialLayout) -> Bundles:
    pieces: list[tuple[float, float, int, int]] = []
    owners, lanes = [], []
    for segment, rise in zip(axial.heights, axial.rises, strict=True):
        planes, first = np.rint(segment - segment[0]).astype(int), 0
        while (left := planes[-1] + 1 - first) > 0:
            width = _covering(left)[-1]
            own = planes[(first <= planes) & (planes < first + width - 1)] - first
            owners += [len(pieces)] * len(own)
            lanes += own.tolist()
            pieces.append((segment[0] + first, float(rise), min(left + 1, width), width))
            first += width - 1
    # Bundles at similar heights read the same part of the sheet while it is in the cache.
    order = np.argsort([piece[0] for piece in pieces], kind="stable")
    heights, rises, used, widths = (np.array(each)[order] for each in zip(*pieces, strict=True))
    owner = np.argsort(order)[owners]
    starts = np.cumsum([LANES // 2, *widths])
    depth = math.ceil(axial.planes / LANES) * LANES
    beyond = np.maximum(-heights, heights + used - depth) + np.abs(rises) / 2 + 1
    # An odd number of cache lines for each step spreads the sheet over all of the cache's sets.
    margin = LANES // 2 * (math.ceil(np.clip(beyond.max(), 0, widths.max()) / (LANES // 2)) | 1)
    slots = (starts[owner] + lanes).astype(np.uint32)
    return Bundles(
        heights, rises, starts, slots, owner.astype(np.uint32), axial.spacing, depth, margin
    )
