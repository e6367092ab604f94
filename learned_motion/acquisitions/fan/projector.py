"""The compiled projector for views whose lines meet in a point."""

from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions._columns import aligned_zeros, as_array
from learned_motion.acquisitions.compiled_projector import CompiledProjector
from learned_motion.acquisitions.fan import _kernels as kernels
from learned_motion.acquisitions.fan._vectors import LANES, WINDOW
from learned_motion.acquisitions.fan.pencils import Pencils
from learned_motion.acquisitions.fan.tables import Blocks, Combs, Runs, sheet_layout
from learned_motion.acquisitions.rays import Array
from learned_motion.core.kernels import in_chunks
from learned_motion.core.linear import Views

_STEPS_PER_THREAD = 1_500_000


class _Tables:
    """The tables of some rays for each precision, which all gates with those rays share."""

    def __init__(self) -> None:
        self.blocks: dict[Any, Blocks] = {}
        self.combs: dict[Any, Combs] = {}


_tables_in_use: WeakValueDictionary[object, _Tables] = WeakValueDictionary()


class PencilProjector(CompiledProjector[Pencils]):
    """Line integrals in mm from `[z,] y, x` to `[z,] view, bin`, one slice at a time."""

    def __init__(self, rays: Pencils, shape: tuple[int, ...]) -> None:
        super().__init__(rays, shape)
        key = tuple(each.tobytes() if isinstance(each, np.ndarray) else each for each in rays)
        self._tables = _tables_in_use.setdefault(key, _Tables())

    def only_views(self, views: Views) -> "PencilProjector":
        return PencilProjector(self._rays.only_views(views), self.domain_shape)

    def _project(self, values: Tensor) -> Tensor:
        images = as_array(values, self.domain_shape).reshape(-1, *self.domain_shape[-2:])
        if images.dtype not in self._tables.blocks:
            self._tables.blocks[images.dtype] = Runs(self._rays).blocks(images.dtype)
        first, slope, blocks, slots, paces = self._tables.blocks[images.dtype]
        sheets, sums = _Sheets(self._rays, images.dtype), np.empty_like(first)
        sinograms = np.empty((len(images), len(slots)), images.dtype)
        ramp = np.arange(max(images.shape[1:]) + 2, dtype=images.dtype)
        work = partial(kernels.project, sheets.memory, sums, first, slope, blocks, ramp)
        for image, sinogram in zip(images, sinograms, strict=True):
            sheets.fill(image)
            in_chunks(work, len(blocks), _STEPS_PER_THREAD // (LANES * max(image.shape)))
            np.multiply(sums.take(slots), paces, sinogram)
        return torch.from_numpy(sinograms.reshape(*values.shape[:-2], *self._rays.shape))

    def _back_project(self, values: Tensor) -> Tensor:
        shape = self.domain_shape[-2:]
        sinograms = as_array(values, self.range_shape).reshape(-1, *self._rays.shape)
        if sinograms.dtype not in self._tables.combs:
            self._tables.combs[sinograms.dtype] = Runs(self._rays).combs(sinograms.dtype)
        first, slope, rays, paces, combs, inverse = self._tables.combs[sinograms.dtype]
        images = np.empty((len(sinograms), *shape), sinograms.dtype)
        ramp = aligned_zeros((-(-max(shape) // LANES) * LANES,), images.dtype)
        ramp[:] = np.arange(1, len(ramp) + 1)

        def work(memory: Array, given: Array, start: int, stop: int) -> None:
            lows, indices = aligned_zeros((2, len(ramp)), np.int32)
            tables = first, slope, combs, inverse, ramp, lows, indices
            kernels.back_project(memory, given, *tables, start, stop)

        for image, sinogram in zip(images, sinograms, strict=True):
            sheets = _Sheets(self._rays, images.dtype)
            own = partial(work, sheets.memory, sinogram.take(rays) * paces)
            in_chunks(own, max(shape), _STEPS_PER_THREAD // len(rays))
            sheets.add_up(image)
        return torch.from_numpy(images.reshape(*values.shape[:-2], *shape))


class _Sheets:
    """An image and its transpose in one array, with zeros between their rows."""

    def __init__(self, rays: Pencils, dtype: np.dtype[Any]) -> None:
        layout = sheet_layout(rays.rows, rays.columns)
        start, stride, _, rows = layout[1]
        self.memory = aligned_zeros((start + rows * stride + WINDOW,), dtype)
        self._place = start, stride
        self._plain, self._turned = (
            self.memory[start : start + rows * stride].reshape(rows, stride)[:, :size]
            for start, stride, size, rows in layout
        )

    def fill(self, image: Array) -> None:
        rows, columns = image.shape
        self._plain[:] = image
        if min(rows, columns) < 4:
            self._turned[:] = image.T
        else:
            kernels.transpose(image.ravel(), self.memory, self._place, rows, columns, True)

    def add_up(self, image: Array) -> None:
        rows, columns = image.shape
        if min(rows, columns) < 4:
            image[:] = self._turned.T
        else:
            kernels.transpose(image.ravel(), self.memory, self._place, rows, columns, False)
        image += self._plain
