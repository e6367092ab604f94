"""Edge-preserving penalties.

Both grow in proportion to the image, as the likelihood does, so one strength serves any unit of
activity. `weights` scale the penalty voxel by voxel, and are zero where nothing is seen.
"""

import itertools
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.kernels import in_chunks
from learned_motion.solvers.em import _prior_kernels as kernels

_VOXELS_PER_THREAD = 50_000


class Prior(Protocol):
    def derivatives(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient, and for each voxel a curvature whose inverse is a safe step."""


class RelativeDifference:
    """The prior of Nuyts et al., over the 8 or 26 neighbours of each voxel.

    Each pair costs `w (a - b)² / (a + b + gamma |a - b| + epsilon)`. `w` is the geometric mean
    of the two voxels' `weights`, times a share that falls with the square of their distance. A
    voxel's shares add up to one.
    """

    def __init__(
        self, weights: Tensor, spacing: tuple[float, ...], gamma: float, epsilon: float
    ) -> None:
        offsets = np.array(
            [o for o in itertools.product((-1, 0, 1), repeat=len(spacing)) if any(o)]
        )
        shares = 1 / np.square(offsets * spacing).sum(1)
        self._shares = (shares / shares.sum()).astype(np.float32)
        self._offsets = np.pad(offsets, ((0, 0), (3 - len(spacing), 0)))
        self._scale = weights.sqrt().cpu()
        self._constants = np.float32(gamma), np.float32(epsilon)

    def derivatives(self, image: Tensor) -> tuple[Tensor, Tensor]:
        both = torch.zeros(2, *image.shape)
        values, scale, gradient, curvature = (
            tensor.cpu().contiguous().view(-1, *image.shape[-2:]).numpy()
            for tensor in (image, self._scale, *both)
        )
        inputs = values, scale, self._offsets, self._shares, *self._constants
        in_chunks(
            lambda start, stop: kernels.relative_difference(
                *inputs, gradient, curvature, start, stop
            ),
            image.numel() // image.shape[-1],
            _VOXELS_PER_THREAD // image.shape[-1],
        )
        both = both.mul_(self._scale).to(image.device)
        return both[0], both[1]


class TotalVariation:
    """The sum of `weights * sqrt(|gradient|² + epsilon²)`, by forward differences.

    Differences are per smallest voxel size, and none is taken towards an unseen voxel.
    """

    def __init__(self, weights: Tensor, spacing: tuple[float, ...], epsilon: float) -> None:
        self._weights, self._epsilon = weights, epsilon
        self._factors = [min(spacing) / step for step in spacing]
        self._linked = [
            (weights > 0) & (weights.roll(-1, axis) > 0) for axis in range(len(spacing))
        ]
        for axis, linked in enumerate(self._linked):
            linked.select(axis, -1).fill_(False)

    def derivatives(self, image: Tensor) -> tuple[Tensor, Tensor]:
        links = [
            factor * linked for factor, linked in zip(self._factors, self._linked, strict=True)
        ]
        slopes = [(image.roll(-1, axis) - image) * link for axis, link in enumerate(links)]
        stiffness = self._weights / torch.stack(slopes).square().sum(0).add(self._epsilon**2).sqrt()
        gradient, curvature = torch.zeros_like(image), torch.zeros_like(image)
        for axis, (slope, link) in enumerate(zip(slopes, links, strict=True)):
            flux, spring = stiffness * link * slope, stiffness * link * link
            gradient += flux.roll(1, axis) - flux
            curvature += 2 * (spring.roll(1, axis) + spring)
        return gradient, curvature
