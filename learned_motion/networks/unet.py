"""A small U-Net for any image size, in 2D or 3D."""

from collections.abc import Sequence
from itertools import pairwise

from torch import nn

from learned_motion.deform.smoothing import resize
from learned_motion.networks._arrays import Array, flat, mean, silu
from learned_motion.networks._convolution import convolution as convolution


class UNet(nn.Module):
    """A residual U-Net whose bottom also sees the mean over the whole image.

    The noise level and the size of the motion are global facts that no window can estimate well.
    """

    def __init__(self, ndim: int, widths: Sequence[int]) -> None:
        super().__init__()
        steps = list(pairwise(widths))
        self.down = nn.ModuleList(convolution(ndim, fine, wide, 3, 2) for fine, wide in steps)
        self.up = nn.ModuleList(convolution(ndim, wide, fine, 1) for fine, wide in steps)
        self.mix = nn.ModuleList(convolution(ndim, width, width, 3) for width in widths)
        self.overall = convolution(ndim, widths[-1], widths[-1], 1)

    def forward(self, features: Array) -> Array:
        levels = [features]
        for down in self.down:
            levels.append(silu(down(levels[-1])))
        bottom = levels.pop()
        middle = mean(flat(bottom, 2), 2).reshape(*bottom.shape[:2], *[1] * (bottom.ndim - 2))
        features = bottom + silu(self.mix[-1](bottom) + self.overall(middle))
        for level in reversed(range(len(levels))):
            features = levels[level] + resize(self.up[level](features), levels[level].shape[2:])
            features = features + silu(self.mix[level](features))
        return features
