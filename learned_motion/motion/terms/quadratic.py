"""The data's cost as a quadratic function of a small further motion."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from learned_motion.core.motion import Action
from learned_motion.deform.fields import derivative
from learned_motion.deform.smoothing import along_axes, resize
from learned_motion.motion.region import Region
from learned_motion.motion.terms.regularity import Anchor

# No scanner's noise is correlated further. What looks so, as where moving organs shade a scan
# with many counts, is a small systematic difference, and no reason to distrust the rest.
_MOST_SHARED = 150.0
# How far the default network's errors are alike, by the number of axes.
_ALIKE_PIXELS = {2: 40.0, 3: 6.0}


def image_slopes(
    image: Tensor, spacing: Sequence[float], action: Action = "intensity", power: float = 1.0
) -> Tensor:
    """Return how an image changes with each part of a small motion, stacked on a first axis.

    The parts are the displacement in mm and, for the action `mass`, its divergence. `image` is
    an intensity raised to `power`.
    """
    slopes = [derivative(image, axis).div_(step) for axis, step in enumerate(spacing)]
    return torch.stack([*slopes, power * image] if action == "mass" else slopes)


def pooled_products(values: Tensor, pool: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the outer product of a stack of images with itself, `(row, column, *pooled)`."""
    rows = [pool(image * values[row:]) for row, image in enumerate(values)]
    products = values.new_empty(len(values), *rows[0].shape)
    for row, pooled in enumerate(rows):
        products[row, row:] = products[row:, row] = pooled
    return products


