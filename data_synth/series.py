"""Training series with their true motion, made on the fly from a seed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from data_synth import noise
from data_synth.anatomy import Anatomy, random_anatomy
from data_synth.arrays import floats, white_noise
from data_synth.ellipsoids import log_uniform
from data_synth.emission import early_images
from data_synth.fields import random_field
from data_synth.motions import Motions

# Fields are drawn and integrated on cells of this many voxels a side.
STRIDE = 2
# Drawn beyond both ends of the first axis, from where anatomy can move in.
_MARGIN = 6
# Sampling this far from the voxels smooths gate 0 as much as the others are on average.
OFF_CENTRE = 0.21


class Series(NamedTuple):
    """Noisy gates with `images[k](x + displacement[k](x)) ≈ images[0](x)`.

    `images` and `weights` are `(gate, [z,] y, x)`; a weight is the exposure of a voxel, and zero
    where it was not measured. `displacement` is `(gate, component, *cells)` in voxels, on cells
    of `STRIDE` voxels, and `support` weighs from 0 to 1 where on them it matters.
    """

    images: Tensor
    weights: Tensor
    displacement: Tensor
    support: Tensor


def make_series(shape: Sequence[int], gates: int, seed: int | Sequence[int]) -> Series:
    """Return the series of a seed: early PET images, CT or MR images, or sparse views.

    Odd sizes are rounded up.

    >>> make_series((32, 48), gates=3, seed=0).displacement.shape
    torch.Size([3, 2, 16, 24])
    """
    rng, ndim = np.random.default_rng(seed), len(shape)
    cells = [math.ceil(size / STRIDE) for size in (shape[0] + 2 * _MARGIN, *shape[1:])]
    spacing = np.ones(ndim)
    if rng.random() < (0.5 if ndim == 3 else 0.2):
        spacing[0] = log_uniform(rng, 0.6, 2.2 if ndim == 3 else 1.6)
    odds = [0.62, 0.18, 0.2] if ndim == 2 else [0.72, 0.2, 0.08]
    measure = [emitted, _direct, _sparse_views][rng.choice(3, p=odds)]
    drawn = [STRIDE * size for size in cells]
    anatomy = random_anatomy(drawn, spacing, rng, textured=measure is not emitted)
    steps = STRIDE * spacing
    velocity = Motions(anatomy, cells, steps, rng).series(gates)
    velocity /= floats(steps).view(-1, *[1] * ndim)
    in_view = slice(_MARGIN // STRIDE, -_MARGIN // STRIDE)
    there, back = (flowed(each)[:, :, in_view] for each in (velocity, -velocity))
    attenuated = measure is emitted and anatomy.cavity is not None and rng.random() < 0.55
    clean, density = _moved(anatomy, back, attenuated, rng)
    images, weights = measure(clean, density, rng)
    weights = weights * field_of_view(images.shape, rng)
    support = (clean[:1, None] / (0.5 * clean[0].mean() + 1e-12)).clamp(max=1)
    support = resized(support * (weights[:1, None] > 0), there.shape[2:])[0]
    return Series(images * (weights > 0), weights, STRIDE * there, support)


def _moved(
    anatomy: Anatomy, back: Tensor, attenuated: bool, rng: np.random.Generator
) -> tuple[Tensor, Tensor | None]:
    """Return the gates' clean images, and their densities if those are needed."""
    gates, ndim = back.shape[:2]
    shape = [STRIDE * size for size in back.shape[2:]]
    sources = anatomy.values.expand(gates, 1, *anatomy.values.shape)
    if rng.random() < 0.15:
        course = torch.linspace(0, rng.uniform(0.3, 1), gates) ** log_uniform(rng, 0.5, 2)
        sources = sources.lerp(anatomy.altered, course.view(-1, *[1] * (ndim + 1)))
    if rng.random() < 0.1:
        # In an image that was resampled, nothing lies beyond the ends to move in.
        sources = sources.clone()
        sources[:, :, :_MARGIN] = sources[:, :, -_MARGIN:] = 0
    if attenuated:
        sources = torch.cat([sources, anatomy.density.expand_as(sources)], 1)
    field = resized(STRIDE * back + OFF_CENTRE, shape)
    field[:, 0] += _MARGIN
    moved = pulled(sources, field)
    if rng.random() < 0.1:
        # Compression brightens, to first order.
        slopes = [torch.gradient(back[:, [axis]], dim=2 + axis)[0] for axis in range(ndim)]
        moved[:, :1] *= resized(torch.stack(slopes).sum(0), shape).exp()
    return noise.softened(moved[:, 0], rng.uniform(0, 1.2)), moved[:, 1] if attenuated else None


