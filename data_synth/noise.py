"""The look of early reconstructions: blur, correlated noise and streaks.

After n iterations ML-EM has recovered a spatial frequency f to about `1 - exp(-n c / f)`, and
the noise that it lets through has the ramp filter's power, which grows with f. Both are applied
in the Fourier domain, a hundred times faster than reconstructing.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from data_synth.arrays import white_noise
from data_synth.ellipsoids import log_uniform


@dataclass(frozen=True)
class ImageQuality:
    """What two gates of one scan share.

    `response` filters the object and `noise_spectrum` white noise. The relative noise falls as
    the intensity to the power `-noise_slope`.
    """

    response: Tensor
    noise_spectrum: Tensor
    noise_slope: float


def random_scan(shape: tuple[int, ...], rng: np.random.Generator) -> ImageQuality:
    frequencies = _frequencies(shape)
    in_plane = torch.hypot(*frequencies[-2:]).clamp(min=1e-4)
    converged = 1 - torch.exp(-log_uniform(rng, 0.03, 0.6) / in_plane)
    converged = converged * _gaussian(frequencies, rng.uniform(0.2, 1.1))
    spectrum = converged * in_plane.sqrt()
    return ImageQuality(
        response=converged * _gaussian(frequencies, rng.uniform(0, 1.2)),
        noise_spectrum=spectrum / spectrum.square().mean().sqrt(),
        noise_slope=rng.uniform(0, 0.45),
    )


def blurred(image: Tensor, response: Tensor) -> Tensor:
    return filtered(image, response).clamp(min=0)


def softened(images: Tensor, sigma: float) -> Tensor:
    """Blur a stack of images by a Gaussian of `sigma` voxels, which does not wrap around."""
    for size in images.shape[1:]:
        index = torch.arange(size)
        exponents = -0.5 * ((index[:, None] - index) / max(sigma, 0.05)) ** 2
        weights = torch.where(exponents > -12, exponents.exp(), 0)
        images = torch.tensordot(images, weights / weights.sum(0), ([1], [0]))
    return images


def noisy(image: Tensor, scan: ImageQuality, level: float, rng: np.random.Generator) -> Tensor:
    """Add positive, unbiased noise that is `level` times a typical intensity."""
    white = white_noise(image.shape, rng)
    typical = image.square().sum() / image.sum().clamp(min=1e-12)
    relative = (image / typical.clamp(min=1e-12) + 0.02) ** -scan.noise_slope
    spread = (level * relative).clamp(max=1.0)
    return image * torch.exp(spread * filtered(white, scan.noise_spectrum) - spread**2 / 2)


def few_views(
    shape: tuple[int, ...], views: int, span: float, filled: float, rng: np.random.Generator
) -> Tensor:
    """Return the response of `views` projections spread over `span` radians.

    Each projection measures one line through the Fourier plane. `filled` is how much of the
    rest a prior has restored.
    """
    along_y, along_x = _frequencies(shape)[-2:]
    angles = torch.arange(views) * span / views + rng.uniform(0, math.pi)
    distances = (along_y[..., None] * angles.cos() - along_x[..., None] * angles.sin()).abs()
    measured = torch.exp(-0.5 * (distances.amin(-1) * max(shape[-2:])).square().clamp(max=40))
    return filled + (1 - filled) * measured


def _frequencies(shape: tuple[int, ...]) -> tuple[Tensor, ...]:
    axes = [*(torch.fft.fftfreq(size) for size in shape[:-1]), torch.fft.rfftfreq(shape[-1])]
    return tuple(axis.view(-1, *[1] * (len(shape) - 1 - index)) for index, axis in enumerate(axes))


def _gaussian(frequencies: tuple[Tensor, ...], sigma: float) -> Tensor:
    squared = sum((axis**2 for axis in frequencies), torch.zeros(()))
    return torch.exp(-2 * (math.pi * sigma) ** 2 * squared)


def filtered(image: Tensor, response: Tensor) -> Tensor:
    return torch.fft.irfftn(torch.fft.rfftn(image) * response, image.shape)
