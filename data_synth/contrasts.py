"""Training pairs of detailed images, in one contrast or two, with their true motion."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from data_synth.arrays import white_noise
from data_synth.bodies import Body
from data_synth.ellipsoids import log_uniform
from data_synth.noise import few_views, filtered, softened
from data_synth.series import (
    OFF_CENTRE,
    STRIDE,
    emitted,
    field_of_view,
    flowed,
    make_series,
    pulled,
    resized,
)
from data_synth.tissues import LABELS, Tissues, cover, on_cells

# Cells that are drawn beyond every side, from where anatomy can move in.
_MARGIN = 2
# Each kind of pair has odds in 2D and in 3D, and odds that no tissue, some tissues and all have
# another value in the second image.
_KINDS = {
    "moves": ((0.25, 0.39), (0.42, 0.16, 0.42)),
    "people": ((0.09, 0.27), (0.75, 0.05, 0.2)),
    "beats": ((0.41, 0.22), (0.92, 0.04, 0.04)),
    "still": ((0.08, 0.06), (0.2, 0.55, 0.25)),
    "corrected": ((0.08, 0.01), (1, 0, 0)),
    "fills": ((0.09, 0.05), (0.6, 0.4, 0)),
}


class LabelledPair(NamedTuple):
    """A `Series` of two, and `(2, LABELS, *shape)`: a few structures' shares of each voxel."""

    images: Tensor
    weights: Tensor
    displacement: Tensor
    support: Tensor
    labels: Tensor


def make_labelled_pair(shape: Sequence[int], seed: int | Sequence[int]) -> LabelledPair:
    """Return the pair of a seed. One in ten is from `make_series`, and has no structures.

    >>> make_labelled_pair((32, 48), seed=0).labels.shape
    torch.Size([2, 3, 32, 48])
    """
    rng, ndim = np.random.default_rng(seed), len(shape)
    cells = [math.ceil(size / STRIDE) for size in shape]
    if rng.random() < 0.1:
        series = make_series(shape, 4, int(rng.integers(2**62)))
        images, weights, truth = (part[[0, 2]] for part in series[:3])
        labels = torch.zeros(2, LABELS, *images.shape[1:])
        return LabelledPair(images, weights, truth, series.support, labels)
    kind = rng.choice(list(_KINDS), p=[odds[ndim - 2] for odds, _ in _KINDS.values()])
    spacing, thick = np.ones(ndim), ndim == 3 and rng.random() < (0.8 if kind == "beats" else 0.15)
    if thick or rng.random() < 0.2:
        spacing[0] = rng.uniform(1.6, 2.2) if thick else log_uniform(rng, 0.8, 1.6)
    changed = rng.choice([0, 0.3, 1], p=_KINDS[kind][1])
    unlike = rng.uniform(0.2, 0.9) if kind in ("people", "beats") else 0.0
    drawn = [STRIDE * (size + 2 * _MARGIN) for size in cells]
    scene = Tissues(drawn, spacing, rng, changed, unlike)
    body = Body(scene, "beats" if kind == "still" and rng.random() < 0.3 else kind)
    if kind == "still" or (kind == "fills" and rng.random() < 0.25):
        body.velocity.zero_()
    elif kind == "corrected":
        body.nudge()
    else:
        largest = 1.5 if kind in ("beats", "fills") else 9 - 2 * ndim
        body.move(kind == "people", log_uniform(rng, 0.25 if rng.random() < 0.4 else 1, largest))
        _disturb(scene, body)

    velocity = (body.velocity / scene.vector(STRIDE * spacing))[None]
    fields = torch.cat([flowed(-velocity, 6), flowed(velocity, 6)])
    back = torch.cat([0 * fields[:1], fields[:1]])
    places = exact = resized(STRIDE * back + OFF_CENTRE, drawn)
    if rng.random() < 0.35:
        # An image that is sampled too coarsely shows each fine structure a little elsewhere.
        places = places + rng.uniform(0.15, 0.7) * white_noise(places.shape, rng)
    clean = pulled(scene.values[:, None], places)[:, 0].clamp(min=0)
    if kind == "moves" and rng.random() < 0.3:
        # A dark tissue, such as lung, brightens as it is compressed.
        slopes = [torch.gradient(back[:, [axis]], dim=2 + axis)[0] for axis in range(ndim)]
        clean *= (resized(torch.stack(slopes).sum(0), drawn)[:, 0] * (-4 * clean).exp()).exp()
    parts = torch.cat([body.support.expand(1, 2, *drawn), scene.labels])
    parts = pulled(parts.transpose(0, 1), exact)
    order = [0, 1] if rng.random() < 0.5 else [1, 0]
    clean, parts = _inner(clean[order], ndim, STRIDE), _inner(parts[order], ndim, STRIDE)
    truth = _inner(torch.stack([0 * fields[0], STRIDE * fields[order[1]]]), ndim, 1)
    images = (
        _corrected(clean, rng)
        if kind == "corrected"
        else _measured(clean, changed == 1, thick, rng)
    )
    weights = field_of_view(images.shape, rng)
    support = on_cells(parts[0, :1].clamp(max=1) * weights[:1])
    return LabelledPair(images * weights, weights, truth, support, parts[:, 1:])


