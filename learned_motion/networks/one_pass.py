"""What lets a plain U-Net take images of any size and intensity scale."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from learned_motion.deform.fields import exponential, warp
from learned_motion.deform.smoothing import gaussian_blur, resize, resize_field

_MOST_HALVINGS = 6
# Voxels per pixel in each pass of `coarse_to_fine`.
_PASSES = (2, 2, 1, 1)
# The blur, in voxels, that keeps the passes from piling up their noise.
_BETWEEN_PASSES = {2: 5.0, 3: 2.5}


def unit_scaled(images: Tensor) -> Tensor:
    """Bring each item of a batch, all its channels alike, to about the range from 0 to 1.

    The scale comes from a brightness-weighted mean, which neither a hot voxel nor the amount of
    empty background moves much. Negative levels, such as air in CT, are lifted to zero.
    """
    axes = tuple(range(1, images.ndim))
    images = (images / images.abs().amax(axes, keepdim=True).clamp(min=1e-30)).float()
    coarse = resize(images, [math.ceil(size / 4) for size in images.shape[2:]])
    floor = coarse.amin(axes, keepdim=True).clamp(max=0)
    coarse = coarse - floor
    total = coarse.sum(axes, keepdim=True).clamp(min=1e-12)
    typical = coarse.square().sum(axes, keepdim=True) / total
    return (images - floor) / (2 * typical).clamp(min=1e-6)


class OnePassNetwork(nn.Module):
    """Scales and pads both images for a U-Net that halves them `halvings` times."""

    def __init__(self, ndim: int, halvings: int) -> None:
        super().__init__()
        if not 1 <= halvings <= _MOST_HALVINGS:
            raise ValueError(f"a U-Net needs 1 to {_MOST_HALVINGS} halvings, not {halvings}")
        self.ndim = ndim
        self._multiple = 2**halvings

    def forward(self, moving: Tensor, fixed: Tensor) -> Tensor:
        """Return the stationary velocity, in voxels, whose exponential pulls moving onto fixed."""
        return self.outputs(moving, fixed)[:, : self.ndim]

    def coarse_to_fine(self, moving: Tensor, fixed: Tensor) -> Tensor:
        """Return the same velocity from several passes, each on what the others have left.

        One pass mistakes a pattern for its neighbour, and finds some motion between equal images.
        So the first passes see halved images, and each averages over both directions.
        """
        shape = moving.shape[2:]
        velocity = moving.new_zeros(len(moving), self.ndim, *shape)
        for factor in _PASSES:
            pixels = [math.ceil(size / factor) for size in shape]
            first = resize(warp(moving, exponential(velocity / 2)), pixels)
            second = resize(warp(fixed, exponential(-velocity / 2)), pixels)
            step = resize_field((self(first, second) - self(second, first)) / 2, shape)
            velocity = gaussian_blur(velocity, [_BETWEEN_PASSES[self.ndim]] * self.ndim) + step
        return velocity

    def outputs(self, moving: Tensor, fixed: Tensor) -> Tensor:
        """Return all the U-Net's channels on the images' own voxels, the velocity first."""
        shape = moving.shape[2:]
        padding = [side for size in reversed(shape) for side in (0, -size % self._multiple)]
        with torch.autocast(moving.device.type, enabled=False):
            pair = torch.cat([unit_scaled(moving), unit_scaled(fixed)], 1)
        outputs = self._unet(functional.pad(pair, padding, "replicate"))
        return functional.pad(outputs, [-side for side in padding]).float()

    def _unet(self, pair: Tensor) -> Tensor:
        raise NotImplementedError
