"""Bringing images of any unit to one scale."""

import math

from torch import Tensor

from learned_motion.deform.smoothing import resize


def normalised(image: Tensor) -> Tensor:
    """Scale images so that the object is about 1, whatever their unit and hottest spot."""
    axes = tuple(range(1, image.ndim))
    coarse = resize(image, [math.ceil(size / 4) for size in image.shape[2:]])
    peak = coarse.abs().amax(axes, keepdim=True).clamp(min=1e-30)
    coarse = coarse / peak
    floor = coarse.amin(axes, keepdim=True).clamp(max=0)
    root = (coarse - floor).sqrt()
    typical = root.pow(3).sum(axes, keepdim=True) / root.sum(axes, keepdim=True).clamp(min=1e-12)
    return (image / peak).sub_(floor).div_(typical.clamp(min=1e-12))
