"""The terms of the training loss."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from learned_motion.deform.smoothing import resize, resize_field
from learned_motion.training.samples import Batch
from learned_motion.training.settings import LossSettings

# The weight of the background, whose motion no image shows but which should stay tame.
_BACKGROUND = 0.03
# Rounds off the end-point error below 0.1 voxels, where its gradient would jump.
_ROUNDING = 0.01


def loss_terms(network: nn.Module, batch: Batch, settings: LossSettings) -> dict[str, Tensor]:
    """Return each weighted term that the settings ask for; the loss is their sum."""
    assert batch.velocity is not None
    *earlier, last = cast(Any, network).passes(batch.moving, batch.fixed)
    velocity = resize_field(last, batch.moving.shape[2:])
    error = end_point_error(velocity, batch.velocity, batch.support)
    error = error + settings.earlier_passes * coarse_errors(earlier, batch.velocity, batch.support)
    return {"supervised": settings.supervised * error}


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Average over each pair's voxels with `weights`, then over the pairs."""
    totals = weights.flatten(1).sum(1).clamp(min=1e-12)
    return ((values * weights).flatten(1).sum(1) / totals).mean()


def end_point_error(velocity: Tensor, truth: Tensor, support: Tensor) -> Tensor:
    """Return the mean distance in voxels between two fields, mostly over the object."""
    squared = (velocity - truth).square().sum(1, keepdim=True)
    return weighted_mean((squared + _ROUNDING).sqrt(), support + _BACKGROUND)


def coarse_errors(velocities: Sequence[Tensor], truth: Tensor, support: Tensor) -> Tensor:
    """Sum the end-point errors of fields that lie on coarser cells and are in their units."""
    total, shape = truth.new_zeros(()), truth.shape[2:]
    targets = torch.cat([truth, support], 1)
    coarse = {cells: resize(targets, cells) for cells in {v.shape[2:] for v in velocities}}
    for velocity in velocities:
        cells = velocity.shape[2:]
        to_voxels = (truth.new_tensor(shape) / truth.new_tensor(cells)).view(-1, *[1] * len(shape))
        total = total + end_point_error(velocity * to_voxels, *coarse[cells].split(len(shape), 1))
    return total
