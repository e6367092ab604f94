"""Gaussian random fields, and the deformations that they generate.

Fields are `(component, [z,] y, x)` pull fields in voxels. They are integrated and applied by
voxelmorph, so that no training pair is made by the warp that it is later used to test.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from data_synth.arrays import floats, library, white_noise


def random_field(
    channels: int, shape: Sequence[int], rng: np.random.Generator, length: float | Sequence[float]
) -> Tensor:
    """Draw fields of unit variance and covariance `exp(-r² / (2 length²))`, `r` in voxels."""
    bases, xp = [], library()
    for size, scale in zip(shape, np.broadcast_to(length, len(shape)), strict=True):
        knots = xp.asarray(np.arange(-2 * scale, size + 2.3 * scale, 0.6 * scale))
        exponent = ((xp.arange(size)[:, None] - knots) / scale) ** 2
        basis = xp.where(exponent < 20, xp.exp(-exponent), 0)
        bases.append(floats(basis / xp.linalg.norm(basis, axis=1, keepdims=True)))
    field = white_noise((channels, *(b.shape[1] for b in bases)), rng, "f8")
    for matrix in bases:
        field = torch.tensordot(field, matrix, ([1], [1]))
    return field


def random_velocity(
    shape: Sequence[int], rng: np.random.Generator, length: float | Sequence[float], rms: float
) -> Tensor:
    """Draw a smooth velocity whose every component has the standard deviation `rms`."""
    return rms * random_field(len(shape), shape, rng, length)


def integrate(velocity: Tensor, steps: int = 6) -> Tensor:
    """Return the displacement after unit time in a stationary velocity."""
    import voxelmorph  # Seconds to import, which the analytic phantoms should not cost.

    return voxelmorph.integrate_vec(velocity, steps, transformer=deform)


def deform(image: Tensor, displacement: Tensor) -> Tensor:
    """Return `image(x + displacement(x))`; the image may have a channel axis first."""
    import voxelmorph

    channels = image.reshape(-1, *displacement.shape[1:])
    moved = voxelmorph.spatial_transform(
        channels, displacement, non_spatial_dims=(0,), padding_mode="border"
    )
    return moved.reshape(image.shape)


def enlarge(field: Tensor, shape: Sequence[int]) -> Tensor:
    """Interpolate a field onto a finer grid with the same corners, in that grid's voxels."""
    ratios = (field.new_tensor(shape) - 1) / (field.new_tensor(field.shape[1:]) - 1)
    scaled = field * ratios.view(-1, *[1] * len(shape))
    mode = "bilinear" if len(shape) == 2 else "trilinear"
    return functional.interpolate(scaled[None], tuple(shape), mode=mode, align_corners=True)[0]
