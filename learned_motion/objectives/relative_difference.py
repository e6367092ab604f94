"""The relative difference prior."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.core.grid import Grid
from learned_motion.core.kernels import in_chunks
from learned_motion.objectives import _relative_difference_kernels as kernels
from learned_motion.objectives.priors import Prior

Cut = tuple[slice, ...]

_VOXELS_PER_THREAD = 50_000
_CUTS = {-1: slice(1, None), 0: slice(None), 1: slice(-1)}


class RelativeDifference(Prior):
    """The prior of Nuyts et al., over the 8 or 26 neighbours of each voxel of an image ≥ 0.

    Each pair costs `w (a - b)² / (a + b + gamma |a - b| + epsilon)`. `w` is the geometric mean
    of the two voxels' `weights`, times a share that falls with the square of their distance. A
    voxel's shares add up to one. `epsilon` is in the image's unit.

    >>> pair = torch.tensor([[1.0, 4.0]])
    >>> RelativeDifference(gamma=1.0, epsilon=1.0).value(pair, Grid((1, 2), (1.0, 1.0)))
    tensor(0.1667)
    """

    def __init__(
        self, gamma: float = 2.0, epsilon: float = 1e-9, weights: Tensor | None = None
    ) -> None:
        self.gamma, self.epsilon = gamma, epsilon
        self._roots = None if weights is None else weights.sqrt().float()

    def value(self, image: Tensor, grid: Grid) -> Tensor:
        total = image.new_zeros(())
        for own, other, weights in self._pairs(image, grid):
            a, b = image[own], image[other]
            costs = (a - b).square() / (a + b + self.gamma * (a - b).abs() + self.epsilon)
            total = total + (weights * costs).sum()
        return total

    def derivatives(self, image: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        if image.is_cpu:
            return self._by_kernel(image, grid)
        image = image.detach()
        gradient, curvature = torch.zeros_like(image), torch.zeros_like(image)
        for own, other, weights in self._pairs(image, grid):
            difference = image[own] - image[other]
            spread = self.gamma * difference.abs()
            inverse = (image[own] + image[other]).add_(spread).add_(self.epsilon).reciprocal_()
            for side, sign in ((own, 1), (other, -1)):
                pull = (2 - spread.add(difference, alpha=sign) * inverse) * inverse * weights
                gradient[side].addcmul_(pull, difference, value=sign)
                curvature[side].add_(pull, alpha=2)
        return gradient, curvature

    def _pairs(self, image: Tensor, grid: Grid) -> Iterator[tuple[Cut, Cut, Tensor]]:
        """Yield the two ends of the pairs in each direction, and their weights."""
        roots, (offsets, shares) = self._scale(image).to(image), _neighbours(grid.spacing)
        # The second half of the offsets meets the same pairs from their other end.
        for offset, share in zip(offsets[: len(offsets) // 2], shares, strict=False):
            own, other = (tuple(_CUTS[sign * step] for step in offset) for sign in (1, -1))
            yield own, other, float(share) * roots[own] * roots[other]

    def _by_kernel(self, image: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        both, roots = torch.zeros(2, *image.shape, dtype=torch.float32), self._scale(image)
        values, scale, gradient, curvature = (
            tensor.float().contiguous().view(-1, *image.shape[-2:]).numpy()
            for tensor in (image.detach(), roots, *both)
        )
        offsets, shares = _neighbours(grid.spacing)
        offsets = np.pad(offsets, ((0, 0), (3 - image.ndim, 0)))
        inputs = values, scale, offsets, shares, np.float32(self.gamma), np.float32(self.epsilon)
        in_chunks(
            lambda start, stop: kernels.relative_difference(
                *inputs, gradient, curvature, start, stop
            ),
            image.numel() // image.shape[-1],
            _VOXELS_PER_THREAD // image.shape[-1],
        )
        both = both.mul_(roots).to(image)
        return both[0], both[1]

    def _scale(self, image: Tensor) -> Tensor:
        if self._roots is None:
            return torch.ones(image.shape, device=image.device)
        return self._roots.to(image.device)


def _neighbours(spacing: Sequence[float]) -> tuple[NDArray[Any], NDArray[np.float32]]:
    """Return the offsets to a voxel's neighbours, and the share of each."""
    offsets = np.array([o for o in itertools.product((-1, 0, 1), repeat=len(spacing)) if any(o)])
    shares = 1 / np.square(offsets * spacing).sum(1)
    return offsets, (shares / shares.sum()).astype(np.float32)
