"""Refining the motion on the likelihood of the counts themselves."""

from dataclasses import replace

import torch
from torch import Tensor

from learned_motion.core.motion import Action
from learned_motion.motion.estimate import Estimate
from learned_motion.motion.region import crop
from learned_motion.motion.terms.posterior import most_probable
from learned_motion.motion.terms.quadratic import (
    LocalModel,
    image_slopes,
    noise_correlation,
    pooled_products,
)


def likelihood_step(
    found: Estimate, template: Tensor, ascents: Tensor, sensitivities: Tensor, action: Action
) -> Estimate:
    """Take one step of Fisher scoring on all gates' velocities.

    `ascents` holds each gate's gradient of the log-likelihood by the `template`, and
    `sensitivities` its sensitivity to it. The Fisher information is the variance of that
    gradient, so it is measured from the gradients at hand and costs no projection.
    """
    flow, prior = found.flow, found.prior
    assert flow is not None
    assert prior is not None
    region, velocity = flow.region, flow.values
    template, ascents, sensitivities = (
        crop(each, region.box) for each in (template, ascents, sensitivities)
    )
    # Only ratios matter, and these units keep single precision in range.
    unit = template.mean().clamp(min=1e-30)
    total = sensitivities.sum(0).clamp(min=1e-30)
    # What all gates ask for alike is a fault of the template, not of the motion.
    residuals = (ascents - sensitivities / total * ascents.sum(0)) * unit
    slopes = image_slopes(template / unit, region.grid.spacing, action)

    voxels = region.pool(torch.ones_like(template))
    variance = region.blur_controls(region.pool(residuals.square().sum(0)) / voxels, 1.0)
    variance = variance / (len(residuals) - 1) + 1e-20
    heaviest = int(sensitivities.flatten(1).sum(1).argmax())
    shared = noise_correlation(region, slopes, variance, residuals[heaviest], variance)
    weights = region.pool(sensitivities)
    model = LocalModel(
        region,
        slope=torch.stack([region.pool(residuals * part) for part in slopes], 1),
        structure=pooled_products(slopes, region.pool) * variance * shared,
        weights=(weights / weights.mean(0).clamp(min=1e-30)).unsqueeze(1),
    )
    velocity = most_probable(model.restrained(velocity, prior.anchor), velocity, prior)
    return replace(found, flow=replace(flow, values=velocity))
