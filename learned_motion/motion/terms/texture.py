"""The measure for sharp, textured images, in which organs may slide along each other.

It is `Σ log(c + local mean of (N(moving(x + u)) - N(fixed))²) + Σ λ (κ² + |∇u|²)^0.3`.
`N` gives every small window zero mean and unit variance, so shading and a change
of contrast do not count. The logarithm discounts windows that match nowhere. Strains above `κ`
grow ever cheaper, so a slip along a surface costs less than the same spread widely.
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from learned_motion.core.grid import reduced_shape
from learned_motion.core.motion import as_vector
from learned_motion.deform.fields import derivative
from learned_motion.deform.sampling import pull
from learned_motion.deform.smoothing import gaussian_blur, resize
from learned_motion.motion.descend import descend
from learned_motion.motion.pyramid import pixel_size, reduced_spacing, shrink_measured
from learned_motion.motion.terms.elasticity import elastic_step
from learned_motion.motion.terms.quadratic import image_slopes

# These are empirical; `benchmarks.sliding` shows what a change costs in error and time.
_MOST_PIXELS = {2: 512**2, 3: 1_000_000}
_COARSEST_SIDE = 14
_LEVEL_RATIO = 1.5
# In pixels of a level: the blur, the window of `N`, that of the logarithm, and control points' gap.
_BLUR, _WINDOW, _TRUST_WINDOW, _CONTROL = 0.7, 1.9, 1.5, 2.0
# A window is flat below this share of the typical variance.
_FLAT = 0.01
_SMALLEST_MISFIT = 0.03
_STIFFNESS = 18.0
_SLIPPING_STRAIN = 0.1
_COARSE_STEPS, _FINE_STEPS = 8, 4
_MANY_PIXELS = 200_000
# The springs weaken by this power of the squared strain, and by so much at a typical edge.
_POWER, _EDGE = 0.7, 2.0
_CHOICE_WINDOW, _SHORTER = 2.0, 0.4
# A change in the logarithm of the misfit that fitting the noise does not bring.
_CLEAR = 0.5


class Level:
    """A fixed and a moving image, stacked in that order, on pixels of `size` mm."""

    def __init__(self, pair: Tensor, weights: Tensor, spacing: Sequence[float], size: float):
        full = pair.shape[1:]
        self.size, self.shape = size, reduced_shape(full, spacing, size)
        self.spacing = reduced_spacing(full, spacing, self.shape)
        self.controls = reduced_shape(full, spacing, _CONTROL * size)
        self._control_spacing = reduced_spacing(full, spacing, self.controls)
        images, weights = shrink_measured(pair, weights, self.shape, _BLUR)
        self._weights = (weights > 0.9).float()
        variances = self._centred(images)[1].flatten(1)
        # Weighted by the deviation, so that neither air nor the strongest edges set the level.
        roots = variances.sqrt().sqrt() * self._weights.flatten(1)
        typical = (roots**3).sum(1) / roots.sum(1).clamp(min=1e-30)
        images = images / typical.clamp(min=1e-20).view(-1, *[1] * len(full))
        # Organs slide along their surfaces, where the image has edges.
        edges = resize(self._centred(images[0])[1], self.controls).sqrt()
        self._springs = _STIFFNESS / (1 + _EDGE * edges)
        self._fixed, self._moving = self._normalised(images[0]), images[1]

    def compare(self, field: Tensor) -> tuple[Tensor, Tensor]:
        """Return the normalised moving image under a field in mm, and where both are measured."""
        field = (resize(field, self.shape) / as_vector(self.spacing, field))[None]
        moved = pull(self._moving[None, None], field)[0, 0]
        seen = pull(self._weights[1:, None], field, "zeros")[0, 0] * self._weights[0]
        return self._normalised(moved), seen

    def progress(self, before: Tensor, after: Tensor) -> float:
        """Return the share of the structure that matches clearly better, less the opposite."""
        (first, seen), (second, also_seen) = self.compare(before), self.compare(after)
        structure = self._blur(self._fixed.square(), _WINDOW) * seen * also_seen
        lead = self._blur(self._cost(first) - self._cost(second), _CHOICE_WINDOW)
        return float(
            (structure * lead.sign() * (lead.abs() > _CLEAR)).sum() / (structure.sum() + 1e-9)
        )

    def best_of(self, field: Tensor, other: Tensor, rest: Tensor | float = 0.0) -> Tensor:
        """Take, place by place, the other field where it matches better."""
        (first, seen), (second, also_seen) = self.compare(field), self.compare(other)
        lead = (self._cost(first) - self._cost(second)) * seen * also_seen
        lead = resize(self._blur(lead, _CHOICE_WINDOW), self.controls)
        # Ribs match their neighbours too, so where there is structure the shorter way is favoured.
        favour = _SHORTER * resize(self._blur(self._fixed.square(), _WINDOW), self.controls)
        lengths = [(each - rest).square().sum(0).sqrt() for each in (field, other)]
        saved = (lengths[0] - lengths[1]) / self.size
        return torch.where(lead + favour * saved.clamp(-2, 2) / 2 > 0, other, field)

    def _cost(self, moved: Tensor) -> Tensor:
        return self._misfit(moved - self._fixed).log()

    def descend(self, field: Tensor, rest: Tensor | float = 0.0) -> Tensor:
        """Improve a field in mm on this level's control points; at `rest` it has no strain."""
        many = math.prod(self.shape) > _MANY_PIXELS
        return descend(field, partial(self._step, rest), _FINE_STEPS if many else _COARSE_STEPS)

    def _misfit(self, residual: Tensor) -> Tensor:
        return self._blur(residual.square(), _TRUST_WINDOW) + _SMALLEST_MISFIT

    def _step(self, rest: Tensor | float, field: Tensor) -> Tensor:
        """Take a Gauss-Newton step, with the weights of both robust terms held."""
        moved, seen = self.compare(field)
        residual, mean = moved - self._fixed, moved.lerp(self._fixed, 0.5)
        trust = seen / self._misfit(residual)
        slopes = image_slopes(mean, [step / self.size for step in self.spacing])
        gaps, pixels = (
            [step / self.size for step in self._control_spacing],
            (field - rest) / self.size,
        )
        strains = torch.cat([derivative(pixels, 1 + axis) / gap for axis, gap in enumerate(gaps)])
        springs = self._springs * (1 + strains.square().sum(0) / _SLIPPING_STRAIN**2) ** -_POWER
        return field + self.size * elastic_step(slopes, residual, trust, pixels, gaps, springs)

    def _blur(self, values: Tensor, pixels: float) -> Tensor:
        return gaussian_blur(values, [pixels * self.size / step for step in self.spacing])

    def _centred(self, images: Tensor) -> tuple[Tensor, Tensor]:
        detail = images - self._blur(images, _WINDOW)
        return detail, self._blur(detail.square(), _WINDOW)

    def _normalised(self, image: Tensor) -> Tensor:
        detail, variance = self._centred(image)
        return detail * (variance + _FLAT).rsqrt()


