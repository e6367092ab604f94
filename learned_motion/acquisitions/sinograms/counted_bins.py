"""The bins of a gate that hold counts, and projection onto just those."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions.compiled_projector import LineProjector
from learned_motion.acquisitions.cylindrical.projector import CylindricalProjector
from learned_motion.acquisitions.rays import Array, Views
from learned_motion.core.devices import is_card
from learned_motion.core.grid import Grid
from learned_motion.core.kernels import in_threads
from learned_motion.core.sinogram import read_views
from learned_motion.core.study import Gate
from learned_motion.objectives.data_terms import Poisson
from learned_motion.operators.projector import Device, make_projector

# Whole sinograms are only ever held for a block of views with about this many bins.
_BINS_PER_BLOCK = 1 << 23
# Reading takes smaller blocks, so that two threads share a clinical subset.
_BINS_PER_READ = 1 << 22


class CountedBins:
    """A list of the bins with counts, ordered by view, then bin, then plane.

    Attributes:
        counts: each listed bin's counts, as bytes where they fit.
        background: each listed bin's expected background.
        total_background: the background of all bins, listed or not.
    """

    def __init__(self, gate: Gate, grid: Grid, views: Views, device: Device) -> None:
        self.device, self.views = device, views
        self._projector = make_projector(gate.geometry, grid, views, device)
        *planes, _, self._bins = self._projector.range_shape
        self._depth = math.prod(planes)
        read = partial(self._read, gate)
        per_ray, listed_planes, counts, background, totals = zip(
            *in_threads(read, list(self._view_blocks(_BINS_PER_READ))), strict=True
        )
        self.total_background = sum(totals)
        self._starts = np.concatenate([[0], *per_ray]).cumsum().astype(np.uint64)
        self._planes: Array = np.concatenate(listed_planes)
        self.counts = torch.from_numpy(np.concatenate(counts)).to(device)
        # Untouched zeros from numpy take no memory.
        given = gate.background is not None
        values = np.concatenate(background) if given else np.zeros(len(self), np.float32)
        self.background = torch.from_numpy(values).to(device)
        self._on_card, projector = None, self._projector
        # Not a subclass, whose own `forward` the kernels would pass by.
        if is_card(device) and type(projector).forward is LineProjector.forward:
            assert isinstance(projector, LineProjector)
            self._on_card = replace(projector.on_card(self.counts.device), index=self._index)

    def __len__(self) -> int:
        return len(self._planes)

    def blocks(self) -> Iterator[tuple[Views, Tensor]]:
        """Yield blocks of views, and the flat index of their listed bins in their sinogram."""
        for block in self._view_blocks(_BINS_PER_BLOCK):
            yield self.views[block], self._flat_index(block)

    def expect(self, image: Tensor, counts: Tensor, factors: Tensor) -> Tensor:
        """Return `factors * projection + background`, valid wherever `counts` is not zero."""
        return self._project(image, counts, factors, ratio=False)[0]

    def backproject_ratio(
        self, image: Tensor, counts: Tensor, factors: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return what `expect` does, and the back projection of `factors * counts / expected`."""
        expected, back = self._project(image, counts, factors, ratio=True)
        assert back is not None
        return expected, back

    def _project(
        self, image: Tensor, counts: Tensor, factors: Tensor, ratio: bool
    ) -> tuple[Tensor, Tensor | None]:
        if (lines := self._on_card) is not None:
            expected = lines.project(image.float()).mul_(factors).add_(self.background)
            if not ratio:
                return expected, None
            return expected, lines.spread(Poisson.ratio(expected, factors * counts)).view_as(image)
        if type(self._projector) is CylindricalProjector and image.is_cpu:
            expected = torch.empty_like(factors)
            values = [each.numpy() for each in (counts, factors, self.background, expected)]
            listed = (self._starts, self._planes, *values)
            return expected, self._projector.expect_counts(image, listed, ratio)
        sinogram = self._projector.forward(image).contiguous()
        expected = factors * sinogram.view(-1)[self._index] + self.background
        if not ratio:
            return expected, None
        ratios = Poisson.ratio(expected, factors * counts)
        sinogram = torch.zeros_like(sinogram)
        sinogram.view(-1)[self._index] = ratios
        return expected, self._projector.adjoint(sinogram)

    @cached_property
    def _index(self) -> Tensor:
        return self._flat_index(slice(0, len(self.views)))

    def _read(self, gate: Gate, block: slice) -> tuple[Array, Array, Array, Array, float]:
        """Return each ray's number of listed bins, their planes, counts and background, and all."""
        data = read_views(gate.sinogram, self.views[block]).reshape(self._depth, -1)
        rays = data.shape[1]
        ray, plane = np.divmod(np.flatnonzero((data != 0).T).astype(np.uint32), self._depth)
        index = (plane * rays + ray).astype(np.intp)
        expected, total = np.zeros(0, np.float32), 0.0
        if gate.background is not None:
            expected = read_views(gate.background, self.views[block])
            total = float(expected.reshape(self._depth, -1).sum(1, np.float32).sum(dtype=float))
            expected = expected.take(index).astype(np.float32, copy=False)
        planes = plane.astype(np.uint16 if self._depth < 1 << 16 else np.uint32)
        return np.bincount(ray, minlength=rays), planes, compact(data.take(index)), expected, total

    def _view_blocks(self, bins: int) -> Iterator[slice]:
        views = len(self.views)
        blocks = min(math.ceil(views * self._depth * self._bins / bins), views)
        for block in range(blocks):
            yield slice(views * block // blocks, views * (block + 1) // blocks)

    def _flat_index(self, block: slice) -> Tensor:
        starts = self._starts[block.start * self._bins : block.stop * self._bins + 1].astype(int)
        rays = len(starts) - 1
        if self._on_card is not None:
            whole, all_rays = self._index[starts[0] : starts[-1]], len(self._starts) - 1
            return whole // all_rays * rays + whole % all_rays - block.start * self._bins
        index = np.repeat(np.arange(rays), np.diff(starts))
        index += self._planes[starts[0] : starts[-1]] * np.int64(rays)
        return torch.from_numpy(index).to(self.device)


def compact(counts: Array) -> Array:
    """Return counts as bytes if that loses nothing, and else as float32."""
    if counts.size == 0 or 0 <= counts.min() <= counts.max() < 256:
        small = counts.astype(np.uint8)
        if np.array_equal(small, counts):
            return small
    return counts.astype(np.float32)
