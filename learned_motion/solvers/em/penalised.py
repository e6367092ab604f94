"""Maximising the likelihood less a penalty, with ordered subsets."""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from learned_motion.deform.smoothing import resize
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.slab import Slab
from learned_motion.solvers.em.subsets import Group

# A penalty's gradient and curvature at a template.
Derivatives = Callable[[Tensor], tuple[Tensor, Tensor]]

# Momentum speeds up the fine detail but gathers the subsets' noise, so the last pass has less.
_MOMENTUM = 0.75
_LAST_MOMENTUM = 0.4
_LEAST_FACTOR = 0.2
_FLOOR = 1e-6
# With half as many voxels, frames of few counts turn lumpy.
_REGION_VOXELS = 10
# Of the mean. The air is emptied so fast that it takes the skin along, which must grow back.
_LIFT = 0.1


def penalised_pass(
    model: JointModel,
    derivatives: Derivatives,
    slab: Slab,
    template: Tensor,
    groups: list[Group],
    last: bool,
    keeps_means: bool = False,
) -> tuple[Tensor, float]:
    """Go through the data once; return the template and the log-likelihood, like `em_pass`.

    Each update is a gradient step with momentum, scaled as in EM and shortened by the prior's
    curvature. The scale is the same for all subsets, or their pulls would not balance at the
    maximum. The `last` pass returns the mean of its updates, in which their noise cancels.
    Each rank updates its own `slab`, and the `derivatives` are those of the widened one.

    A strong prior slows the means of wide regions too, and lowers them. With `keeps_means`, they
    get the part of EM's step that the curvature took away, so that the counts alone set them.
    """
    share, momentum = 1 / len(groups), _LAST_MOMENTUM if last else _MOMENTUM
    seen = slab.own(model.total_sensitivity) > 0
    sensitivities = [slab.own(model.sensitivity(group)) for group in groups]
    largest = torch.where(seen, reduce(torch.maximum, sensitivities), torch.inf)
    floor, template = _FLOOR * slab.own(model.uniform()), slab.own(template)
    previous, mean, total = template, torch.zeros_like(template), 0.0
    for group, sensitivity in zip(groups, sensitivities, strict=True):
        ahead = torch.lerp(previous, template, 1 + momentum)
        ahead = torch.maximum(ahead, _LEAST_FACTOR * template)
        whole = slab.joined(ahead)
        gradient, curvature = map(slab.narrowed, derivatives(slab.widened(whole)))
        ratio, likelihood = model.backproject_ratio(whole, group)
        reach = ahead
        if keeps_means:
            step = slab.own(_regional_step(whole, ratio, model.sensitivity(group)))
            gradient, reach = gradient - step * ahead * curvature, ahead + _LIFT * model.level
        ascent = slab.own(ratio).sub_(sensitivity).sub_(gradient, alpha=share)
        ascent.div_(largest.addcmul(reach, curvature, value=share))
        moved = ahead.addcmul(reach, ascent).clamp_(min=_LEAST_FACTOR * ahead)
        previous, template = template, moved.clamp_(min=floor)
        mean.add_(template, alpha=share)
        total += likelihood
    return slab.joined(mean if last else template), total


def _regional_step(template: Tensor, ratio: Tensor, sensitivity: Tensor) -> Tensor:
    """Return by what share EM would change the counts of the region around each voxel."""
    regions = [-(-size // _REGION_VOXELS) for size in template.shape]
    found, expected = (
        resize(resize(template * each, regions), template.shape) for each in (ratio, sensitivity)
    )
    return found.sub_(expected).div_(expected.clamp_(min=1e-30))