def _disturb(scene: Tissues, body: Body) -> None:
    """Sometimes strip the wall or erase a part in one image, or add a spot that moves alone."""
    rng, which = scene.rng, int(scene.rng.integers(2))
    if rng.random() < 0.17:
        scene.values[which] *= (kept := cover(body.depth + rng.uniform(-1, 1)))
        body.support = body.support * kept
    if rng.random() < 0.06:
        axes = scene.extent[-1] * rng.uniform(0.05, 0.25, scene.ndim)
        hole = cover(scene.blob(scene.somewhere(0.35), axes, 0.2))
        scene.values[which].lerp_(scene.tissue()[0] * (rng.random() < 0.5), hole)
        body.support = body.support * (1 - 0.8 * hole)
    if rng.random() < 0.08:
        centre, width = scene.somewhere(0.4), rng.uniform(1, 3)
        height = log_uniform(rng, 2, 150)
        for image in scene.values:
            offsets = scene.points - scene.vector(centre + rng.normal(0, 4, scene.ndim))
            image += height * (offsets.square().sum(0) / (-2 * width**2)).clamp(min=-30).exp()


def _measured(clean: Tensor, modalities: bool, thick: bool, rng: np.random.Generator) -> Tensor:
    """Blur, shade and add noise; two `modalities` do so each in its own way."""
    if modalities and rng.random() < 0.6:
        return torch.cat([_measured(one[None], False, thick, rng) for one in clean])
    if rng.random() < (0.3 if len(clean) == 1 else 0.07):
        return emitted(softened(clean, rng.uniform(0.5, 1.5)) + 1e-4, None, rng, 30.0)[0]
    shape = clean.shape[1:]
    blur = rng.uniform(0.1, 0.7) if rng.random() < 0.8 else rng.uniform(0.7, 1.4)
    images = softened(clean, blur) ** rng.uniform(0.8, 1.25)
    if rng.random() < 0.6:
        knots = white_noise((len(clean), 1, *[3] * len(shape)), rng)
        images *= (log_uniform(rng, 0.03, 0.5) * resized(knots, shape)[:, 0]).exp()
    if thick:
        slices = (max(round(shape[0] / rng.uniform(1.5, 3.2)), 2), shape[1], shape[2])
        images = functional.adaptive_avg_pool3d(images, slices)
    grain = softened(white_noise(images.shape, rng), rng.uniform(0, 1))
    grain *= log_uniform(rng, 0.002, 0.06) / grain.std()
    noisy = images + grain * ((3 * images).sqrt() if rng.random() < 0.3 else 1)
    if rng.random() < 0.3:
        noisy *= images > 0.01
    return resized((noisy.abs() if rng.random() < 0.65 else noisy)[:, None], shape)[:, 0]


def _corrected(clean: Tensor, rng: np.random.Generator) -> Tensor:
    """Return a template, and the same after a step towards a few views of the second image."""
    first, second = softened(clean, rng.uniform(0.3, 1))
    shape, span = tuple(first.shape), math.pi if rng.random() < 0.6 else rng.uniform(0.5, 2.5)
    response = few_views(shape, int(log_uniform(rng, 4, 60)), span, rng.uniform(0, 0.3), rng)
    change = filtered(second - first, response)
    grain = softened(filtered(white_noise(shape, rng), response)[None], 0.8)[0]
    change += grain * (rng.uniform(0.1, 1.3) * change.std() / grain.std())
    return torch.stack([first, first + change]).clamp(min=0)


def _inner(values: Tensor, ndim: int, scale: int) -> Tensor:
    return functional.pad(values, [-scale * _MARGIN] * 2 * ndim)
