"""Random images made of ellipsoids, after section 2.3 of Öktem, Pouchol and Verdier (2019)."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from data_synth.arrays import floats
from data_synth.canvas import Canvas


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def random_image(
    shape: Sequence[int],
    rng: np.random.Generator,
    spacing: Sequence[float] | None = None,
    open_ends: bool = False,
) -> Tensor:
    """Draw organs, shells and hot spots, often inside a warm body.

    `spacing` gives the voxels' relative sizes. The image vanishes at its boundary, except, with
    `open_ends`, along the first axis, where a patient is longer than the scanner.
    """
    canvas = Canvas(shape, spacing or [1.0] * len(shape), rng)
    size = float(np.mean(canvas.extent))
    warmth = log_uniform(rng, 0.03, 0.6) if rng.random() < 0.65 else 0.0
    if warmth:
        axes = canvas.extent * rng.uniform(0.28, 0.48, len(shape))
        axes[0] *= 4 if open_ends else 1
        canvas.paint(canvas.somewhere(0.05), axes, warmth, turned=False)
    organ_size = size * log_uniform(rng, 0.04, 0.16)
    for _ in range(1 + rng.poisson(log_uniform(rng, 2, 30))):
        axes = np.minimum(1 + rng.exponential(organ_size, len(shape)), 0.4 * size)
        value = warmth * rng.uniform(0, 0.5) if rng.random() < 0.25 else log_uniform(rng, 0.15, 1.5)
        wall = rng.uniform(0.5, 0.85) if rng.random() < 0.15 else 0.0
        canvas.paint(canvas.somewhere(0.33), axes, value, hollow=wall, add=rng.random() < 0.4)
    for _ in range(rng.poisson(log_uniform(rng, 1, 12))):
        axes = log_uniform(rng, 0.8, 4) * rng.uniform(0.7, 1.3, len(shape))
        canvas.paint(canvas.somewhere(0.36), axes, log_uniform(rng, 0.5, 5), add=True)
    if rng.random() < 0.35:
        sprinkle(canvas, rng)
    return floats(canvas.values) * _boundary_mask(shape, open_ends)


def sprinkle(canvas: Canvas, rng: np.random.Generator) -> None:
    """Add crowds of like spots, among which a registration can pick the wrong neighbour."""
    ndim = len(canvas.extent)
    for _ in range(1 + rng.poisson(1.5)):
        centre, radius = canvas.somewhere(0.25), log_uniform(rng, 1.2, 5)
        value, reach = log_uniform(rng, 0.5, 2), canvas.extent * rng.uniform(0.1, 0.25)
        for _ in range(min(int(0.4 * np.prod(reach / radius)) + 2, 25)):
            position = centre + reach * rng.uniform(-1, 1, ndim)
            canvas.paint(position, np.full(ndim, radius), value, turned=False)


def _boundary_mask(shape: Sequence[int], open_ends: bool) -> Tensor:
    mask = torch.ones(())
    for axis, size in enumerate(shape):
        from_edge = torch.minimum(torch.arange(size), torch.arange(size).flip(0))
        taper = (from_edge / max(0.06 * size, 1)).clamp(max=1)
        mask = mask[..., None] * (torch.ones(size) if open_ends and axis == 0 else taper)
    return mask
