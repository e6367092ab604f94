"""Small gated scans of random anatomy, made and modelled by the public operators alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from data_synth.canvas import Canvas
from data_synth.ellipsoids import log_uniform, random_image, sprinkle
from data_synth.fields import random_velocity
from learned_motion.acquisitions.parallel.geometry import ParallelGeometry
from learned_motion.core.grid import Grid
from learned_motion.deform.smoothing import gaussian_blur
from learned_motion.deform.toolkit import exponential, warp
from learned_motion.operators.linear import LinearOperator
from learned_motion.operators.projector import make_projector
from learned_motion.operators.warp import Warp

_GATES = 2
_VIEWS_PER_VOXEL = 0.75
# Anatomy is drawn and moved on a grid this many times finer, so no model made the data.
_FINER = 2


class GatedBatch(NamedTuple):
    """Images that move alike, and their counts: `exposure * project(gate) + background`.

    `truth` is `(batch, [z,] y, x)`. The others lead with `(gate, batch)`, but for `fields`, which
    are the gates' motion in voxels as an estimator might find it.
    """

    truth: Tensor
    fields: Tensor
    counts: Tensor
    exposure: Tensor
    background: Tensor


@dataclass(frozen=True)
class RandomScans:
    """Makes the scan of a seed."""

    shape: tuple[int, ...]
    batch: int
    subsets: int

    def __getitem__(self, seed: Sequence[int]) -> GatedBatch:
        rng, ndim = np.random.default_rng(seed), len(self.shape)
        fine = [_FINER * size for size in self.shape]
        anatomy = torch.stack([_anatomy(fine, rng) for _ in range(self.batch)])
        velocity = random_velocity(fine, rng, log_uniform(rng, 16, 60), rng.uniform(0, 5))
        field = exponential(velocity, ndim=ndim)
        gates = _shrunk(torch.stack([anatomy, warp(anatomy, field, ndim=ndim)]), ndim)
        error = random_velocity(self.shape, rng, 10, log_uniform(rng, 0.03, 0.5))
        found = _shrunk(field, ndim) / _FINER + error

        views = self.subsets * math.ceil(_VIEWS_PER_VOXEL * max(self.shape[-2:]) / self.subsets)
        lines = _subsets(self.shape, views, 1)[0][1](gates)
        each = (self.batch, *[1] * ndim)
        per_voxel = [log_uniform(rng, 1, 1000) for _ in range(self.batch)]
        totals = lines[0].flatten(1).sum(1).clamp(min=1e-6)
        exposure = (torch.tensor(per_voxel) * math.prod(self.shape) / totals).view(each)
        exposure = exposure * torch.from_numpy(rng.dirichlet([4] * _GATES)).float().view(
            -1, 1, *each[1:]
        )
        share = torch.from_numpy(rng.uniform(-0.4, 0.6, each)).float().clamp(min=1e-3)
        background = share * exposure * totals.view(each) / lines[0, 0].numel()
        counts = rng.poisson((exposure * lines + background).numpy()).astype(np.float32)
        fields = torch.stack([torch.zeros_like(found), found])
        return GatedBatch(gates[0], fields, torch.from_numpy(counts), exposure, background)


class MovingEm:
    """M-ML-EM's factor `sum A_g.H(y_g / (A_g x + r_g)) / sum A_g.H(1)`, differentiable in x.

    `A_g = exposure * projector @ warp_g`, for the views of one subset.
    """

    def __init__(self, scan: GatedBatch, subsets: int) -> None:
        self._scan, shape = scan, tuple(scan.truth.shape[1:])
        self._warps = [Warp(field) for field in scan.fields]
        self._parts = _subsets(shape, scan.counts.shape[-2], subsets)
        self._counts = [scan.counts[..., views, :] * scan.exposure for views, _ in self._parts]
        self._sensitivities = [
            self._back(projector, scan.exposure.expand_as(counts))
            for (_, projector), counts in zip(self._parts, self._counts, strict=True)
        ]

    def __call__(self, image: Tensor, subset: int) -> Tensor:
        scan, (_, projector) = self._scan, self._parts[subset]
        lines = projector(torch.stack([move(image) for move in self._warps]))
        back = self._back(
            projector, self._counts[subset] / (scan.exposure * lines + scan.background)
        )
        sensitivity = self._sensitivities[subset]
        return torch.where(sensitivity > 0, back / sensitivity.clamp(min=1e-20), 1)

    def start(self) -> Tensor:
        """Return the uniform images that give the measured number of counts."""
        total = torch.stack(self._sensitivities).sum(0)
        levels = self._scan.counts.sum(0).flatten(1).sum(1) / total.flatten(1).sum(1)
        return levels.view(-1, *[1] * (total.ndim - 1)) * (total > 0)

    def _back(self, projector: LinearOperator, values: Tensor) -> Tensor:
        images = projector.adjoint(values)
        return torch.stack(
            [move.adjoint(x) for move, x in zip(self._warps, images, strict=True)]
        ).sum(0)


def _anatomy(shape: Sequence[int], rng: np.random.Generator) -> Tensor:
    # The same anatomy is coarse on one scanner's voxels and fine on another's.
    spacing = [log_uniform(rng, 0.5, 2) / _FINER] * len(shape)
    image = random_image(shape, rng, spacing, open_ends=len(shape) == 3)
    if rng.random() < 0.4:
        # Small bright spots, without which the scheme learns to smooth all fine detail away.
        canvas = Canvas(shape, spacing, rng)
        for _ in range(3):
            sprinkle(canvas, rng)
        image = torch.from_numpy(canvas.values) + max(rng.uniform(-0.5, 0.5), 0.01) * image
    image = gaussian_blur(image, [max(rng.uniform(-3, 2), 0)] * len(shape))
    return image / image.mean().clamp(min=1e-6)


def _shrunk(values: Tensor, ndim: int) -> Tensor:
    for axis in range(-ndim, 0):
        values = values.unflatten(axis, (-1, _FINER)).mean(axis)
    return values


@cache
def _subsets(
    shape: tuple[int, ...], views: int, count: int
) -> list[tuple[list[int], LinearOperator]]:
    """Return each subset's views and projector, in a scanner that sees the whole image."""
    angles = tuple(np.arange(views) * math.pi / views)
    geometry = ParallelGeometry(angles, math.ceil(math.hypot(*shape[-2:])), 1.0)
    grid = Grid(shape, (1.0,) * len(shape))
    hands = geometry.subsets(grid, count)
    return [(hand.tolist(), make_projector(geometry, grid, hand)) for hand in hands]
