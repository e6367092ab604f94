"""What two nearly aligned images say about the motion that is left between them."""

from typing import NamedTuple

import torch
from torch import Tensor

from learned_motion.deform.fields import derivative, exponential
from learned_motion.deform.sampling import inside, pull
from learned_motion.deform.smoothing import gaussian_blur, resize, resize_field
from learned_motion.networks.series_evidence import triangle

# Blurs, in pixels of a pass, under which the images are compared.
BANDS = (0.7, 1.8)


class Evidence(NamedTuple):
    """Local normal equations `structure @ step = mismatch`, `(batch, band, part, *controls)`.

    `structure` holds the upper triangle row by row. Swapping the images negates `mismatch` and
    leaves the rest as it is.
    """

    structure: Tensor
    mismatch: Tensor
    residual: Tensor
    brightness: Tensor


def gather_evidence(moving: Tensor, fixed: Tensor, velocity: Tensor) -> Evidence:
    """Move both images half way, and average their linearised difference around each control point.

    `velocity` lies on the control points and is in their units.
    """
    shape, controls = moving.shape[2:], velocity.shape[2:]
    ndim, axes = len(shape), tuple(range(1, moving.ndim))
    fields = resize_field(exponential(torch.cat([velocity, -velocity]) / 2, steps=3), shape)
    first, second = pull(torch.cat([moving, fixed]), fields).clamp_(min=0).chunk(2)
    valid = torch.mul(*inside(fields).chunk(2)).float()
    totals = [(image * valid).sum(axes, keepdim=True) + 1e-6 for image in (first, second)]
    gain = (totals[1] / totals[0]).sqrt()
    both = torch.cat([first * gain, second / gain])
    # The root makes Poisson noise about equally strong everywhere.
    bands = torch.cat([gaussian_blur(both, [sigma] * ndim) for sigma in BANDS], 1)
    first, second = bands.add_(0.05).sqrt_().chunk(2)
    mean, difference = first.lerp(second, 0.5), (second - first).mul_(valid)
    slopes = [derivative(mean, 2 + axis).mul_(valid) for axis in range(ndim)]

    def pooled(*products: tuple[Tensor, Tensor]) -> Tensor:
        return torch.stack([resize(left * right, controls) for left, right in products], 2)

    return Evidence(
        structure=pooled(*((slopes[row], slopes[column]) for row, column in triangle(ndim))),
        mismatch=pooled(*((slope, difference) for slope in slopes)),
        residual=pooled((difference, difference)),
        brightness=pooled((mean, valid)),
    )


def trace(structure: Tensor) -> Tensor:
    """Sum the diagonal of matrices that lie along axis 2."""
    diagonal = [0, 2] if structure.shape[2] == 3 else [0, 3, 5]
    return structure[:, :, diagonal].sum(2)


def times(structure: Tensor, vector: Tensor) -> Tensor:
    """Multiply symmetric matrices by vectors, both along axis 2."""
    if vector.shape[2] == 2:
        (a, b, d), (y, x) = structure.unbind(2), vector.unbind(2)
        return torch.stack([a * y + b * x, b * y + d * x], 2)
    (a, b, c, d, e, f), (z, y, x) = structure.unbind(2), vector.unbind(2)
    return torch.stack([a * z + b * y + c * x, b * z + d * y + e * x, c * z + e * y + f * x], 2)


def damped_inverse(structure: Tensor, damping: Tensor) -> Tensor:
    """Invert `structure + damping * identity` by cofactors."""
    # The relative part keeps the determinant positive in single precision.
    damping = damping + 3e-3 * trace(structure)
    if structure.shape[2] == 3:
        a, b, d = structure.unbind(2)
        a, d = a + damping, d + damping
        return torch.stack([d, -b, a], 2) / (a * d - b * b).unsqueeze(2)
    a, b, c, d, e, f = structure.unbind(2)
    a, d, f = a + damping, d + damping, f + damping
    row = [d * f - e * e, c * e - b * f, b * e - c * d]
    determinant = a * row[0] + b * row[1] + c * row[2]
    cofactors = [*row, a * f - c * c, b * c - a * e, a * d - b * b]
    return torch.stack(cofactors, 2) / determinant.unsqueeze(2)
