"""What the U-Net is shown. No cue changes when an axis is flipped or the gates are more."""

from typing import NamedTuple

import torch
from torch import Tensor

from learned_motion.deform.smoothing import gaussian_blur
from learned_motion.networks.series_evidence import BANDS, Evidence, triangle
from learned_motion.networks.series_posterior import (
    COURSES,
    LENGTHS,
    cosine_transform,
    gate_covariances,
)


class Cues(NamedTuple):
    """The U-Net's inputs, and by-products that the pass needs as well.

    Attributes:
        local, overall: `(batch, cue, *controls)` and `(batch, cue)`.
        precision: what a band would weigh were its residual all noise, `(batch, band, *controls)`.
        oddness: the logarithm of each gate's residual over the mean of all.
        lit: where the object is; its sum is 1.
        courses: the `gate_covariances`.
        size: the root mean square of each component of the field in the object.
    """

    local: Tensor
    overall: Tensor
    precision: Tensor
    oddness: Tensor
    lit: Tensor
    courses: Tensor
    size: Tensor


def count_cues(ndim: int) -> tuple[int, int]:
    """Return the numbers of local and of overall cues."""
    return 5 * len(BANDS) + 4 * ndim + 6, len(BANDS) + 2 * len(LENGTHS) + COURSES + ndim + 4


def make_cues(
    found: Evidence, field: Tensor, step: Tensor, grain: Tensor, spectra: Tensor, samples: Tensor
) -> Cues:
    """Describe the evidence, the `field` so far and its last `step`.

    `samples` is how many independent samples of noise a control point has in each band.
    """
    ndim, others = field.shape[2], field.shape[1] - 1
    axes = tuple(range(-ndim, 0))
    diagonal = [k for k, (i, j) in enumerate(triangle(ndim)) if i == j]

    def blurred(values: Tensor, controls: float) -> Tensor:
        return gaussian_blur(values, [controls] * ndim)

    coverage = found.weights.mean(1, keepdim=True)
    body = torch.clamp(2 * found.brightness[:, 1:2] - 0.44, 2e-3, 1)
    lit = body * torch.sqrt(coverage) + 1e-9
    volume = lit.sum(axes, keepdim=True)
    lit = lit / volume
    residual = found.residual.sum(2) / others
    noise = (residual * lit).sum(axes, keepdim=True) + 1e-6
    precision = samples / (blurred(residual, 2.0) + 0.3 * noise)
    edges = found.structure[:, :, diagonal]
    slopes = edges.sum(2)
    pooled = blurred(found.mismatch, 1.0)
    explained = (pooled * pooled).sum((2, 3)) / (others * blurred(slopes, 1.0) + 1e-7)
    stiffness = (precision[:, :, None] * edges).sum(1)
    descent = (precision[:, :, None, None] * pooled).sum(1)
    descent = descent / torch.sqrt(blurred(stiffness, 1.0) + 1e-4)[:, None]
    energy = (field * field).sum(1) / others
    size = (energy * lit).sum(axes, keepdim=True)
    agreement = (descent * field).sum(1) / torch.sqrt(others * (energy + 0.1 * size + 0.01))
    local = [
        _log(30 * residual),
        _relative(residual / noise),
        _log(100 * slopes),
        _log(100 * explained),
        _log((found.excess**2).sum(2) * (100 / others)),
        torch.clamp(found.brightness[:, :2], 0, 3) - 0.6,
        4 * blurred(body, 1.5) - 2,
        torch.sqrt(coverage) - 1,
        2 * found.weights.amin(1, keepdim=True) / (coverage + 1e-3) - 1,
        _log(stiffness),
        _log(0.1 * energy),
        _relative(energy / (size + 0.01)),
        agreement.asinh(),
        _log((step * step).sum((1, 2)) / others)[:, None],
    ]

    shares = (spectra / spectra.sum(0)).flatten(1)
    both = (cosine_transform(torch.stack([field, descent], 1), ndim) ** 2).sum((2, 3))
    by_length = both.flatten(2) @ shares.T / (others * shares.sum(1))
    courses = gate_covariances(field, lit[:, None])
    likeness = (courses * courses[:, :1]).sum((2, 3)) / others**2
    counts = field.new_tensor([[1 / others, others / (others + 4)]] * len(field))
    overall = [_log(30 * noise), 0.5 * _log(by_length), 2 * likeness - 1, _log(size), counts]
    overall += [0.5 * torch.log(volume) - 2.5, _log(grain)]

    own = blurred(found.residual[:, 1], 1.0) + 0.3 * noise[:, 1:2]
    oddness = torch.log(own / own.mean(1, keepdim=True))
    inputs = torch.cat(local, 1), torch.cat([cue.reshape(len(field), -1) for cue in overall], 1)
    return Cues(*inputs, precision, oddness, lit, courses, torch.sqrt(size))


def _log(energy: Tensor) -> Tensor:
    return 0.3 * torch.log(energy + 1e-4) + 0.8


def _relative(ratio: Tensor) -> Tensor:
    return torch.log(1 + torch.sqrt(ratio)) - 0.6
