"""Optimising the motion on the images, from what an earlier stage found or from zero."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from learned_motion.core.motion import voxel_sizes
from learned_motion.deform.fields import jacobian_determinant
from learned_motion.deform.sampling import pull
from learned_motion.motion.descend import descend, towards
from learned_motion.motion.estimate import Estimate
from learned_motion.motion.estimators.base import Stage
from learned_motion.motion.folds import unfolded
from learned_motion.motion.models.sampled import SampledModel
from learned_motion.motion.models.velocity import StationaryModel
from learned_motion.motion.pyramid import evenly_pulled
from learned_motion.motion.series import Series
from learned_motion.motion.terms.posterior import most_probable, refitted
from learned_motion.motion.terms.regularity import VelocityPrior
from learned_motion.motion.terms.similarity import Similarity

# These schedules are empirical; `benchmarks.motion` shows what a change costs in error and time.
# Blurs in pixels, with the steps at each, that bring a start within reach. In a series, they
# free a frame whose spots were matched to their neighbours.
_FROM_ZERO, _FROM_ESTIMATE = ((6.0, 4), (3.0, 5), (1.8, 4)), ((1.8, 3),)
# A series needs more steps than a pair, to learn how its frames move together. By the number of
# axes, fewer serve after the default network: on simulated PET pairs, more fitted the noise.
_PAIR_STEPS, _SERIES_STEPS = 4, 10
_ANCHORED_STEPS, _LEARNED_PAIR_STEPS = {2: 7, 3: 4}, {2: _PAIR_STEPS, 3: 2}
_SETTLED_PIXELS = 0.02


class Refinement(Stage):
    """Lowers the misfit between the images by a flow. Sampled fields stay, and it follows them."""

    def improve(self, series: Series, found: Estimate) -> Estimate:
        earlier = series.earlier
        if earlier is not None and earlier.contrast_changes:
            return found
        if found.fields is not None:
            found = replace(found, fields=_without_folds(found.fields))
            series, earlier = _aligned(series, found), None
        region, reference, action = series.region, series.reference, series.action
        velocity, prior = found.flow.values if found.flow else series.at_rest(), found.prior
        pair, learned = len(velocity) == 2, prior is not None and action == "intensity"
        anchor = prior.anchor if prior else None
        approach = () if pair or (anchor and region.ndim == 3) else _FROM_ESTIMATE
        approach = approach if replace(found, poses=None).moving else _FROM_ZERO
        if resumed := bool(earlier and earlier.flow and earlier.prior):
            assert earlier and earlier.flow and earlier.prior
            # An estimate from other counts is no anchor for these, but its smoothness still holds.
            velocity = velocity if anchor else earlier.flow.values
            prior, approach = replace(earlier.prior, anchor=anchor), ()
        for blur, steps in approach:
            similarity = Similarity(region, *series.on_pixels, action, blur)
            wide = VelocityPrior.wide(region, velocity, reference)
            velocity = descend(velocity, _Fit(similarity, wide).approach, steps)
        if not (anchor or resumed) or prior is None:
            prior = VelocityPrior.around(region, velocity, reference)
        steps = _ANCHORED_STEPS[region.ndim] if anchor else _SERIES_STEPS
        if pair:
            steps = _LEARNED_PAIR_STEPS[region.ndim] if learned else _PAIR_STEPS
        fit = _Fit(Similarity(region, *series.on_pixels, action, 1.0, resumed), prior, steps)
        velocity = descend(velocity, fit.learn, steps, fit.settled, fit.provisional)
        return replace(found, flow=StationaryModel(region, velocity), prior=fit.prior)


@dataclass(eq=False)
class _Fit:
    """Steps that lower the misfit plus the prior's energy."""

    similarity: Similarity
    prior: VelocityPrior
    steps_left: int = 0
    probes: Tensor | None = None

    def approach(self, velocity: Tensor) -> Tensor | None:
        """Take a bold step from afar, where the misfit says nothing yet about noise or prior."""
        return self._step(velocity, learns=False)

    def learn(self, velocity: Tensor) -> Tensor | None:
        """Also measure the noise, and refit the prior before every step but the last."""
        self.steps_left -= 1
        return self._step(velocity, learns=True)

    def settled(self, before: Tensor, after: Tensor) -> bool:
        step = float((after - before).square().mean().sqrt())
        return step < _SETTLED_PIXELS * self.prior.region.pixel_size

    def provisional(self) -> bool:
        return self.similarity.overtrusting

    def _step(self, velocity: Tensor, learns: bool) -> Tensor | None:
        model, importance = self.similarity.linearise(velocity, measure_noise=learns)
        if learns:
            model = model.restrained(velocity, self.prior.anchor)
        if learns and (self.steps_left > 0 or self.provisional()):
            target, self.prior, self.probes = refitted(model, velocity, self.prior, self.probes)
        else:
            target = most_probable(model, velocity, self.prior)

        def cost(trial: Tensor) -> float:
            energy = self.prior.whitened(trial[None]).square().sum()
            energy += (model.restraint * (trial - model.rest).square()).sum()
            return float((importance * self.similarity.compare(trial).misfit).sum() + energy)

        return towards(velocity, target, cost)


def _without_folds(model: SampledModel) -> SampledModel:
    sizes = voxel_sizes(model.controls.points, model.values)
    return replace(model, values=torch.stack([unfolded(u / sizes) * sizes for u in model.values]))


def _aligned(series: Series, found: Estimate) -> Series:
    """Return the series after the motion so far, in which only the rest is left to find."""
    fields = series.aligning(found)
    images = evenly_pulled(series.images[:, None], fields)
    if series.action == "mass":
        images = images * jacobian_determinant(fields)
    weights = pull(series.weights[:, None], fields, "zeros")
    return replace(series, images=images[:, 0], weights=weights[:, 0], earlier=None)
