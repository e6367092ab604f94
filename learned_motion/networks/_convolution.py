"""Convolutions that are quick on one small image.

On an array, each is one matrix product with shifted views of the padded image. oneDNN
spends as long rearranging the weights as that takes.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import nn

from learned_motion.deform._product_kernels import Floats, Indices
from learned_motion.networks import _convolution_kernels as kernels
from learned_motion.networks._arrays import Array


def convolution(ndim: int, inputs: int, outputs: int, size: int, stride: int = 1) -> nn.Module:
    """Return a layer of `size` 1 or 3, which divides the image's shape by its stride."""
    return (_Conv2d if ndim == 2 else _Conv3d)(inputs, outputs, size, stride, size // 2)


class _Conv2d(nn.Conv2d):
    def forward(self, values: Array) -> Array:
        return _convolved(self, values)


class _Conv3d(nn.Conv3d):
    def forward(self, values: Array) -> Array:
        return _convolved(self, values)


def _convolved(layer: Any, values: Array) -> Array:
    if isinstance(values, np.ndarray):
        return _by_shifts(layer, values)
    plain = values.is_cpu and values.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    if not (plain and torch.backends.mkldnn.is_available()):
        return layer._conv_forward(values, layer.weight, layer.bias)
    # For one small image torch passes over oneDNN, which is up to five times faster there.
    options = layer.padding, layer.stride, layer.dilation, layer.groups
    return torch.mkldnn_convolution(values, layer.weight, layer.bias, *options)


def _by_shifts(layer: Any, images: Floats) -> Floats:
    weight, bias = layer.weight.numpy(force=True), layer.bias.numpy(force=True)
    channels, shape, size = images.shape[1], images.shape[2:], weight.shape[-1]
    cells, padded, offsets = _layout(channels, shape, size, layer.stride[0])
    images = np.ascontiguousarray(images)
    outputs = np.empty((len(images), len(bias), *cells), np.float32)
    for index in range(len(images)):
        image, out = images[index], outputs[index]
        if size == 1:
            kernels.pointwise(weight, bias, image, offsets, out.reshape(len(out), -1))
        else:
            if len(shape) == 2:
                image, out = image[:, None], out[:, None]
            kernels.windowed(weight, bias, image, offsets, out, padded, layer.stride[0])
    return outputs


@lru_cache(maxsize=256)
def _layout(
    channels: int, shape: tuple[int, ...], size: int, stride: int
) -> tuple[list[int], kernels.Triple, Indices]:
    """Return the output's shape, that of a padded part, and where each weight's view starts."""
    cells, ndim = [math.ceil(length / stride) for length in shape], len(shape)
    if size == 1:
        return cells, (1, 1, 1), np.arange(channels) * math.prod(shape)
    # The zeros before a row also serve as those after the one above it.
    padded = [cells[0] + 1 + ndim, *(count + 1 for count in cells[1:])]
    channel, *taps = np.indices((channels, *[size] * ndim)).reshape(1 + ndim, -1)
    index = channel, *(tap % stride for tap in taps), *(tap // stride for tap in taps)
    sizes = channels, *[stride] * ndim, *padded
    offsets = np.dot([math.prod(sizes[k + 1 :]) for k in range(len(sizes))], index)
    return cells, (padded[0] if ndim == 3 else 1, padded[-2], padded[-1]), offsets