def levels(pair: Tensor, weights: Tensor, spacing: Sequence[float]) -> list[Level]:
    """Return the pyramid of a pair, from coarse to fine."""
    shape = pair.shape[1:]
    sizes = [pixel_size(shape, spacing, _MOST_PIXELS[len(shape)])]
    side = sorted(count * step for count, step in zip(shape, spacing, strict=True))[-2]
    while side / (_LEVEL_RATIO * sizes[-1]) >= _COARSEST_SIDE:
        sizes.append(_LEVEL_RATIO * sizes[-1])
    return [Level(pair, weights, spacing, size) for size in reversed(sizes)]


def slide(pyramid: Sequence[Level], start: Tensor, rest: Tensor | None = None) -> Tensor:
    """Go on from a `(component, ...)` pull field in mm, on the last level's control points.

    Coarser levels would blur that field away. So they only propose another, which takes its place
    where it matches better. Strain and the length of the way are counted from the field `rest`.
    """
    *coarser, finest = pyramid
    proposal = start
    for index, level in enumerate(coarser):
        proposal = level.descend(resize(proposal, level.controls))
        if index and math.prod(level.shape) < _MANY_PIXELS:
            # Blurred, organs drag the wall along, and its ribs then match their neighbours.
            proposal = level.descend(level.best_of(proposal, level.descend(0 * proposal)))
    relaxed = 0.0 if rest is None else resize(rest, finest.controls)
    field = finest.descend(resize(start, finest.controls), relaxed)
    if coarser:
        field = finest.best_of(field, finest.descend(resize(proposal, finest.controls)), relaxed)
    return finest.descend(field, relaxed)
