"""What nearly aligned gates say about the motion that is left. Nothing here is learned."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learned_motion.deform.fields import derivative
from learned_motion.deform.sampling import pull
from learned_motion.deform.smoothing import (
    along_axes,
    gaussian_matrix,
    resize,
    resize_matrix,
)
from learned_motion.deform.spline import spline_matrix
from learned_motion.networks import _series_kernels as kernels
from learned_motion.networks.scaling import normalised

# Blurs, in pixels of a pass, under which the gates are compared. All but the first are
# evaluated on pixels twice as large.
BANDS = (0.8, 1.6, 3.4)
# Added before the square root, in units of a typical intensity; nothing is free of noise.
_OFFSET = 0.05


class Evidence(NamedTuple):
    """Means around each control point, of the gates' deviations `d` from their weighted mean `t`.

    Attributes:
        structure: `∇t ∇tᵀ` per voxel², `(batch, band, upper triangle, *controls)`.
        mismatch: `-w d ∇t`, `(batch, band, gate, component, *controls)`.
        residual, excess: `w d²` and `w d`, `(batch, band, gate, *controls)`.
        brightness: `t`, `(batch, band, *controls)`.
        weights: `w`, `(batch, gate, *controls)`.
    """

    structure: Tensor
    mismatch: Tensor
    residual: Tensor
    excess: Tensor
    brightness: Tensor
    weights: Tensor


class Pyramid:
    """The gates of `(batch, gate, [z,] y, x)` series, with their weights, on larger `pixels`.

    Attributes:
        grain: each series' variance from voxel to voxel, in units of a typical intensity.
    """

    def __init__(self, images: Tensor, weights: Tensor | None, pixels: Sequence[float]) -> None:
        self.shape = tuple(images.shape[2:])
        axes = tuple(range(2, images.ndim))
        images = normalised(images.flatten(0, 1).unsqueeze(1)).view(images.shape)
        steps = images[..., ::2, :].diff(dim=-1).square_()
        if weights is None:
            weights = images.new_ones(*images.shape[:2], *[1] * len(axes))
        exposures = weights.mean(axes, keepdim=True).clamp(min=1e-30)
        weights = weights / exposures
        if weights.shape[-1] > 1:
            steps *= weights[..., ::2, 1:].minimum(weights[..., ::2, :-1])
        grain = steps.mean(axes, keepdim=True) + 1e-3
        # Exposure and grain both tell how noisy a gate is, and either may mislead.
        worth = (exposures / exposures.amax(1, keepdim=True) / grain).sqrt()
        weights *= worth / worth.mean(1, keepdim=True)
        self.grain = grain.flatten(1).mean(1)
        parts = [images, weights]
        if not weights.amin() > 0:
            measured = (weights > 0).to(images)
            parts = [images * measured, weights, measured]
        self._levels = self._reduced(parts, pixels)

    def compare(self, pixel: float, field: Tensor | None, controls: Sequence[int]) -> Evidence:
        """Move the gates after the first by `field`, in voxels at `controls`, and compare them."""
        fine, ndim = self._levels[pixel], len(controls)
        pixels = fine.shape[3:]
        if field is not None:
            ratios = field.new_tensor(pixels) / field.new_tensor(self.shape)
            moves = enlarge(field * ratios.view(-1, *[1] * ndim), pixels).flatten(0, 1)
            moved = pull(fine[:, 1:].flatten(0, 1), moves, "zeros")
            fine = torch.cat([fine[:, :1], moved.view(fine[:, 1:].shape)], 1)
        gains = _gains(fine[..., ::2, ::2] if ndim == 2 else fine[..., ::2, ::2, ::2])
        bands = [(fine, gains), *((band, torch.ones_like(gains)) for band in _coarser(fine, gains))]
        pooled = _pooled_by_kernel if fine.is_cpu else _pooled
        parts = torch.stack([pooled(*band, self.shape, controls) for band in bands], 1)
        shared = len(triangle(ndim))
        own = parts[:, :, shared + 1 :].reshape(*parts.shape[:2], -1, ndim + 3, *controls)
        return Evidence(
            structure=parts[:, :, :shared],
            mismatch=-own[:, :, :, :ndim],
            residual=own[:, :, :, ndim],
            excess=own[:, :, :, ndim + 1],
            brightness=parts[:, :, shared],
            weights=own[:, 0, :, ndim + 2],
        )

    def _reduced(self, parts: list[Tensor], pixels: Sequence[float]) -> dict[float, Tensor]:
        """Return weighted images and weights, `(batch, gate, 2, *shape)`, each from the last."""
        levels, last = {}, 0.0
        for pixel in sorted(set(pixels)):
            sigma = BANDS[0] * math.sqrt(pixel**2 - last**2) / max(last, 1)
            parts = [_reduce(part, reduced(self.shape, pixel), sigma) for part in parts]
            images, weights, *measured = parts
            for share in measured:
                # Next to a gap the blur is one-sided, and shifts what it shows.
                images, weights = images / (share + 1e-6), weights * (share * share) ** 2
            levels[pixel], last = torch.stack([images * weights, weights], 2), pixel
        return levels


def _coarser(fine: Tensor, gains: Tensor) -> list[Tensor]:
    """Return the further bands, blurring the gates' mean and their deviations apart.

    Blurring each gate under its own weights would shift it towards where they are large.
    """
    weighted, weights, gates = fine[:, :, 0] * gains, fine[:, :, 1], fine.shape[1]
    total = weighted.sum(1, keepdim=True)
    weighted -= weights * (total / (weights.sum(1, keepdim=True) + 1e-6))
    parts = torch.cat([total, weighted, weights], 1)
    halved, bands = reduced(fine.shape[3:], 2), []
    for before, after, pixel in zip(BANDS, BANDS[1:], (1, 2), strict=False):
        parts = _reduce(parts, halved, math.sqrt(after**2 - before**2) / pixel)
        deviations, weights = parts[:, 1:-gates], parts[:, -gates:]
        mean = parts[:, :1] / (weights.sum(1, keepdim=True) + 1e-6)
        bands.append(torch.stack([deviations + weights * mean, weights], 2))
    return bands


def _pooled(band: Tensor, gains: Tensor, shape: Sequence[int], controls: Sequence[int]) -> Tensor:
    """Return the structure, the mean, and each gate's mismatch, residual, excess and weight."""
    weighted, weights = band.unbind(2)
    # The root makes Poisson noise about equally strong everywhere.
    roots = (weighted / (weights + 1e-6)).mul_(gains).clamp_(min=0).add_(_OFFSET).sqrt_()
    mean = (weights * roots).sum(1, True).add_(1e-6 * _OFFSET**0.5) / (weights.sum(1, True) + 1e-6)
    excess = weights * (roots - mean)
    slopes = [derivative(mean, 2 + i) * (mean.shape[2 + i] / size) for i, size in enumerate(shape)]
    own = [*(excess * slope for slope in slopes), excess * (roots - mean), excess, weights]
    shared = [*(slopes[i] * slopes[j] for i, j in triangle(len(shape))), mean]
    return resize(torch.cat([*shared, torch.stack(own, 2).flatten(1, 2)], 1), controls)


