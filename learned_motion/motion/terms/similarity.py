"""How well images agree once they are moved onto the reference, measured against their noise."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from learned_motion.core.motion import Action
from learned_motion.deform.fields import derivative, warp
from learned_motion.deform.sampling import pull
from learned_motion.motion.region import Region, is_moving
from learned_motion.motion.terms.quadratic import (
    LocalModel,
    image_slopes,
    noise_correlation,
    pooled_products,
)
from learned_motion.networks.scaling import normalised

# Added before the square root, in units of a typical intensity; nothing is free of noise.
OFFSET = 0.05
# The share of the typical variance that every place has, so that no quiet one decides alone, and
# the least variance of all, for images without noise.
VARIANCE_FLOOR, SMALLEST_VARIANCE = 0.3, 1e-5
# Pixels that share a sample of noise in a sharp image, and how fast that estimate may grow.
_FIRST_SHARED = 15.0
_DOUBT_PER_STEP = 1.5


@dataclass(frozen=True, eq=False)
class Comparison:
    """Images aligned by a `velocity`: their mean, and each one's weight and deviation from it."""

    velocity: Tensor
    mean: Tensor
    deviations: Tensor
    weights: Tensor
    misfit: Tensor


class Similarity:
    """Squared differences of square roots, in which Poisson noise is about equal everywhere.

    The noise is measured from what is left between the images. Misalignment looks like noise that
    is correlated far and wide, and would talk the fit out of the very motion that it should find.
    So the correlation is first taken as short, and may only grow step by step.

    Args:
        images: `(gate, *pixels)`, each in any unit.
        exposures: how much each image has seen of each pixel.
        blur: the smoothing under which they are compared, in pixels.
        aligned: whether the first comparison will already show little but noise.
    """

    def __init__(
        self,
        region: Region,
        images: Tensor,
        exposures: Tensor,
        action: Action,
        blur: float,
        aligned: bool = False,
    ) -> None:
        self._region, self._action = region, action
        images, known = normalised(images.unsqueeze(1)), (exposures > 0).unsqueeze(1)
        if (known == known[0]).all():
            self._images = region.blur_pixels(images, blur)
        else:
            # What stands in for a frame's missing part must not be blurred into the rest.
            shares = known + 1e-4
            self._images = region.blur_pixels(images * shares, blur) / region.blur_pixels(
                shares, blur
            )
        self._exposures = (exposures / exposures.mean().clamp(min=1e-30)).unsqueeze(1)
        self._most_shared = math.inf if aligned else _FIRST_SHARED * blur ** (region.ndim / 2)
        self._pixels_per_point = region.pool(torch.ones_like(images[0, 0]))
        self._shared, self._noise_known, self.overtrusting = math.inf, False, False
        self._last: Comparison | None = None

    def compare(self, velocity: Tensor) -> Comparison:
        if self._last is not None and self._last.velocity is velocity:
            return self._last
        region = self._region
        moved, weights = self._images[:, 0].clone(), self._exposures[:, 0].clone()
        for gate in is_moving(velocity).nonzero()[:, 0].tolist():
            field = region.flow_on_pixels(velocity[gate, None])
            moved[gate] = warp(self._images[gate, None], field, self._action)[0, 0]
            weights[gate] = pull(self._exposures[gate, None], field, "zeros")[0, 0]
        moved.clamp_(min=0)
        axes = tuple(range(1, moved.ndim))
        # Scales are matched where all images see, since anatomy may leave some of them.
        totals = (moved * weights.amin(0)).sum(axes, keepdim=True) + 1e-6
        roots = (moved * (totals.mean() / totals) + OFFSET).sqrt()
        # Where no image has seen, their mean still shows no edge.
        mean = ((weights + 1e-9) * roots).sum(0) / (weights + 1e-9).sum(0)
        deviations = roots - mean
        misfit = region.pool((weights * deviations.square()).sum(0))
        self._last = Comparison(velocity, mean, deviations, weights, misfit)
        return self._last

    def linearise(self, velocity: Tensor, measure_noise: bool) -> tuple[LocalModel, Tensor]:
        """Return the local model, and the weight of each point's misfit in the chi-square."""
        region, found, others = self._region, self.compare(velocity), len(velocity) - 1
        slopes = image_slopes(found.mean, region.pixels.spacing, self._action, power=0.5)
        structure = pooled_products(slopes, region.pool)
        pixels = self._pixels_per_point
        variance = region.blur_controls(found.misfit / pixels, 2.5) / others
        lit = region.pool(found.mean.square() - OFFSET).clamp(min=0) + 1e-12
        variance += VARIANCE_FLOOR * (variance * lit).sum() / lit.sum() + SMALLEST_VARIANCE
        signal = self._signal_share(found, structure)
        importance = signal / variance
        if measure_noise and not self._noise_known:
            deviation = found.deviations[int(found.weights.flatten(1).sum(1).argmax())]
            self._follow(
                noise_correlation(region, slopes, importance * signal, deviation, variance)
            )
        importance = importance / min(self._shared, self._most_shared)
        weighted = found.weights * found.deviations
        slope = torch.stack([region.pool(weighted * part) for part in slopes], 1) * importance
        weights = (region.pool(found.weights) / pixels).unsqueeze(1)
        return LocalModel(region, slope, structure * importance * signal, weights), importance

    def _follow(self, shared: float) -> None:
        """Take in a measurement of how many pixels share one sample of noise."""
        self.overtrusting = shared > self._most_shared
        self._noise_known = abs(shared / self._shared - 1) < 0.1
        self._shared = min(shared, self._most_shared)
        self._most_shared = _DOUBT_PER_STEP * self._shared

    def _signal_share(self, found: Comparison, structure: Tensor) -> Tensor:
        """Return the share of the mean's slopes that is anatomy; noise has slopes too."""
        region = self._region
        rough = torch.zeros_like(found.mean)
        for deviation, weight in zip(found.deviations, found.weights, strict=True):
            for axis, step in enumerate(region.pixels.spacing):
                rough.addcmul_(derivative(deviation, axis).square_(), weight, value=step**-2)
        rough /= (len(found.weights) - 1) * found.weights.sum(0).clamp(min=1e-6)
        noise = region.blur_controls(region.pool(rough), 2.0)
        total = structure.diagonal()[..., : region.ndim].sum(-1)
        total = region.blur_controls(total, 0.7)
        return (1 - noise / total.clamp(min=1e-20)).clamp(min=0.1)
