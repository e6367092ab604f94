"""Motion from a registration network."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import torch
from torch import Tensor, nn

from learned_motion.core.errors import SolverError
from learned_motion.core.motion import as_vector
from learned_motion.deform.sampling import pull
from learned_motion.deform.smoothing import resize
from learned_motion.motion.estimators._frame import Frame
from learned_motion.motion.estimators._prior import Anchor, VelocityPrior
from learned_motion.motion.estimators.aligner import Aligner, Series
from learned_motion.motion.estimators.alignment import Alignment
from learned_motion.networks.one_pass import OnePassNetwork
from learned_motion.networks.series import SeriesNetwork
from learned_motion.networks.series_evidence import enlarge


@dataclass(frozen=True, eq=False)
class PairAligner(Aligner):
    """Matches each gate to the reference, with a network that takes two images."""

    improves: ClassVar[bool] = True

    network: nn.Module
    weights: Path | None = None
    device: str | torch.device = "cpu"

    def find(self, series: Series, start: Alignment | None = None) -> Alignment:
        images, velocity = series.frame.shrink(series.images), series.at_rest()
        others = [index for index in range(len(images)) if index != series.reference]
        velocity[others] = self._predict(series.frame, images[others], images[series.reference])
        return Alignment(series.frame, velocity)

    @torch.no_grad()
    def realign(
        self, start: Alignment, series: Tensor, template: Tensor, reference: int
    ) -> Alignment:
        """Match each frame, moved as in `start`, to the template."""
        frame = start.frame
        images, target = (frame.shrink(values.to(start.velocity)) for values in (series, template))
        aligned = pull(images.unsqueeze(1), frame.on_pixels(frame.flow(start.velocity)))[:, 0]
        steps = self._predict(frame, aligned, target)
        return Alignment(frame, start.velocity + steps - steps[reference])

    def _predict(self, frame: Frame, moving: Tensor, fixed: Tensor) -> Tensor:
        network = self.network
        register = network.coarse_to_fine if isinstance(network, OnePassNetwork) else network
        with torch.inference_mode():
            velocity = register(moving.unsqueeze(1), fixed.expand_as(moving).unsqueeze(1))
            velocity = resize(velocity, frame.cells)
        return _finite(velocity) * as_vector(frame.spacing, velocity)


@dataclass(frozen=True, eq=False)
class SeriesAligner(Aligner):
    """Registers all gates together, and says how uncertain the result is."""

    network: SeriesNetwork
    weights: Path | None = None
    device: str | torch.device = "cpu"

    def find(self, series: Series, start: Alignment | None = None) -> Alignment:
        frame, reference = series.frame, series.reference
        # The network takes the reference first. Rolling keeps the order of a cycle.
        images, weights = (
            None if each is None else frame.shrink(each).roll(-reference, 0)[None]
            for each in (series.images, series.weights)
        )
        assert images is not None
        with torch.inference_mode():
            estimate = self.network.series(images, weights)
        sizes = as_vector(frame.spacing, images)
        displacement = enlarge(_finite(estimate.fields[-1][0, 1:]), frame.cells) * sizes
        velocity = torch.cat([series.at_rest()[:1], frame.velocity_of(displacement)])
        velocity = velocity.roll(reference, 0)
        if series.action == "mass" or len(velocity) == 2:
            # It is too sure of itself there: it does not know that compression brightens, and in
            # a pair no third gate can show an artefact to be one.
            return Alignment(frame, velocity)
        spread = resize(estimate.spread[0, 1:].mean(0), frame.cells) * sizes
        prior = VelocityPrior.around(frame, velocity, reference)
        return Alignment(frame, velocity, replace(prior, anchor=Anchor(velocity, spread)))


def _finite(field: Tensor) -> Tensor:
    if not math.isfinite(field.sum()):
        raise SolverError("The network gave a field that is not finite; check its weights.")
    return field