def emitted(
    clean: Tensor, density: Tensor | None, rng: np.random.Generator, dose: float = 1.0
) -> tuple[Tensor, Tensor]:
    gates, ndim = len(clean), clean.ndim - 1
    durations = floats(np.exp(rng.normal(0, 0.5, gates) * (rng.random() < 0.4)))
    exposures = durations.view(-1, *[1] * ndim)
    if ndim == 3:
        # A scanner with oblique lines is most sensitive in its middle.
        planes = torch.linspace(-1, 1, clean.shape[1] + 2)[1:-1].view(-1, 1, 1)
        plateau = log_uniform(rng, 0.08, 1)
        exposures = exposures * ((1 - planes.abs()) / plateau).clamp(rng.uniform(0.05, 0.5), 1)
    occupied = (clean[0] > 0.5 * clean[0].mean()).sum()
    # Few counts are the more common, since that is where a learned prior has most to give.
    least, most = (0.25, 200) if ndim == 2 else (0.06, 80)
    counts = occupied * least * (most / least) ** rng.random() ** 1.4
    exposures = exposures / exposures.mean()
    rate = dose * counts.clamp(min=300) / clean[0].sum().clamp(min=1e-6)
    return early_images(clean, density, rate * exposures, rng), exposures.expand_as(clean)


def _direct(
    clean: Tensor, density: Tensor | None, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Add the noise of CT or MRI, and the shading of coils."""
    shape = clean.shape[1:]
    if rng.random() < 0.4:
        shading = random_field(len(clean), shape, rng, log_uniform(rng, 15, 50))
        clean = clean * torch.exp(rng.uniform(0, 0.15) * shading)
    white = white_noise(clean.shape, rng)
    grain = noise.softened(white, rng.uniform(0, 0.9))
    level = log_uniform(rng, 0.004, 0.4) * _typical(clean) / grain.std()
    noisy = clean + level * grain
    return noisy.abs() if rng.random() < 0.5 else noisy, torch.ones_like(clean)


def _sparse_views(
    clean: Tensor, density: Tensor | None, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Correct a guess of each gate by that gate's own few views, as the variational solvers do."""
    shape = tuple(clean.shape[1:])
    views = int(log_uniform(rng, 4, 60))
    span = math.pi if rng.random() < 0.85 else rng.uniform(0.3, 2.5)
    guess = clean.mean(0) if rng.random() < 0.4 else clean[0]
    level = log_uniform(rng, 0.01, 0.5) * _typical(clean)
    strength, blur = rng.uniform(0.6, 1), rng.uniform(0.3, 1)
    images = []
    for image in clean:
        white = white_noise(shape, rng)
        response = strength * noise.few_views(shape, views, span, 0.0, rng)
        images.append(guess + noise.filtered(image - guess + level * white, response))
    if rng.random() < 0.5:
        images[0] = clean[0]
    return noise.softened(torch.stack(images), blur).clamp(min=0), torch.ones_like(clean)


def field_of_view(shape: Sequence[int], rng: np.random.Generator) -> Tensor:
    """Sometimes cut an end off some of the gates."""
    seen = torch.ones(tuple(shape))
    if rng.random() < 0.12:
        axis = 1 if rng.random() < 0.6 else int(rng.integers(1, len(shape)))
        for gate in np.flatnonzero(rng.random(shape[0]) < 0.5):
            lost = int(shape[axis] * rng.uniform(0.05, 0.3))
            seen[gate].narrow(axis - 1, rng.choice([0, shape[axis] - lost]), lost).zero_()
    return seen


def _typical(images: Tensor) -> Tensor:
    return images[0].square().sum() / images[0].sum().clamp(min=1e-12)


def flowed(velocity: Tensor, squarings: int = 4) -> Tensor:
    field = velocity / 2**squarings
    for _ in range(squarings):
        field = field + pulled(field, field)
    return field


def pulled(images: Tensor, field: Tensor) -> Tensor:
    """Sample by torch's own interpolation, so that no series is made by the warp that it tests."""
    parts: list[Tensor] = []
    for axis, (size, moves) in enumerate(zip(images.shape[2:], field.unbind(1), strict=True)):
        index = torch.arange(moves.shape[1 + axis]).view(-1, *[1] * (moves.ndim - 2 - axis))
        parts.insert(0, (moves + (index + 0.5 - size / 2)) * (2 / size))
    return functional.grid_sample(images, torch.stack(parts, -1), "bilinear", "border", False)


def resized(values: Tensor, shape: Sequence[int]) -> Tensor:
    return functional.interpolate(
        values, tuple(shape), mode="bilinear" if len(shape) == 2 else "trilinear"
    )
