"""Training pairs with their true motion, made on the fly from a seed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from data_synth import noise
from data_synth.arrays import floats
from data_synth.ellipsoids import log_uniform, random_image
from data_synth.fields import deform, enlarge, integrate, random_field, random_velocity

# Fields are smooth, so they are drawn and integrated on a grid this many times coarser.
_FIELD_STRIDE = 3
# Planes drawn beyond each end of a volume, from which anatomy can move in.
_AXIAL_MARGIN = 4


class Pair(NamedTuple):
    """Two noisy images with `fixed(x) ≈ moving(x + displacement(x))`.

    Images are `(1, [z,] y, x)` and fields `(component, [z,] y, x)` in voxels. `displacement` is
    the exponential of `velocity`. `support` weighs, from 0 to 1, where the motion matters.
    """

    moving: Tensor
    fixed: Tensor
    velocity: Tensor
    displacement: Tensor
    clean_moving: Tensor
    clean_fixed: Tensor
    support: Tensor


def make_pair(shape: Sequence[int], seed: int | Sequence[int]) -> Pair:
    """Return the pair of a seed, in 2D or 3D.

    >>> make_pair((32, 48), seed=0).velocity.shape
    torch.Size([2, 32, 48])
    """
    rng = np.random.default_rng(seed)
    ndim = len(shape)
    open_ends = ndim == 3 and rng.random() < 0.7
    margin = _AXIAL_MARGIN if ndim == 3 else 0
    drawn = (shape[0] + 2 * margin, *shape[1:])
    spacing = np.ones(ndim)
    if rng.random() < 0.5:
        spacing[0] = log_uniform(rng, 0.6, 2.2 if ndim == 3 else 1.6)

    anatomy = random_image(drawn, rng, spacing.tolist(), open_ends)
    anatomy *= _shading(drawn, rng, rng.uniform(0, 0.25), log_uniform(rng, 4, 30))
    velocity = _random_motion(drawn, spacing, rng)
    # Both images move half way, so that neither is sharper than the other.
    backward, forward = integrate(-velocity / 2, 4), integrate(velocity / 2, 4)
    halves = [enlarge(field, drawn) for field in (backward, forward)]
    images = [deform(anatomy, field) for field in halves]
    if rng.random() < 0.15:
        images = [_keep_mass(image, field) for image, field in zip(images, halves, strict=True)]
    clean, measured = _measure(images, rng)
    support = (clean[0] + clean[1]).sqrt()
    typical = support.square().sum() / support.sum().clamp(min=1e-12)

    fields = [enlarge(field, drawn) for field in (velocity, forward + deform(forward, forward))]
    weights = (support / (1.5 * typical + 1e-12)).clamp(max=1)
    parts = [*(i[None] for i in measured), *fields, *(i[None] for i in clean), weights[None]]
    return Pair(*(part[:, margin : margin + shape[0]].contiguous() for part in parts))


def _random_motion(shape: Sequence[int], spacing: np.ndarray, rng: np.random.Generator) -> Tensor:
    """Draw a velocity on the coarse grid, in that grid's voxels."""
    ndim = len(shape)
    coarse = [max(math.ceil(size / _FIELD_STRIDE), 2) for size in shape]
    if rng.random() < 0.08:
        return torch.zeros(ndim, *coarse)
    length = log_uniform(rng, 10, 60) if ndim == 2 else log_uniform(rng, 7, 35)
    size = min(log_uniform(rng, 0.5, 7.0 if ndim == 2 else 4.0), 0.22 * length)
    lengths = (length / _FIELD_STRIDE / spacing).tolist()
    velocity = random_velocity(coarse, rng, lengths, size)
    if rng.random() < 0.4:
        finer = [max(0.45 * scale, 1.5) for scale in lengths]
        velocity += random_velocity(coarse, rng, finer, size * rng.uniform(0.05, 0.35))
    as_vector = (ndim, *[1] * ndim)
    if rng.random() < (0.3 if ndim == 2 else 0.6):
        # Breathing: one region moves, mostly along one direction.
        direction = rng.normal(size=ndim) + np.eye(ndim)[0] * rng.choice([-2.5, 2.5]) * (ndim == 3)
        heading = floats(direction / np.linalg.norm(direction)).view(as_vector)
        region = torch.sigmoid(2 * random_field(1, coarse, rng, lengths) + rng.uniform(-1, 1))
        velocity = rng.uniform(0.05, 0.5) * velocity + 2.5 * size * heading * region
    if rng.random() < 0.2:
        velocity += floats(rng.normal(0, 0.6 * size, as_vector))
    return velocity / floats(_FIELD_STRIDE * spacing).view(as_vector)


def _shading(shape: Sequence[int], rng: np.random.Generator, depth: float, length: float) -> Tensor:
    return torch.exp(depth * random_field(1, shape, rng, length)[0])


def _keep_mass(image: Tensor, field: Tensor) -> Tensor:
    """Brighten what the field compresses, to first order."""
    divergence = sum(torch.gradient(part, dim=axis)[0] for axis, part in enumerate(field))
    return image * torch.exp(torch.as_tensor(divergence))


def _measure(images: list[Tensor], rng: np.random.Generator) -> tuple[list[Tensor], list[Tensor]]:
    """Return both images as a scanner resolves them, and as it would reconstruct them."""
    shape = tuple(images[0].shape)
    scan = noise.random_scan(shape, rng)
    clean = [noise.blurred(image, scan.response) for image in images]
    measured, level = clean, log_uniform(rng, 0.03, 0.8)
    if rng.random() < 0.15:
        span = math.pi if rng.random() < 0.8 else rng.uniform(0.5, 2.5)
        views, filled = int(log_uniform(rng, 5, 30)), rng.uniform(0.2, 0.8)
        measured = [
            noise.blurred(i, noise.few_views(shape, views, span, filled, rng)) for i in clean
        ]
        level /= 3
    if rng.random() < 0.3:
        # An attenuation map that fits one gate shades the other.
        shading = _shading(shape, rng, rng.uniform(0, 0.08), log_uniform(rng, 8, 40))
        measured = [measured[0] * shading, measured[1] / shading]
    return clean, [noise.noisy(i, scan, level * log_uniform(rng, 0.65, 1.5), rng) for i in measured]