def _pooled_by_kernel(
    band: Tensor, gains: Tensor, shape: Sequence[int], controls: Sequence[int]
) -> Tensor:
    """Do the same in one sweep, without the products ever leaving the cache."""
    ndim, pixels = len(shape), band.shape[3:]
    sizes = zip((1, *pixels)[-3:], (1, *controls)[-3:], strict=True)
    by_z, by_y, by_x = (resize_matrix(old, new) for old, new in sizes)
    parts = len(triangle(ndim)) + 1 + band.shape[1] * (ndim + 3)
    out = np.zeros((len(band), by_z.shape[0], by_y.shape[0], parts, pixels[-1]), np.float32)
    scales = np.divide(pixels, shape, dtype=np.float32)
    volumes = band.contiguous().numpy().reshape(*band.shape[:3], -1, *pixels[-2:])
    for gates, factors, target in zip(volumes, gains.numpy(), out, strict=True):
        kernels.pool_evidence(
            gates, factors.ravel(), _OFFSET, scales, by_z.numpy(), by_y.numpy(), target
        )
    return along_axes(torch.from_numpy(out), [by_x]).movedim(3, 1).reshape(-1, parts, *controls)


def triangle(ndim: int) -> list[tuple[int, int]]:
    return [(row, column) for row in range(ndim) for column in range(row, ndim)]


def reduced(shape: Sequence[int], factor: float) -> list[int]:
    """Return the shape of a grid whose elements are `factor` times larger."""
    return [max(math.ceil(size / factor), min(size, 2)) for size in shape]


def enlarge(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Interpolate the last axes by cubics, onto another division of the same box."""
    axes = zip(values.shape[-len(shape) :], shape, strict=True)
    return along_axes(values, [spline_matrix(a, b, 0, b) if a != b else None for a, b in axes])


def _reduce(values: Tensor, shape: Sequence[int], sigma: float) -> Tensor:
    """Blur the last axes by a Gaussian of `sigma` old pixels, and sample them on `shape`."""
    sizes = zip(values.shape[-len(shape) :], shape, strict=True)
    return along_axes(values, [_short_gaussian(old, sigma, new) for old, new in sizes])


@lru_cache(maxsize=256)
def _short_gaussian(size: int, sigma: float, new_size: int) -> Tensor:
    with torch.inference_mode(False):
        weights = gaussian_matrix(size, sigma, new_size)
        weights = weights * (weights > 1e-4)
        return weights / weights.sum(1, keepdim=True)


def _gains(gates: Tensor) -> Tensor:
    """Return the factors that give all gates one scale where they and the first were measured."""
    weighted, weights = gates[:, :, 0], gates[:, :, 1]
    axes = tuple(range(2, weights.ndim))
    own = (weighted * weights[:, :1]).sum(axes, keepdim=True)
    first = (weighted[:, :1] * weights).sum(axes, keepdim=True)
    return torch.clamp((abs(first) + 1e-6) / (abs(own) + 1e-6), 0.05, 20)
