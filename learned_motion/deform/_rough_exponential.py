"""The exponential of a noisy velocity, for training.

`pull` reads neighbouring voxels as one vector, which noise defeats. This way is three times
faster on small volumes, and has first derivatives only.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from learned_motion.deform._squaring import LANES, gradient_of_square, square_once
from learned_motion.deform.fields import _is_small_field, exponential

_STEPS = 6


def rough_exponential(velocity: Tensor) -> Tensor:
    """Return what `exponential` does."""
    plain = velocity.is_cpu and velocity.dtype == torch.float32
    if plain and velocity.ndim == 5 and len(velocity) == 1 and _is_small_field(velocity):
        return _Squared.apply(velocity[0] / 2**_STEPS)[None]
    return exponential(velocity, _STEPS)


def _packed(field: Tensor) -> Any:
    return torch.stack([*field, torch.zeros_like(field[0])], -1).numpy(force=True)


def _unpacked(field: Any) -> Tensor:
    return torch.from_numpy(field)[..., : LANES - 1].movedim(-1, 0).contiguous()


class _Squared(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, field: Tensor) -> Tensor:
        stages = [_packed(field)]
        for _ in range(_STEPS):
            stages.append(np.empty_like(stages[0]))
            square_once(*stages[-2:])
        ctx.save_for_backward(*map(torch.from_numpy, stages[:-1]))
        return _unpacked(stages[-1])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_field: Tensor) -> Tensor:
        gradient = _packed(by_field)
        for stage in reversed(ctx.saved_tensors):
            gradient = gradient_of_square(stage.numpy(), gradient)
        return _unpacked(gradient)
