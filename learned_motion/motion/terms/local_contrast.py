"""Comparing frames whose contrast differs: in each window, each is predicted from the others."""

from collections.abc import Sequence

import torch
from torch import Tensor

from learned_motion.core.grid import reduced_shape
from learned_motion.deform.smoothing import gaussian_blur, resize
from learned_motion.motion.pyramid import blur_measured
from learned_motion.motion.terms.quadratic import pooled_products
from learned_motion.motion.terms.similarity import OFFSET, SMALLEST_VARIANCE, VARIANCE_FLOOR
from learned_motion.networks.scaling import normalised

# The width in pixels of the windows, and of the blocks in which their sums are kept.
_WINDOW, _BLOCK = {2: 7.0, 3: 5.0}, 4.0


def roots(images: Tensor, weights: Tensor, sigmas: Sequence[float]) -> Tensor:
    """Return blurred square roots, in which the object is about 1 and Poisson noise is even."""
    scaled = normalised(images.unsqueeze(1))[:, 0]
    even = (weights > 0).float() + 1e-4
    return blur_measured(scaled, even, sigmas).clamp_(min=0).add_(OFFSET).sqrt_()


class LocalContrast:
    """The covariance between aligned frames in every window.

    The logarithm of its determinant is low where few patterns make up all frames, whatever each
    pattern's strength in each frame, and misalignment adds patterns.

    Args:
        frames: `(frame, *pixels)`.
        seen: 1 where a frame was measured and 0 elsewhere.
        spacing: of the pixels, relative to their nominal size.

    Attributes:
        details: the frames less their local means.
        precision: the inverse covariance, `(frame, frame, *blocks)`.
    """

    def __init__(self, frames: Tensor, seen: Tensor, spacing: Sequence[float]) -> None:
        shape, count = frames.shape[1:], len(frames)
        sigmas = [_WINDOW[len(shape)] / step for step in spacing]
        self.blocks = reduced_shape(shape, spacing, _BLOCK)
        widths = [s * new / old for s, new, old in zip(sigmas, self.blocks, shape, strict=True)]
        # The others stand in for a missing frame, which then contradicts nothing.
        shares = seen + 1e-4
        frames = torch.lerp((frames * shares).sum(0) / shares.sum(0), frames, seen)
        self.details = frames - gaussian_blur(frames, sigmas)
        products = pooled_products(
            self.details, lambda values: gaussian_blur(resize(values, self.blocks), widths)
        )
        covariance = products.movedim((0, 1), (-2, -1)).cpu().double()
        unit = torch.eye(count, dtype=torch.float64)
        lit = resize(frames.mean(0).square(), self.blocks).cpu()[..., None]
        lit = (lit - lit.min()).flatten(0, -2) + 1e-12
        alone = 1 / torch.linalg.inv(covariance + SMALLEST_VARIANCE * unit).diagonal(0, -2, -1)
        noise = ((alone.flatten(0, -2).log() * lit).sum(0) / lit.sum()).exp()
        covariance = covariance + torch.diag(VARIANCE_FLOOR * noise + SMALLEST_VARIANCE)
        self._covariance, self._lit = covariance, lit.view(self.blocks)
        self.precision = torch.linalg.inv(covariance).movedim((-2, -1), (0, 1)).to(frames)

    def cost(self, region: Tensor | None = None) -> float:
        """Return the mean logarithm of the determinant, in the object or in a region of pixels."""
        shares = self._lit if region is None else resize(region.double(), self.blocks).cpu()
        return float((self._covariance.logdet() * shares).sum() / shares.sum())

    def unexplained(self, index: int) -> tuple[Tensor, Tensor]:
        """Return what the others do not predict of one frame, and the inverse of its variance."""
        row = resize(self.precision[index], self.details.shape[1:])
        return (row * self.details).sum(0) / row[index], row[index]
