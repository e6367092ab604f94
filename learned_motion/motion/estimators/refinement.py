"""Optimising the motion on the images, from what an earlier stage found or from zero."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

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
# A series needs more steps than a pair, to learn how its frames move together.
_PAIR_STEPS, _SERIES_STEPS = 4, 10
_SETTLED_PIXELS = 0.02


class Refinement(Stage):
    """Lowers the misfit between the images by a flow. Sampled fields stay, and it follows them."""

    def improve(self, series: Series, found: Estimate) -> Estimate:
        if series.earlier is not None and series.earlier.contrast_changes:
            return found
        if found.fields is not None:
            found = replace(found, fields=_without_folds(found.fields))
            series = _aligned(series, found)
        region, earlier = series.region, series.earlier
        anchor = found.prior.anchor if found.prior else None
        velocity = found.flow.values if found.flow else series.at_rest()
        approach, steps = _schedule(series, found)
        compared = partial(Similarity, region, *series.on_pixels, series.action)
        if earlier and earlier.flow and earlier.prior:
            # An estimate from other counts is no anchor for these, but its smoothness still holds.
            velocity = velocity if anchor else earlier.flow.values
            fit = _Fit(compared(1.0, aligned=True), replace(earlier.prior, anchor=anchor), steps)
        else:
            for blur, count in approach:
                wide = VelocityPrior.wide(region, velocity, series.reference)
                velocity = descend(velocity, _Fit(compared(blur), wide).approach, count)
            prior = found.prior if anchor else None
            prior = prior or VelocityPrior.around(region, velocity, series.reference)
            fit = _Fit(compared(1.0), prior, steps)
        velocity = descend(velocity, fit.learn, steps, fit.settled, fit.provisional)
        return replace(found, flow=StationaryModel(region, velocity), prior=fit.prior)


def _schedule(series: Series, found: Estimate) -> tuple[Sequence[tuple[float, int]], int]:
    """Return the approach, and the steps after it. Only the default network leaves a prior."""
    ndim, pair, prior = series.grid.ndim, len(series.gates) == 2, found.prior
    if not replace(found, poses=None).moving:
        return _FROM_ZERO, _PAIR_STEPS if pair else _SERIES_STEPS
    if pair:
        # On simulated PET volumes, more steps from that network's field only fitted the noise.
        return (), 2 if prior and ndim == 3 and series.action == "intensity" else _PAIR_STEPS
    if prior and prior.anchor:
        return (_FROM_ESTIMATE, 7) if ndim == 2 else ((), 4)
    return _FROM_ESTIMATE, _SERIES_STEPS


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
