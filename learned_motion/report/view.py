"""The part of a grid that the page shows, turned the way radiologists look at it."""

import math
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from learned_motion.core.grid import Grid

_EMPTY_BELOW = 0.08  # of a bright column of voxels
_SPOT_ABOVE = 0.25  # of the brightest voxel
_MARGIN = 0.06  # of an axis


@dataclass(frozen=True)
class View:
    """A box of voxels whose axes are the grid's nearest to the patient's `[z,] y, x`.

    Attributes:
        order: the grid axis that runs along each patient axis.
        flipped: whether it runs against it.
        box: the shown voxels along each patient axis, counted after flipping.
    """

    grid: Grid
    order: tuple[int, ...]
    flipped: tuple[bool, ...]
    box: tuple[slice, ...]

    @classmethod
    def whole(cls, grid: Grid) -> "View":
        direction = np.array(grid.direction)
        axes = range(grid.ndim)
        order = max(permutations(axes), key=lambda it: np.abs(direction[axes, it]).sum())
        flipped = tuple((direction[axes, order] < 0).tolist())
        box = tuple(slice(0, grid.shape[axis]) for axis in order)
        return cls(grid, order, flipped, box)

    @classmethod
    def around(cls, grid: Grid, brightness: Tensor) -> "View":
        """Leave out the empty air around a volume. A 2D image is small enough to show whole."""
        view = cls.whole(grid)
        if grid.ndim == 2:
            return view
        # Noise in the air averages out along z, but so would a small source that lies apart.
        turned = view.image(brightness)
        columns = turned.mean(0, keepdim=True)
        filled = columns > _EMPTY_BELOW * percentile(columns, 95)
        filled |= turned.amax(0, keepdim=True) > _SPOT_ABOVE * turned.max()
        if not filled.any():
            return view
        box = [view.box[0]]  # Every transaxial slice stays.
        for axis in (1, 2):
            used = filled.movedim(axis, 0).flatten(1).any(1).nonzero()
            size = filled.shape[axis]
            margin = math.ceil(_MARGIN * size)
            box.append(slice(max(int(used[0]) - margin, 0), min(int(used[-1]) + 1 + margin, size)))
        return cls(grid, view.order, view.flipped, tuple(box))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.box)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(self.grid.spacing[axis] for axis in self.order)

    @property
    def is_oblique(self) -> bool:
        return bool(np.abs(self.grid.direction).max(1).min() < math.cos(math.radians(1)))

    def image(self, values: Tensor) -> Tensor:
        """Turn and crop `(..., [z,] y, x)` values."""
        lead = values.ndim - self.grid.ndim
        turned = values.permute(*range(lead), *(lead + axis for axis in self.order))
        flips = [lead + axis for axis, flipped in enumerate(self.flipped) if flipped]
        spans = (
            range(size)[part] for size, part in zip(turned.shape[lead:], self.box, strict=True)
        )
        for axis, span in enumerate(spans, lead):
            start = turned.shape[axis] - span.stop if axis in flips else span.start
            turned = turned.narrow(axis, start, len(span))
        return turned.flip(flips) if flips else turned

    def field(self, vectors: Tensor) -> Tensor:
        """Turn and crop a `(component, [z,] y, x)` field, and its components with it."""
        turned = self.image(vectors)
        pairs = zip(self.order, self.flipped, strict=True)
        return torch.stack([-turned[axis] if flipped else turned[axis] for axis, flipped in pairs])

    def file_indices(self, axis: int) -> list[int]:
        """Return the index in the image file of each shown slice across a patient axis."""
        indices = list(range(self.grid.shape[self.order[axis]]))
        return (indices[::-1] if self.flipped[axis] else indices)[self.box[axis]]

    def positions(self, axis: int) -> list[float]:
        """Return the patient coordinate in mm of the middle of each of those slices."""
        voxels = np.tile((np.array(self.grid.shape) - 1) / 2, (self.shape[axis], 1))
        voxels[:, self.order[axis]] = self.file_indices(axis)
        row = self.grid.affine[axis]
        return (voxels @ row[:-1] + row[-1]).tolist()


def percentile(values: Tensor, rank: float) -> float:
    """Estimate a percentile from at most some 300,000 of the values."""
    flat = values.reshape(-1)
    return float(np.percentile(flat[:: len(flat) // 300_000 | 1].numpy(), rank))


def shrink(frames: Tensor, voxels: int) -> Tensor:
    """Average `(frame, [z,] y, x)` down to about `voxels` in each frame, over the same box."""
    shape = frames.shape[1:]
    factor = (voxels / math.prod(shape)) ** (1 / max(sum(size > 1 for size in shape), 1))
    if factor >= 1:
        return frames
    smaller = [max(round(size * factor), 1) for size in shape]
    linear = "trilinear" if len(shape) == 3 else "bilinear"
    return functional.interpolate(frames[None], smaller, mode="area" if factor < 0.5 else linear)[0]
