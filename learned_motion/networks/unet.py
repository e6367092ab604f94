"""A small U-Net for any image size, in 2D or 3D."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from learned_motion.deform.smoothing import resize


def convolution(ndim: int, inputs: int, outputs: int, size: int, stride: int = 1) -> nn.Module:
    """Return a layer of an odd `size`, which divides the image's shape by its stride."""
    return (nn.Conv2d if ndim == 2 else _Conv3d)(inputs, outputs, size, stride, size // 2)


class _Conv3d(nn.Conv3d):
    def forward(self, values: Tensor) -> Tensor:
        plain = values.is_cpu and values.dtype == torch.float32
        if (
            not plain
            or torch.is_autocast_enabled("cpu")
            or not torch.backends.mkldnn.is_available()
        ):
            return super().forward(values)
        # For one small volume torch passes over oneDNN, which is up to five times faster there.
        options: Any = self.padding, self.stride, self.dilation, self.groups
        return torch.mkldnn_convolution(values, self.weight, self.bias, *options)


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

    def forward(self, features: Tensor) -> Tensor:
        levels = [features]
        for down in self.down:
            levels.append(silu(down(levels[-1])))
        bottom = levels.pop()
        middle = bottom.mean(tuple(range(2, bottom.ndim)), keepdim=True)
        features = bottom + silu(self.mix[-1](bottom) + self.overall(middle))
        for level in reversed(range(len(levels))):
            features = levels[level] + resize(self.up[level](features), levels[level].shape[2:])
            features = features + silu(self.mix[level](features))
        return features
