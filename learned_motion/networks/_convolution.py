"""Convolutions that are quick on one small image.

On an array, each is one matrix product with shifted views of the padded image. oneDNN
spends as long rearranging the weights as that takes.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import nn

from learned_motion.deform._product_kernels import Floats, Indices, shifted_rows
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
    (channels, *shape), size, stride = images.shape[1:], weight.shape[-1], layer.stride[0]
    cells, padded, offsets = _layout(channels, tuple(shape), size, stride)
    sums = np.empty((len(images), len(bias), cells[0], *padded[1:]), np.float32)
    for image, out in zip(images, sums, strict=True):
        source = image.ravel() if size == 1 else _by_parity(image, padded, stride)
        shifted_rows(weight.ravel(), source, offsets, out.ravel(), out[0].size)
    return sums[_box(0, cells)] + bias.reshape(-1, *[1] * len(shape))


@lru_cache(maxsize=256)
def _layout(
    channels: int, shape: tuple[int, ...], size: int, stride: int
) -> tuple[list[int], list[int], Indices]:
    """Return the output's shape, that of a padded part, and where each weight's view starts."""
    cells, ndim = [math.ceil(length / stride) for length in shape], len(shape)
    if size == 1:
        return cells, cells, np.arange(channels) * math.prod(shape)
    # The zeros before a row also serve as those after the one above it.
    padded = [cells[0] + 1 + ndim, *(count + 1 for count in cells[1:])]
    channel, *taps = np.indices((channels, *[size] * ndim)).reshape(1 + ndim, -1)
    index = channel, *(tap % stride for tap in taps), *(tap // stride for tap in taps)
    sizes = channels, *[stride] * ndim, *padded
    return cells, padded, np.dot([math.prod(sizes[k + 1 :]) for k in range(len(sizes))], index)


def _by_parity(image: Floats, padded: list[int], stride: int) -> Floats:
    """Pad an image, and put together the pixels that a stride reaches from each start."""
    ndim = len(padded)
    whole = np.zeros((len(image), *(stride * count for count in padded)), np.float32)
    whole[_box(1, image.shape[1:])] = image
    if stride == 1:
        return whole.ravel()
    split = whole.reshape(len(image), *(each for count in padded for each in (count, stride)))
    return split.transpose(0, *range(2, 2 * ndim + 1, 2), *range(1, 2 * ndim, 2)).ravel()


def _box(start: int, shape: Sequence[int]) -> tuple[Any, ...]:
    return ..., *(slice(start, start + length) for length in shape)
