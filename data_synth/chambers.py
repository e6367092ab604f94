"""Chambers among random `Tissues`: those that contract, and one that only seems to as it fills."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from data_synth.canvas import Vector
from data_synth.ellipsoids import log_uniform
from data_synth.tissues import Tissues, cover, on_cells


def beating(scene: Tissues) -> tuple[Tensor, Tensor]:
    """Paint a thick-walled chamber beside a thin-walled one. Return their velocity and cover.

    In 3D their long axis is the first, as in a stack of short-axis slices.
    """
    rng, ndim = scene.rng, scene.ndim
    radius = scene.extent[-1] * log_uniform(rng, *((0.085, 0.25) if ndim == 2 else (0.11, 0.27)))
    wall = max(radius * log_uniform(rng, 0.16, 0.8 if ndim == 2 else 0.65), 2)
    axes = radius * np.exp(rng.normal(0, 0.06, ndim)) * [rng.uniform(2, 3.4), 1, 1][-ndim:]
    angle = rng.uniform(0, 2 * math.pi)
    sideways = (radius + wall) * np.array([0, math.sin(angle), math.cos(angle)][-ndim:])
    centre, below_base = scene.somewhere(0.08) - 0.4 * sideways, torch.ones(())
    if ndim == 3:
        # The chambers are widest at their base, which is often in the first slice.
        middle = (centre[0] - 0.6 * axes[0]) * (rng.random() < 0.35)
        centre[0] = max(middle, scene.spacing[0] * rng.uniform(2, 7))
        below_base = cover((scene.points[0] - centre[0]) / scene.spacing[0])
    beside = centre + sideways * rng.uniform(0.6, 1.1)
    other = (axes + wall) * rng.uniform(0.75, 1.35, ndim) * [0.8, 1, 1][-ndim:]
    left = scene.blob(centre, axes, rng.uniform(0, 0.05), turned=False)
    right = scene.roughened(scene.blob(beside, other, rng.uniform(0.03, 0.15), turned=False))
    outer = left + wall * (0.15 * scene.field(1.5 * radius)[0]).exp()
    around = torch.maximum(outer, right + rng.uniform(0.5, 2))

    bright, level = rng.random() < 0.85, rng.uniform(0.45, 1)
    blood = scene.tissue(level if bright else None)
    muscle = scene.tissue(level * rng.uniform(0.12, 0.55) if bright else None)
    if rng.random() < 0.7:
        scene.paint(cover(around + rng.uniform(1, 3) * scene.field(radius)[0] + 1))
    if ndim == 3:
        atria = cover((scene.field(0.6 * radius)[0] + 0.5) * 0.5 * radius)
        scene.paint(cover(around) * atria, blood)
    scene.labels.zero_()
    scene.paint(cover(around) * below_base, muscle)
    for label, depth in ((0, torch.minimum(right, -outer)), (2, left)):
        if label:
            scene.paint(cover(outer) * below_base, muscle, 1)
        swirls = rng.uniform(0, 0.15) * scene.pattern(rng.uniform(2, 5), 0.9)
        flowing = scene.vector(rng.uniform(0.75, 1.1) * np.array([1, rng.uniform(0.75, 1.1)]))
        scene.paint(cover(depth) * below_base, blood * flowing * swirls.exp(), label)
        scene.paint(_ridges(scene, depth, radius) * cover(depth) * below_base, muscle)

    # A thick wall closes its chamber furthest.
    share = float(np.clip(rng.uniform(0.65, 1.2) - 0.9 * wall / radius, 0.25, 0.95))
    velocity = _sink(scene, centre, axes, share, 1.0)
    towards = centre + (beside - centre) * rng.uniform(1, 1.35)
    velocity += _sink(scene, towards, other, rng.uniform(0.68, 1), 0.55)
    # The thin wall also closes in on the thick one, like bellows.
    gap, within, near = on_cells(torch.stack([(-outer).clamp(min=0), right[0], around[0]]))
    offsets = scene.cells - scene.vector(centre)
    reach = torch.sigmoid(within / rng.uniform(1.5, 3) + 2)
    closing = rng.uniform(0, 1.6) * (1.05 - share)
    velocity -= closing * gap * reach * functional.normalize(offsets, dim=0)
    if ndim == 3:
        # The base descends towards the apex, which stays.
        descent = (axes[0] - offsets[0].abs()).clamp(min=0) * torch.sigmoid(near / 1.5 + 2)
        velocity[0] = (1.05 - share) * rng.uniform(0.3, 0.7) * descent
    return velocity, cover(around[0] + 3)


def filling(scene: Tissues) -> None:
    """Paint a wall that takes up tracer from its chamber, and so seems to swell."""
    rng = scene.rng
    radius = scene.extent[-1] * log_uniform(rng, 0.06, 0.22)
    depth = scene.blob(scene.somewhere(0.18), radius * np.exp(rng.normal(0, 0.1, scene.ndim)), 0.03)
    near = cover(depth + 6)
    around = float((scene.values[0] * near).sum() / near.sum()) + 0.02
    pool = around * log_uniform(rng, 1.5, 10) * np.array([1, log_uniform(rng, 0.15, 0.75)])
    wall = around * np.array([log_uniform(rng, 0.8, 1.5), log_uniform(rng, 1.3, 6)])
    wall[1] = pool[1] * rng.uniform(0.8, 1.2) if rng.random() < 0.3 else wall[1]
    scene.paint(cover(depth + max(radius * rng.uniform(0.2, 0.6), 2)), scene.vector(wall), 1)
    scene.paint(cover(depth), scene.vector(pool), 2)
    scene.values /= scene.values.max()


def shrinking(scene: Tissues) -> tuple[Tensor, Tensor]:
    """Paint a plain ball or ring, and return its velocity and cover.

    It looks like a chamber that fills, but keeps its levels, and by that the two are told apart.
    """
    rng = scene.rng
    radius = scene.extent[-1] * log_uniform(rng, 0.08, 0.3)
    centre, axes = scene.somewhere(0.12), radius * np.exp(rng.normal(0, 0.1, scene.ndim))
    depth = scene.blob(centre, axes, rng.uniform(0, 0.08), turned=False)
    wall = max(radius * rng.uniform(0.2, 0.6), 2) * (rng.random() < 0.5)
    scene.paint(cover(depth + wall), scene.tissue(rng.uniform(0.5, 1)), 1)
    if wall:
        scene.paint(cover(depth), scene.tissue(), 2)
    scene.values /= scene.values.max()
    return _sink(scene, centre, axes, rng.uniform(0.55, 0.95), 0.7), cover(depth + wall + 3)


def _ridges(scene: Tissues, depth: Tensor, radius: float) -> Tensor:
    """Return the cover of muscle that lines a chamber, counts as part of it, and closes up."""
    rng, clear = scene.rng, torch.ones(())
    closing = scene.vector(np.array([0, rng.uniform(0, 1.3)]))
    fine, papillary = (1.2, 0.05, rng.uniform(0.2, 0.9)), (max(0.17 * radius, 1.2), 0.25, 1)
    for length, lies, strength in (fine, papillary):
        band = torch.exp(-(((depth / radius - lies) / rng.uniform(0.12, 0.25)) ** 2))
        pattern = scene.pattern(length, rng.uniform(0.2, 0.9)) + closing + 3 * band
        clear = clear * (1 - strength * cover((pattern - rng.uniform(2.8, 4.2)) * length))
    return 1 - clear


def _sink(scene: Tissues, centre: Vector, axes: Vector, share: float, reach: float) -> Tensor:
    """Return a flow that leaves a `share` of a chamber's radius. Around it, the wall thickens."""
    rng = scene.rng
    core, power = share ** rng.uniform(0.5, 0.95), rng.uniform(0.33, 0.65)
    far = 1 + reach * rng.uniform(0.7, 2)

    def rate(radius: Tensor) -> Tensor:
        return (1 + (radius / core) ** 6) ** -power * torch.exp(-((radius / far) ** 4))

    way = torch.linspace(share, 1, 16)
    strain = (1 - share) * (1 / (way * rate(way))).mean()
    offsets = scene.cells - scene.vector(centre)
    flow = 0.15 * core * axes[-1] * scene.flow(axes[-1]) - offsets
    return strain * flow * rate((offsets / scene.vector(axes)).square().sum(0).sqrt())
