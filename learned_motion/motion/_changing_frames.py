"""Motion between frames whose contrast changes, as a tracer or a contrast agent spreads.

An organ that fills looks like one that swells. So frames that show such a change are compared by
`LocalContrast`, and their motion is held to be smooth and nearly to keep volumes.
"""

import math

import torch
from torch import Tensor

from learned_motion.deform.fields import derivative
from learned_motion.deform.sampling import pull
from learned_motion.deform.smoothing import resize
from learned_motion.motion._elastic import elastic_step
from learned_motion.motion._local_contrast import LocalContrast, evenly_pulled, roots
from learned_motion.motion._pyramid import reduced_shape, reduced_spacing
from learned_motion.motion.estimators._frame import Frame

_CELL_PIXELS = 6.0
# Blurs in pixels, with the steps at each.
_STAGES = ((3.0, 4), (1.8, 4), (1.0, 6))
# The springs against any strain and against a change of volume, from stiff to supple.
_MATERIALS = ((250.0, 2000.0), (40.0, 600.0), (8.0, 150.0))
# A suppler material must lower the cost by this much for each frame; noise alone gives less.
_WORTHWHILE = 0.12
_BARELY_SEEN = 0.2


class Frames:
    """Images and their weights on a frame's pixels. Velocities bring them onto the reference."""

    def __init__(self, frame: Frame, images: Tensor, weights: Tensor, reference: int) -> None:
        self._frame, self.reference = frame, reference
        self._images, weights = frame.shrink(images), frame.shrink(weights)
        # Where a scanner barely sees, an image is mostly noise.
        typical = weights.flatten(1).mean(1).view(-1, *[1] * frame.ndim)
        self._known = (weights > _BARELY_SEEN * typical).float()
        self.noisiness = (weights / typical.clamp(min=1e-30)).clamp(min=_BARELY_SEEN).rsqrt()
        self.exposures = typical.flatten() / typical.max().clamp(min=1e-30)
        self._spacing = [step / frame.pixel_size for step in frame.spacing]
        self.roots = self._roots(1.0)

    def cost(self, velocity: Tensor, region: Tensor | None = None) -> float:
        """Return how far the moved frames are from agreeing up to contrast, for each frame."""
        fields = self.fields(velocity)
        aligned = evenly_pulled(self.roots[:, None], fields)[:, 0]
        seen = pull(self._known[:, None], fields, "zeros")[:, 0]
        return LocalContrast(aligned, seen, self._spacing).cost(region) / (len(fields) - 1)

    def align(self) -> Tensor:
        """Return the velocities of the stiffest material that the frames do not speak against."""
        frame = self._frame
        cells = reduced_shape(frame.shape, self._spacing, _CELL_PIXELS)
        velocity = self._images.new_zeros(len(self._images), frame.ndim, *cells)
        best, least = velocity, math.inf
        for index, material in enumerate(_MATERIALS):
            for blur, steps in _STAGES[min(index, 1) :]:
                smooth = self._roots(blur)
                for _ in range(steps):
                    velocity = self._step(smooth, velocity, *material)
            if (cost := self.cost(velocity)) > least - _WORTHWHILE:
                break
            best, least = velocity, cost
        return resize(best, frame.cells)

    def _step(self, images: Tensor, velocity: Tensor, stiffness: float, bulk: float) -> Tensor:
        """Move each frame towards what the others predict of it."""
        size, cells, spacing = self._frame.pixel_size, velocity.shape[2:], self._spacing
        aligned, seen = self.moved(images, self.fields(velocity))
        local, steps = LocalContrast(aligned, seen, spacing), []
        gaps = reduced_spacing(self._frame.shape, spacing, cells)
        springs = velocity.new_full(cells, stiffness)
        for index, own in enumerate((velocity - velocity.mean(0)) / size):
            residual, precision = local.unexplained(index)
            midway = aligned[index] - residual / 2
            slopes = torch.stack([derivative(midway, k) / gap for k, gap in enumerate(spacing)])
            trust = precision * seen[index]
            steps.append(elastic_step(slopes, residual, trust, own, gaps, springs, bulk))
        step = torch.stack(steps)
        return velocity + size * (1 - 1 / len(step)) * (step - step[self.reference])

    def _roots(self, blur: float) -> Tensor:
        return roots(self._images, self._known, [blur / step for step in self._spacing])

    def fields(self, velocity: Tensor) -> Tensor:
        """Return the fields in pixels, for velocities on cells of any size."""
        frame = self._frame
        return frame.on_pixels(frame.flow(resize(velocity, frame.cells)))

    def moved(self, images: Tensor, fields: Tensor) -> tuple[Tensor, Tensor]:
        """Return images after their motion, and where each was measured."""
        return pull(images[:, None], fields)[:, 0], pull(self._known[:, None], fields, "zeros")[
            :, 0
        ]
