"""Motion between frames whose contrast changes, as a tracer or a contrast agent spreads.

An organ that fills looks like one that swells. So frames that show such a change are compared by
`LocalContrast`, and their motion is held to be smooth and nearly to keep volumes.
"""

import math
from functools import partial

import torch
from torch import Tensor

from learned_motion.core.grid import reduced_shape
from learned_motion.deform.sampling import pull
from learned_motion.deform.smoothing import resize
from learned_motion.motion.descend import descend
from learned_motion.motion.pyramid import evenly_pulled, reduced_spacing
from learned_motion.motion.series import Series
from learned_motion.motion.terms.elasticity import elastic_step
from learned_motion.motion.terms.local_contrast import LocalContrast, roots
from learned_motion.motion.terms.quadratic import image_slopes

# These are empirical, for hearts that fill with tracer while they shift, as in the tests.
_CONTROL_PIXELS = 6.0
# Blurs in pixels, with the steps at each.
_STAGES = ((3.0, 4), (1.8, 4), (1.0, 6))
# The springs against any strain and against a change of volume, from stiff to supple.
_MATERIALS = ((250.0, 2000.0), (40.0, 600.0), (8.0, 150.0))
# A suppler material must lower the cost by this much for each frame; noise alone gives less.
_WORTHWHILE = 0.12
_BARELY_SEEN = 0.2


class ChangingFrames:
    """A series on its region's pixels. Fields, in pixels, bring the frames onto the reference."""

    def __init__(self, series: Series) -> None:
        self._region = region = series.region
        (self._images, weights), self.reference = series.on_pixels, series.reference
        # Where a scanner barely sees, an image is mostly noise.
        typical = weights.flatten(1).mean(1).view(-1, *[1] * region.ndim)
        self._known = (weights > _BARELY_SEEN * typical).float()
        self.noisiness = (weights / typical.clamp(min=1e-30)).clamp(min=_BARELY_SEEN).rsqrt()
        self.exposures = typical.flatten() / typical.max().clamp(min=1e-30)
        self._spacing = [step / region.pixel_size for step in region.pixels.spacing]
        self.roots = self._roots(1.0)

    def seen(self, fields: Tensor) -> Tensor:
        """Return where each frame was measured, after its motion."""
        return pull(self._known[:, None], fields, "zeros")[:, 0]

    def cost(self, fields: Tensor, mask: Tensor | None = None) -> float:
        """Return how far the moved frames are from agreeing up to contrast, for each frame."""
        aligned = evenly_pulled(self.roots[:, None], fields)[:, 0]
        local = LocalContrast(aligned, self.seen(fields), self._spacing)
        return local.cost(mask) / (len(fields) - 1)

    def align(self) -> Tensor:
        """Return the velocities of the stiffest material that the frames do not speak against."""
        region = self._region
        shape = reduced_shape(region.pixels.shape, self._spacing, _CONTROL_PIXELS)
        velocity = self._images.new_zeros(len(self._images), region.ndim, *shape)
        best, least = velocity, math.inf
        for index, material in enumerate(_MATERIALS):
            for blur, steps in _STAGES[min(index, 1) :]:
                step = partial(self._step, self._roots(blur), *material)
                velocity = descend(velocity, step, steps)
            if (cost := self.cost(self._fields(velocity))) > least - _WORTHWHILE:
                break
            best, least = velocity, cost
        return resize(best, region.controls.shape)

    def _step(self, images: Tensor, stiffness: float, bulk: float, velocity: Tensor) -> Tensor:
        """Move each frame towards what the others predict of it."""
        size, shape, spacing = self._region.pixel_size, velocity.shape[2:], self._spacing
        fields = self._fields(velocity)
        aligned, seen = pull(images[:, None], fields)[:, 0], self.seen(fields)
        local, steps = LocalContrast(aligned, seen, spacing), []
        gaps = reduced_spacing(self._region.pixels.shape, spacing, shape)
        springs = velocity.new_full(shape, stiffness)
        for index, own in enumerate((velocity - velocity.mean(0)) / size):
            residual, precision = local.unexplained(index)
            slopes = image_slopes(aligned[index] - residual / 2, spacing)
            trust = precision * seen[index]
            steps.append(elastic_step(slopes, residual, trust, own, gaps, springs, bulk))
        step = torch.stack(steps)
        return velocity + size * (1 - 1 / len(step)) * (step - step[self.reference])

    def _roots(self, blur: float) -> Tensor:
        return roots(self._images, self._known, [blur / step for step in self._spacing])

    def _fields(self, velocity: Tensor) -> Tensor:
        return self._region.flow_on_pixels(resize(velocity, self._region.controls.shape))
