"""The group of deformations: exponential, composition, inverse, Jacobian and actions."""

import math
from functools import partial

import torch
from torch import Tensor

from learned_motion.core._autograd import is_tracked, is_transformed
from learned_motion.core.kernels import in_chunks
from learned_motion.core.motion import Action
from learned_motion.deform._determinant import determinants
from learned_motion.deform._inverse import invert
from learned_motion.deform.sampling import Padding, pull

_ROWS_PER_THREAD = 2_000


def compose(first: Tensor, second: Tensor) -> Tensor:
    """Return the field that pulls an image as `first` and then `second` would."""
    return second + pull(first, second)


def exponential(velocity: Tensor, steps: int = 6) -> Tensor:
    """Return the displacement after unit time in a stationary velocity, by `steps` squarings."""
    field = velocity / 2**steps
    for _ in range(steps):
        field = compose(field, field)
    return field


def inverse(field: Tensor, iterations: int = 60, tolerance: float = 1e-3) -> Tensor:
    """Return the field that undoes `field`, to `tolerance` voxels where it does not fold.

    The fixed-point iteration halves its step at each voxel whose error grows, so that it also
    converges where the field stretches by more than a factor of two.
    """
    if field.ndim == 5 and iterations > 0 and _has_kernels(field):
        undone = field.new_empty(field.shape)
        for one, out in zip(field.detach().contiguous().numpy(), undone.numpy(), strict=True):
            # Each voxel stops on its own, where below most go on until the worst is done.
            work = partial(invert, one, out, iterations, tolerance / 4)
            in_chunks(work, field.shape[2] * field.shape[3], _ROWS_PER_THREAD)
        return undone
    guess = -field
    step = torch.ones_like(field[:, :1])
    last_error = torch.full_like(step, math.inf)
    for _ in range(iterations):
        residual = compose(field, guess)
        error = residual.square().sum(1, keepdim=True)
        if error.max() < tolerance**2:
            break
        step = torch.where(error > 0.8 * last_error, step / 2, step * 1.1).clamp(0.125, 1.0)
        guess, last_error = guess - step * residual, error
    return guess


def derivative(values: Tensor, axis: int) -> Tensor:
    """Differentiate along an axis: central differences, one-sided at its ends."""
    if values.shape[axis] < 2:
        return torch.zeros_like(values)
    if values.requires_grad or is_transformed(values):
        return torch.gradient(values, dim=axis)[0]
    # The same, without torch.gradient's copies.
    slopes = torch.empty_like(values)
    source, target = values.movedim(axis, 0), slopes.movedim(axis, 0)
    torch.sub(source[2:], source[:-2], out=target[1:-1]).mul_(0.5)
    target[0], target[-1] = source[1] - source[0], source[-1] - source[-2]
    return slopes


def jacobian_determinant(field: Tensor) -> Tensor:
    """Return the determinant of `x + field(x)`, shaped `(batch, 1, [z,] y, x)`."""
    if _has_kernels(field):
        volume = (1, *field.shape[2:])[-3:]
        values = field.detach().contiguous().view(*field.shape[:2], *volume).numpy()
        out = field.new_empty(len(field), *volume)
        rows = len(field) * volume[0] * volume[1]
        in_chunks(partial(determinants, values, out.numpy()), rows, _ROWS_PER_THREAD)
        return out.view(len(field), 1, *field.shape[2:])
    columns = [derivative(field, axis).unbind(1) for axis in range(2, field.ndim)]
    if len(columns) == 2:
        (a, c), (b, d) = columns
        return ((1 + a) * (1 + d) - b * c).unsqueeze(1)
    (a, d, g), (b, e, h), (c, f, i) = columns
    a, e, i = a + 1, e + 1, i + 1
    return (a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)).unsqueeze(1)


def warp(
    image: Tensor, field: Tensor, action: Action = "intensity", padding: Padding = "border"
) -> Tensor:
    """Deform an image, keeping either its intensities or its mass."""
    pulled = pull(image, field, padding)
    return pulled * jacobian_determinant(field) if action == "mass" else pulled


def _has_kernels(field: Tensor) -> bool:
    return field.is_cpu and field.dtype == torch.float32 and not is_tracked(field)
