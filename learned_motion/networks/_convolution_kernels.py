"""One convolution of one small image on the CPU. 2D images have one plane."""

import numpy as np

from learned_motion.core.kernels import kernel
from learned_motion.deform._product_kernels import Floats, Indices, shifted_rows

Triple = tuple[int, int, int]


@kernel
def pointwise(weight: Floats, bias: Floats, image: Floats, offsets: Indices, out: Floats) -> None:
    """Mix the channels of an image; `out` is `(channel, voxel)`."""
    shifted_rows(weight.ravel(), image.ravel(), offsets, out.ravel(), out.shape[1])
    for channel in range(len(out)):
        for voxel in range(out.shape[1]):
            out[channel, voxel] += bias[channel]


@kernel
def windowed(
    weight: Floats,
    bias: Floats,
    image: Floats,
    offsets: Indices,
    out: Floats,
    padded: Triple,
    stride: int,
) -> None:
    """Convolve a `(channel, z, y, x)` image with windows of three, in rows as long as `padded`."""
    channels, depth, height, width = out.shape
    length = (height if padded[0] == 1 else depth * padded[1]) * padded[2]
    sums = np.empty(channels * length, np.float32)
    shifted_rows(weight.ravel(), _by_parity(image, padded, stride), offsets, sums, length)
    for channel in range(channels):
        for z in range(depth):
            for y in range(height):
                row = channel * length + (z * padded[1] + y) * padded[2]
                for x in range(width):
                    out[channel, z, y, x] = sums[np.uint64(row + x)] + bias[channel]


@kernel
def _by_parity(image: Floats, padded: Triple, stride: int) -> Floats:
    """Pad an image, and put together the pixels that a stride of 1 or 2 reaches from each start."""
    channels, depth, height, width = image.shape
    before, planes = (0, 1) if padded[0] == 1 else (1, stride)
    size, odd = padded[0] * padded[1] * padded[2], stride - 1
    parts = np.zeros(channels * planes * stride * stride * size, np.float32)
    for channel in range(channels):
        for z in range(before, depth + before):
            for y in range(1, height + 1):
                part = ((channel * planes + (z & odd)) * stride + (y & odd)) * stride
                row = part * size + ((z >> odd) * padded[1] + (y >> odd)) * padded[2]
                if odd:
                    for x in range(width):
                        place = row + ((x + 1) & 1) * size + ((x + 1) >> 1)
                        parts[np.uint64(place)] = image[channel, z - before, y - 1, x]
                else:
                    for x in range(width):
                        parts[np.uint64(row + 1 + x)] = image[channel, z - before, y - 1, x]
    return parts
