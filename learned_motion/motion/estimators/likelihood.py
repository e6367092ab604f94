"""Refining the motion on the likelihood of the counts themselves."""

from dataclasses import replace

import torch
from torch import Tensor

from learned_motion.core.motion import Action
from learned_motion.motion.estimators._gauss_newton import newton_target
from learned_motion.motion.estimators._local_model import (
    LocalModel,
    image_slopes,
    noise_correlation,
    pooled_products,
)
from learned_motion.motion.estimators.alignment import Alignment


def likelihood_step(
    alignment: Alignment, template: Tensor, ascents: Tensor, sensitivities: Tensor, action: Action
) -> Alignment:
    """Take one step of Fisher scoring on all gates' velocities.

    `ascents` holds each gate's gradient of the log-likelihood by the `template`, and
    `sensitivities` its sensitivity to it. The Fisher information is the variance of that
    gradient, so it is measured from the gradients at hand and costs no projection.
    """
    frame, prior = alignment.frame, alignment.prior
    assert prior is not None
    template, ascents, sensitivities = map(frame.crop, (template, ascents, sensitivities))
    # Only ratios matter, and these units keep single precision in range.
    unit = template.mean().clamp(min=1e-30)
    total = sensitivities.sum(0).clamp(min=1e-30)
    # What all gates ask for alike is a fault of the template, not of the motion.
    residuals = (ascents - sensitivities / total * ascents.sum(0)) * unit
    slopes = image_slopes(template / unit, frame.full_spacing, action, power=1)

    voxels = frame.pool(torch.ones_like(template))
    variance = frame.blur_cells(frame.pool(residuals.square().sum(0)) / voxels, 1.0)
    variance = variance / (len(residuals) - 1) + 1e-20
    heaviest = int(sensitivities.flatten(1).sum(1).argmax())
    shared = noise_correlation(frame, slopes, variance, residuals[heaviest], variance)
    weights = frame.pool(sensitivities)
    model = LocalModel(
        frame,
        slope=torch.stack([frame.pool(residuals * part) for part in slopes], 1),
        structure=pooled_products(frame, slopes) * variance * shared,
        weights=(weights / weights.mean(0).clamp(min=1e-30)).unsqueeze(1),
    )
    velocity = alignment.velocity
    return replace(
        alignment, velocity=newton_target(model.restrained(velocity, prior.anchor), velocity, prior)
    )