def noise_correlation(
    region: Region, slopes: Tensor, importance: Tensor, noise: Tensor, variance: Tensor
) -> float:
    """Return how many pixels share one sample of noise, at the frequencies of the slopes.

    `importance` weighs the squared slopes, and `variance` is the noise's, at each control point.
    """
    slopes, axes = slopes[: region.ndim], tuple(range(1, slopes.ndim))
    edges = region.pool(slopes.square().sum(0)) * importance
    emphasis = region.blur_controls(edges, 1.5) / variance
    scales = resize(torch.stack([importance, emphasis]), noise.shape).sqrt()
    signals = torch.cat([slopes * scales[0], (noise * scales[1])[None]])
    sizes = [size + -size % 8 if size > 8 else size for size in noise.shape]  # Primes are slow.
    spectra = torch.fft.rfftn(signals, sizes, axes)
    powers = spectra.real.square().addcmul_(spectra.imag, spectra.imag)
    of_slopes, of_noise = powers[:-1].sum(0).cpu().double(), powers[-1].cpu().double()

    def mean(half: Tensor) -> Tensor:
        """Average a spectrum of which only one half was computed."""
        return (half.sum() + half[..., 1 : (sizes[-1] + 1) // 2].sum()) / math.prod(sizes)

    overlap = mean(of_slopes * of_noise) / (mean(of_slopes) * mean(of_noise) + 1e-60)
    return min(max(float(overlap), 1.0), _MOST_SHARED)


@dataclass(frozen=True, eq=False)
class LocalModel:
    """Half a chi-square, up to second order in a step of every gate.

    Only the gates' steps relative to one another matter, because the image that they are
    compared with is made from them all.

    Attributes:
        slope: the gradient by each part of the step, `(gate, part, *controls)`.
        structure: the curvature for a gate of unit weight, `(part, part, *controls)`.
        weights: how much each gate says about each control point, `(gate, 1, *controls)`.
        restraint: the curvature with which each control point's velocity is drawn to `rest`.
    """

    region: Region
    slope: Tensor
    structure: Tensor
    weights: Tensor
    restraint: Tensor | float = 0.0
    rest: Tensor | float = 0.0

    def restrained(self, velocity: Tensor, anchor: Anchor | None = None) -> "LocalModel":
        """Where the data are silent, prefer the `anchor`, or else no motion.

        A network's errors are alike over many points, which together count as one observation.
        Without one, an organ would take the whole body along. A block of four points a side then
        weighs as a third of one observation of no motion, as uncertain as the motion is large.
        """
        if anchor is not None:
            region = self.region
            alike = max(_ALIKE_PIXELS[region.ndim] * region.pixel_size / region.control_size, 1.0)
            # The spread is that of an average gate; the network knows less of a faint one.
            seen = self.weights.mean(tuple(range(1, self.weights.ndim)), keepdim=True)
            sureness = (2 * seen / seen.mean().clamp(min=1e-30)).clamp(max=1).square()
            restraint = sureness / (alike**region.ndim * anchor.spread.square())
            return replace(self, restraint=restraint, rest=anchor.velocity)
        spread = float(velocity.square().sum(1).mean()) + self.region.pixel_size**2
        return replace(self, restraint=1 / (3 * 4**self.region.ndim * spread))

    def gradient(self) -> Tensor:
        """Return the gradient by the step, `(gate, component, *controls)`."""
        return self._from_parts(self.slope[None])[0]

    def curvature(self, steps: Tensor) -> Tensor:
        """Apply the Hessian to a batch of steps."""
        parts = self._to_parts(steps * self.region.freedom)
        curved = _times(self.structure, self._centred(self.weights * parts))
        return (self._from_parts(curved) * self.region.freedom).addcmul_(self._damping, steps)

    def gradient_noise(self, white: Tensor) -> Tensor:
        """Turn a batch of white noise, shaped like `slope`, into the noise of the gradient."""
        matrices = self.structure.movedim((0, 1), (-2, -1))
        ridge = 1e-4 * matrices.diagonal(0, -2, -1) + 1e-20
        root = torch.linalg.cholesky_ex(matrices + torch.diag_embed(ridge)).L.nan_to_num()
        root = root.movedim((-2, -1), (0, 1)).contiguous()
        noise = _times(root, self._centred(self.weights.sqrt() * white))
        return self._from_parts(noise) * self.region.freedom

    @cached_property
    def stiffness(self) -> Tensor:
        """The curvature for a gate of unit weight, averaged over the directions."""
        return self.structure.diagonal()[..., : self.region.ndim].mean(-1)

    @cached_property
    def _damping(self) -> Tensor:
        """Anatomy flows through the control points around it, so a step there matters too."""
        return 0.1 * self.region.blur_controls(self.stiffness, 2.0) * self.weights + self.restraint

    def _centred(self, weighted: Tensor) -> Tensor:
        shares = self.weights / self.weights.sum(0).clamp(min=1e-12)
        return weighted - shares * weighted.sum(1, keepdim=True)

    def _to_parts(self, steps: Tensor) -> Tensor:
        if len(self.structure) == self.region.ndim:
            return steps
        divergence = sum(self._along(steps[:, :, axis], axis) for axis in range(self.region.ndim))
        return torch.cat([steps, torch.as_tensor(divergence).unsqueeze(2)], 2)

    def _from_parts(self, parts: Tensor) -> Tensor:
        ndim = self.region.ndim
        if len(self.structure) == ndim:
            return parts
        spread = [self._along(parts[:, :, ndim], axis, transposed=True) for axis in range(ndim)]
        return parts[:, :, :ndim] + torch.stack(spread, 2)

    def _along(self, values: Tensor, axis: int, transposed: bool = False) -> Tensor:
        controls = self.region.controls
        matrix = _derivative_matrix(controls.shape[axis], controls.spacing[axis])
        skipped = [None] * (self.region.ndim - 1 - axis)
        return along_axes(values, [matrix, *skipped], transposed)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    product = matrices[:, 0] * vectors[:, :, :1]
    for column in range(1, len(matrices)):
        product.addcmul_(matrices[:, column], vectors[:, :, column : column + 1])
    return product


@lru_cache(maxsize=32)
def _derivative_matrix(size: int, spacing: float) -> Tensor:
    return derivative(torch.eye(size), 0) / spacing
