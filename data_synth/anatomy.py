"""Random bodies for training series: ellipsoids within a wall, with texture and attenuation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from data_synth.arrays import Array, floats, library
from data_synth.canvas import Canvas, Vector
from data_synth.ellipsoids import log_uniform, sprinkle
from data_synth.fields import random_field

# An axis this many times longer than the image has no ends in it.
_ENDLESS = 50.0


@dataclass(frozen=True)
class Region:
    """An ellipsoid along the image's axes, in units of the voxels' in-plane size."""

    centre: Vector
    axes: Vector


@dataclass(frozen=True)
class Anatomy:
    """A body at rest.

    Attributes:
        values: its intensity.
        altered: the same after some organs have gained or lost contrast.
        density: relative to water, for attenuation.
        cavity: what lies inside the wall; None for objects that float in air.
        heart: a bright shell that may beat, if there is one.
    """

    values: Tensor
    altered: Tensor
    density: Tensor
    cavity: Region | None
    organs: tuple[Region, ...]
    heart: Region | None


def random_anatomy(
    shape: Sequence[int], spacing: Vector, rng: np.random.Generator, textured: bool
) -> Anatomy:
    """Draw a body, which is often longer than the first axis, or objects on their own."""
    ndim, xp = len(shape), library()
    canvas = Canvas(shape, spacing.tolist(), rng)
    altered, density = xp.zeros((2, *shape), dtype=xp.float32)
    size = float(np.mean(canvas.extent[-2:]))
    inside, cavity, warmth = xp.ones_like(altered), None, 0.0
    if rng.random() < (0.6 if ndim == 2 else 0.85):
        warmth = log_uniform(rng, 0.05, 0.7)
        axes = canvas.extent * rng.uniform(0.36, 0.62 if textured else 0.49, ndim)
        axes[0] *= _ENDLESS if rng.random() < (0.4 if ndim == 2 else 0.75) else 1
        body = Region(canvas.somewhere(0.02), axes)
        cavity = Region(body.centre, axes * rng.uniform(0.75, 0.96))
        density, inside = _whole(canvas, body), _whole(canvas, cavity)
        canvas.values += warmth * (inside + (density - inside) * log_uniform(rng, 0.5, 1.6))
        altered += canvas.values
    wall, wall_density = (xp.asarray(each, copy=True) for each in (canvas.values, density))

    organ_size, organs = size * log_uniform(rng, 0.04, 0.2), []
    count = 1 + rng.poisson(log_uniform(rng, 2, 24))
    sizes = np.minimum(1 + rng.exponential(organ_size, (count, 1)), 0.35 * size)
    # Large organs first, or they would hide the small ones.
    for axes in np.sort(sizes, 0)[::-1] * np.exp(rng.normal(0, 0.3, (count, ndim))):
        organs.append(Region(canvas.somewhere(0.33), axes))
        light = rng.random() < 0.3
        value = warmth * rng.uniform(0, 0.5) if light else log_uniform(rng, 0.15, 1.5)
        hollow = rng.uniform(0.5, 0.85) if rng.random() < 0.15 and not light else 0.0
        box, cover = canvas.cover(organs[-1].centre, axes, hollow=hollow)
        change = np.exp(rng.normal(0, 0.9)) if rng.random() < 0.6 else 1.0
        goals = (value, value * change, 0.3 if light else 1.0)
        for image, goal in zip((canvas.values, altered, density), goals, strict=True):
            image[box] += cover * (goal - image[box])
    for image, kept in ((canvas.values, wall), (altered, wall), (density, wall_density)):
        image += (1 - inside) * (kept - image)

    altered -= canvas.values
    _add_details(canvas, cavity, warmth, rng)
    heart = _add_heart(canvas, warmth, rng) if rng.random() < 0.2 else None
    bounds = wall_density if cavity else xp.ones_like(altered)
    pattern = _texture(shape, spacing, rng, textured) * floats(bounds)
    values, changed = (floats(canvas.values + extra) * pattern for extra in (0, altered))
    return Anatomy(values, changed.clamp(min=0), floats(density), cavity, tuple(organs), heart)


def _add_heart(canvas: Canvas, warmth: float, rng: np.random.Generator) -> Region:
    radius = min(log_uniform(rng, 5, 14), 0.3 * float(canvas.extent.min()))
    heart = Region(canvas.somewhere(0.2), radius * np.exp(rng.normal(0, 0.15, len(canvas.extent))))
    muscle = (warmth + 0.1) * log_uniform(rng, 2, 10)
    for size, value in ((1, muscle), (rng.uniform(0.55, 0.8), muscle * rng.uniform(0.05, 0.5))):
        canvas.paint(heart.centre, size * heart.axes, value)
    return heart


def _add_details(
    canvas: Canvas, cavity: Region | None, warmth: float, rng: np.random.Generator
) -> None:
    """Add hot spots, crowds of like spots, and bones in the wall."""
    ndim = len(canvas.extent)
    for _ in range(rng.poisson(log_uniform(rng, 0.7, 10))):
        axes = log_uniform(rng, 0.8, 3.5) * rng.uniform(0.7, 1.3, ndim)
        canvas.paint(canvas.somewhere(0.36), axes, log_uniform(rng, 0.5, 4), add=True)
    if rng.random() < (0.2 if cavity else 0.6):
        sprinkle(canvas, rng)
    for _ in range(rng.poisson((0.15 if cavity else 0.9) * (1 if ndim == 2 else 0.5))):
        _repeat(canvas, rng)
    if cavity and rng.random() < 0.6:
        value, radius = warmth * log_uniform(rng, 0.3, 3), log_uniform(rng, 1.2, 3.5)
        for _ in range(rng.poisson(log_uniform(rng, 3, 25))):
            endless = cavity.axes > canvas.extent
            heading = rng.normal(size=ndim) * ~endless
            on_wall = cavity.centre + cavity.axes * heading / (np.linalg.norm(heading) + 1e-9)
            centre = np.where(endless, canvas.somewhere(0.5), on_wall)
            canvas.paint(centre, radius * rng.uniform(0.7, 1.6, ndim), value, add=True)


def _repeat(canvas: Canvas, rng: np.random.Generator) -> None:
    """Add a patch of a periodic pattern, which matches itself one period away too."""
    ndim, xp = len(canvas.extent), library()
    axes = np.mean(canvas.extent) * rng.uniform(0.1, 0.3, ndim)
    box, cover = canvas.cover(canvas.somewhere(0.28), axes)
    turn = np.linalg.qr(rng.normal(size=(ndim, ndim)))[0] + rng.normal(0, 0.2, (ndim, ndim))
    waves = turn[: ndim if rng.random() < 0.85 else 1] * (2 * np.pi / log_uniform(rng, 5, 22))
    indices = xp.meshgrid(*(xp.arange(n, dtype=xp.float64) for n in cover.shape), indexing="ij")
    phases = xp.tensordot(xp.asarray(waves), xp.stack(indices), 1)
    crests = xp.clip(4 * (xp.cos(phases).mean(0) - rng.uniform(0.1, 0.5)), 0, 1)
    canvas.values[box] += cover * crests * log_uniform(rng, 0.4, 2)


def _texture(
    shape: Sequence[int], spacing: Vector, rng: np.random.Generator, textured: bool
) -> Tensor:
    def pattern(depth: float, length: float) -> Tensor:
        return depth * random_field(1, shape, rng, (length / spacing).tolist())[0]

    logarithm = pattern(rng.uniform(0, 0.25) * (rng.random() < 0.6), log_uniform(rng, 4, 30))
    if textured and rng.random() < 0.7:
        logarithm += pattern(log_uniform(rng, 0.03, 0.4), log_uniform(rng, 1.2, 3.5))
    return logarithm.exp()


def _whole(canvas: Canvas, region: Region) -> Array:
    box, cover = canvas.cover(region.centre, region.axes, turned=False)
    whole = library().zeros_like(canvas.values)
    whole[box] = cover
    return whole
