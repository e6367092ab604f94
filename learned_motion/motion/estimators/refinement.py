"""Optimising another estimator's motion on the images, or finding it from zero."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from learned_motion.motion.estimators._gauss_newton import approach, refine
from learned_motion.motion.estimators._prior import VelocityPrior
from learned_motion.motion.estimators._similarity import Similarity
from learned_motion.motion.estimators.aligner import Aligner, Series
from learned_motion.motion.estimators.alignment import Alignment
from learned_motion.motion.estimators.network import SeriesAligner

# Blurs in pixels, with the steps at each, that bring a start within reach. In a series, they
# free a frame whose spots were matched to their neighbours.
_FROM_ZERO = ((6.0, 4), (3.0, 5), (1.8, 4))
_FROM_ESTIMATE = ((1.8, 3),)
_WIDEST_PIXELS = 4.0
_FINE_BLUR = 1.0
# A series needs more steps than a pair, to learn how its frames move together.
_PAIR_STEPS, _SERIES_STEPS = 4, 10
# In 3D an anchored start is so close that neither an approach nor more steps gain anything.
_ANCHORED_STEPS = {2: 7, 3: 4}
# On two volumes, more steps from the series network's field only fit the noise.
_LEARNED_PAIR_STEPS = {2: _PAIR_STEPS, 3: 2}


@dataclass(frozen=True, eq=False)
class Resting(Aligner):
    """The start of `motion=iterative`."""

    device: str | torch.device = "cpu"

    def find(self, series: Series, start: Alignment | None = None) -> Alignment:
        return Alignment(series.frame, series.at_rest())


class Refined(Aligner):
    """Lowers the misfit between the images, from what `first` finds."""

    refine: ClassVar[bool] = True
    improves: ClassVar[bool] = True

    def __init__(self, first: Aligner) -> None:
        self._first, self.weights, self.device = first, first.weights, first.device

    def unrefined(self) -> Aligner:
        return self._first

    def find(self, series: Series, start: Alignment | None = None) -> Alignment:
        frame, reference, action = series.frame, series.reference, series.action
        images, weights = series.on_pixels()
        begun, pair = self._begin(series, start), len(images) == 2
        velocity, prior = begun.velocity, begun.prior
        anchored = prior is not None and prior.anchor is not None
        close = pair or (anchored and frame.ndim == 3)
        stages = _FROM_ZERO if not velocity.any() else () if close else _FROM_ESTIMATE
        for blur, steps in stages if start is None else ():
            similarity = Similarity(frame, images, weights, action, blur)
            wide = VelocityPrior.wide(frame, velocity, reference, _WIDEST_PIXELS)
            velocity = approach(similarity, velocity, wide, steps)
        prior = prior or VelocityPrior.around(frame, velocity, reference)
        steps = _PAIR_STEPS if pair else _SERIES_STEPS
        if pair and action == "intensity" and isinstance(self._first, SeriesAligner):
            steps = _LEARNED_PAIR_STEPS[frame.ndim]
        steps = _ANCHORED_STEPS[frame.ndim] if anchored else steps
        aligned = start is not None and start.prior is not None
        similarity = Similarity(frame, images, weights, action, _FINE_BLUR, aligned)
        return Alignment(frame, *refine(similarity, velocity, prior, steps))

    def _begin(self, series: Series, start: Alignment | None) -> Alignment:
        if start is None:
            return self._first.find(series)
        if start.prior is None or start.prior.anchor is None:
            return start
        # An estimate from other counts is no anchor for these, but its smoothness still holds.
        fresh = self._first.find(series)
        anchor = fresh.prior.anchor if fresh.prior else None
        return replace(fresh, prior=replace(start.prior, anchor=anchor))
