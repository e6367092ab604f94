"""The self-check on split counts, with the gates divided among ranks."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.measurements import Likelihood
from learned_motion.core.motion import Action
from learned_motion.core.progress import track
from learned_motion.deform.fields import warp
from learned_motion.deform.sampling import pull
from learned_motion.deform.smoothing import gaussian_blur
from learned_motion.motion.check import Advantage, together
from learned_motion.motion.estimate import Estimate
from learned_motion.motion.estimators.voxel_check import image_advantages
from learned_motion.motion.models.base import gate_fields
from learned_motion.motion.series import Series
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.early_images import events_per_voxel

Advantages = dict[int, Advantage]

# Counts for each voxel, and the reference's blur in voxels that predicted best at them.
_BLURS = ((0.1, 0.6, 4.0), (2.2, 1.7, 1.0))


def check_trial(
    unseen: GatedData,
    trial: Estimate,
    series: Series,
    counts: float,
    other_half: Callable[[], Series],
) -> tuple[Estimate, Advantages]:
    """Score motion that other counts than the `unseen` gave; its poses alone, if they do as well.

    `series` and `counts` are as in `check_gates`. Under changing contrast no gate's image predicts
    another's counts, so images of the `other_half` are compared.
    """
    others = other_half() if trial.contrast_changes else None

    def scored(motion: Estimate) -> tuple[Estimate, Advantages]:
        if others is None:
            return motion, check_gates(unseen, motion, series, counts)
        fields = gate_fields(motion.inverse(), others.grid, len(others.gates)).to(others.images)
        found = image_advantages(others, fields)
        return motion, _shared(unseen, {k: it for k, it in found.items() if unseen.ranks.owns(k)})

    rigid = [] if trial.poses is None else [trial.rigid()]
    return max(map(scored, [*rigid, trial]), key=lambda it: together(it[1].values()).gain)


def check_gates(unseen: GatedData, motion: Estimate, series: Series, counts: float) -> Advantages:
    """Score every gate's motion. The reference's image in the `series` is from so many `counts`."""
    settings, images = unseen.settings, dict(zip(series.gates, series.images, strict=True))
    times = counts / unseen.counts[settings.reference]
    reference = _smooth_reference(series, times * events_per_voxel(unseen))
    own = {}
    for gate, parts in track(unseen.parts.items(), "Checking the motion"):
        if gate != settings.reference:
            field = motion.field_on(series.grid, unseen.states[gate]).to(reference)
            own[gate] = _advantage(reference, field, settings.action, parts, images[gate], counts)
    return _shared(unseen, own)


def _shared(data: GatedData, own: Advantages) -> Advantages:
    """Give every rank the same figures, and so the same verdict, however its processor rounds."""
    return {
        gate: Advantage(*map(data.ranks.sum_number, own.get(gate, (0.0, 0.0))))
        for gate in data.gates
        if gate != data.settings.reference
    }


def _smooth_reference(series: Series, counts_per_voxel: float) -> Tensor:
    """Return the reference gate's image, smoothed so that it predicts other counts well."""
    image, sensitivity = series.images[series.reference], series.weights[series.reference]
    blur, spacing = round(float(np.interp(counts_per_voxel, *_BLURS)), 1), series.grid.spacing
    sigmas = [blur * spacing[-1] / step for step in spacing]
    weights = sensitivity / sensitivity.max().clamp(min=1e-30)
    blurred, coverage = gaussian_blur(torch.stack([image * weights, weights]), sigmas)
    smooth = blurred / coverage.clamp(min=1e-4)
    # A stray count where the image is empty must not decide.
    return smooth + 0.01 * (smooth * weights).sum() / weights.sum().clamp(min=1e-30)


def _advantage(
    reference: Tensor,
    field: Tensor,
    action: Action,
    unseen: Sequence[Likelihood],
    own_image: Tensor,
    reference_counts: float,
) -> Advantage:
    """Predict a gate's `unseen` counts from the reference alone, moved by `field` and unmoved.

    Other gates stay out of the prediction, since fields that are all wrong in the same way
    would confirm one another. `own_image` serves only to set the scale of the predictions.
    """
    image, field = reference[None, None], field[None]
    # Interpolation smooths, which would favour any motion; the still image gets as much of it.
    fraction = field - field.floor()
    nudge = fraction * (1 - fraction)
    still = (pull(image, nudge) + pull(image, -nudge)) / 2
    sensitivity = torch.stack([part.sensitivity for part in unseen]).sum(0)
    trues = (sensitivity * own_image).sum()
    moved, still = (
        guess[0, 0] * (trues / (sensitivity * guess).sum().clamp(min=1e-30))
        for guess in (warp(image, field, action).clamp(min=0), still)
    )
    parts = unseen[0].joined(unseen[1:])
    gains, variances = zip(*(part.compare(moved, still) for part in parts), strict=True)
    # The reference's own noise adds to that of the counts.
    inflation = 1 + sum(part.counts for part in unseen) / reference_counts
    return Advantage(sum(gains), inflation * sum(variances))
