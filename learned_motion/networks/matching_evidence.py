"""How two detailed images agree, in four bands: brightness, detail, its negative, and features."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from learned_motion.deform.fields import derivative
from learned_motion.deform.sampling import pull
from learned_motion.deform.smoothing import gaussian_blur, resize
from learned_motion.networks.series_evidence import reduced, triangle
from learned_motion.networks.unet import convolution

BANDS = 4
# The shipped weights were trained with these. In pixels of a level: the blur, the window in which
# detail is measured, and the gap between control points.
_BLUR, _WINDOW, GAP = 0.6, 2.0, 2
# A window is flat below this share of the typical variance.
_FLAT = 0.02


class Encoder(nn.Module):
    """Turns an image's detail into features that are the same for its negative."""

    def __init__(self, ndim: int, filters: int, features: int) -> None:
        super().__init__()
        self.filters = convolution(ndim, 1, filters, 3)
        self.filters.register_parameter("bias", None)
        # From a single channel, oneDNN is twice as fast if it may keep the filters innermost.
        layout = torch.channels_last if ndim == 2 else torch.channels_last_3d
        self.filters.to(memory_format=layout)  # type: ignore[call-overload]
        # Loading builds on the meta device, where this would take a second to import a compiler.
        self.mix = nn.Parameter(torch.randn(features, filters, device="cpu") / math.sqrt(filters))

    def forward(self, detail: Tensor) -> Tensor:
        mixed = self.mix @ self.filters(detail).abs_().flatten(2)
        return blurred(mixed.unflatten(2, detail.shape[2:]), 0.8)


class Agreement(NamedTuple):
    """Means around each control point, of differences `d` and the slopes `s` of the mean image.

    Attributes:
        structure, descent: `s sᵀ` and `d s`, `(batch, band, triangle or component, *controls)`.
        residual: `d²`, `(batch, band, *controls)`.
        looks: how much is seen, then both images' brightness, then their contrast.
    """

    structure: Tensor
    descent: Tensor
    residual: Tensor
    looks: Tensor


class Level:
    """A `(batch, 2, *shape)` fixed and moving image of `evened` brightness, on larger pixels.

    Fields lie on its `controls`, and are in its `pixels`, whose `sizes` are in voxels.
    """

    def __init__(self, images: Tensor, known: Tensor, pixel: float, encoder: Encoder) -> None:
        shape, axes = images.shape[2:], tuple(range(2, images.ndim))
        self.pixels = tuple(reduced(shape, pixel))
        self.controls = tuple(reduced(self.pixels, GAP))
        voxels, pixels, controls = (
            images.new_tensor(each).view(-1, *[1] * len(shape))
            for each in (shape, self.pixels, self.controls)
        )
        self.sizes, self.gaps = voxels / pixels, pixels / controls
        sums, shares = (blurred(resize(it, self.pixels), _BLUR) for it in (images * known, known))
        self._images = (sums + 1e-3 * sums.mean(axes, keepdim=True)) / (shares + 1e-3)
        # Next to a gap the blur is one-sided, and shifts what it shows.
        self._known = (5 * shares - 4).clamp(min=0)
        detail, variance = _centred(self._images)
        # Weighted by the deviation, so that neither air nor the strongest edges set the level.
        roots = variance.sqrt().sqrt_().mul_(self._known)
        typical = (roots**3).sum(axes, keepdim=True) / (roots.sum(axes, keepdim=True) + 1e-12)
        self._flat = _FLAT * typical**2 + 1e-7
        detail *= variance.add_(self._flat).rsqrt()
        self._detail, self._variance = detail[:, :1], variance[:, :1]
        features = encoder(detail.flatten(0, 1)[:, None]).unflatten(0, detail.shape[:2])
        self._fixed, self._moving = features.unbind(1)

    def residuals(self, field: Tensor) -> Tensor:
        """Return the residuals of all bands but the features'."""
        bands, seen, _ = self._plain_bands(resize(field, self.pixels))
        squares = torch.cat([(fixed - moved).square_() for fixed, moved in bands], 1)
        return resize(squares.mul_(seen), self.controls)

    def compare(self, field: Tensor) -> Agreement:
        field, ndim = resize(field, self.pixels), len(self.pixels)
        bands, seen, looks = self._plain_bands(field)
        bands.append((self._fixed, pull(self._moving, field)))
        parts = torch.stack([resize(_products(*band, seen), self.controls) for band in bands], 1)
        structure, descent, residual = parts.split([len(triangle(ndim)), ndim, 1], 2)
        pooled = torch.cat([resize(look, self.controls) for look in looks], 1)
        pooled[:, 3:] = 0.25 * pooled[:, 3:].log() + 1.3
        return Agreement(structure, descent, residual[:, :, 0], pooled)

    def _plain_bands(
        self, field: Tensor
    ) -> tuple[list[tuple[Tensor, Tensor]], Tensor, list[Tensor]]:
        fixed, moved = self._images[:, :1], pull(self._images[:, 1:], field)
        seen = pull(self._known[:, 1:], field, "zeros").mul_(self._known[:, :1])
        detail, variance = _centred(moved)
        detail *= variance.add_(self._flat[:, 1:]).rsqrt()
        bands = [(3 * fixed, 3 * moved), (self._detail, detail), (-self._detail, detail)]
        return bands, seen, [seen, fixed, moved, self._variance, variance]


def evened(images: Tensor, known: Tensor) -> Tensor:
    """Tame hot spots by a logarithm that keeps a typical intensity at 1."""
    return torch.log1p(1.72 * typical_is_one(images, known))


def typical_is_one(images: Tensor, known: Tensor) -> Tensor:
    """Scale `(batch, image, *shape)` so that air is 0 and each object is about 1."""
    axes = tuple(range(2, images.ndim))
    images = images - torch.where(known > 0, images, math.inf).amin(axes, keepdim=True)
    images = torch.where(known > 0, images, 0)
    images = images / images.amax(axes, keepdim=True).clamp(min=1e-30)
    coarse, scale = (
        resize(images, reduced(images.shape[2:], 3)),
        images.mean(axes, keepdim=True) + 1e-12,
    )
    for _ in range(6):
        # The mean of what is neither air nor, being cut off, a hot spot.
        cut = coarse.minimum(2.5 * scale)
        lit = (4 * cut / scale).clamp(max=1) * cut.sqrt()
        scale = (cut * lit).sum(axes, keepdim=True) / (lit.sum(axes, keepdim=True) + 1e-30) + 1e-12
    return images / scale


def blurred(values: Tensor, width: float) -> Tensor:
    return gaussian_blur(values, [width] * (values.ndim - 2))


def _products(fixed: Tensor, moved: Tensor, seen: Tensor) -> Tensor:
    """Return `s sᵀ`, `d s` and `d²`, summed over the channels."""
    ndim, mean = fixed.ndim - 2, fixed.lerp(moved, 0.5)
    parts = [*(derivative(mean, 2 + axis) for axis in range(ndim)), fixed - moved]
    pairs = [*triangle(ndim), *((axis, ndim) for axis in range(ndim + 1))]
    products = (parts[i] * parts[j] for i, j in pairs)
    sums = [each if fixed.shape[1] == 1 else each.sum(1, keepdim=True) for each in products]
    return torch.cat(sums, 1).mul_(seen)


def _centred(images: Tensor) -> tuple[Tensor, Tensor]:
    detail = images - blurred(images, _WINDOW)
    return detail, blurred(detail.square(), _WINDOW)
