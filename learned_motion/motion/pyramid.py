"""Blurring, shrinking and interpolating images that have missing voxels and noise."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from learned_motion.core.grid import reduced_shape
from learned_motion.deform.sampling import pull
from learned_motion.deform.smoothing import gaussian_blur, resize


def pixel_size(shape: Sequence[int], spacing: Sequence[float], most_pixels: float) -> float:
    """Return the finest size in mm at which the box holds no more than so many pixels."""
    size = min(spacing)
    while math.prod(reduced_shape(shape, spacing, size)) > most_pixels:
        size *= 1.04
    return size


def reduced_spacing(
    shape: Sequence[int], spacing: Sequence[float], reduced: Sequence[int]
) -> tuple[float, ...]:
    return tuple(step * old / new for step, old, new in zip(spacing, shape, reduced, strict=True))


def blur_measured(values: Tensor, weights: Tensor, sigmas: Sequence[float]) -> Tensor:
    """Return Gaussian averages in which each voxel counts by its weight."""
    return gaussian_blur(values * weights, sigmas) / gaussian_blur(weights, sigmas).clamp(min=1e-6)


def shrink_measured(
    values: Tensor, weights: Tensor, shape: Sequence[int], blur: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Average values and weights into `shape` pixels, and blur the values by so many of those."""
    sums, weights = resize(values * weights, shape), resize(weights, shape)
    sums, shares = (gaussian_blur(part, [blur] * len(shape)) for part in (sums, weights))
    return sums / shares.clamp(min=1e-6 * float(shares.max()) + 1e-30), weights


def evenly_pulled(images: Tensor, fields: Tensor) -> Tensor:
    """Pull images so that every field, even none, smooths them alike.

    Interpolation smooths the noise most half way between voxels, which would favour such motion.
    """
    fraction = fields - fields.floor()
    moved, nudge = pull(images, fields), 0.25 - fraction * (1 - fraction)
    for axis in range(fields.shape[1]):
        moved = moved + nudge[:, axis, None] / 2 * second_difference(moved, 2 + axis)
    return moved


def second_difference(values: Tensor, axis: int) -> Tensor:
    ends = torch.zeros_like(values.narrow(axis, 0, 1))
    return values.diff(dim=axis).diff(1, axis, ends, ends)


def quantile(values: Tensor, share: float) -> float:
    """Return a quantile, from a sample if the values are many."""
    flat = values.flatten()
    # An odd stride does not follow the rows of an even grid.
    flat = flat[:: len(flat) // 200_000 * 2 + 1]
    return float(torch.kthvalue(flat, 1 + int(share * (len(flat) - 1))).values)
