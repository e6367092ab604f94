"""Separable smoothing and resizing, as one small matrix for each axis."""

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn import functional


def along_axes(values: Tensor, matrices: Sequence[Tensor | None]) -> Tensor:
    """Multiply each of the last axes by its `(new size, old size)` matrix; None skips an axis."""
    axes = [(axis - len(matrices), m) for axis, m in enumerate(matrices) if m is not None]
    # Shrinking first and growing last keeps the intermediate arrays small.
    for axis, matrix in sorted(axes, key=lambda item: item[1].shape[0] / item[1].shape[1]):
        if matrix.dtype != values.dtype or matrix.device != values.device:
            matrix = matrix.to(values)
        if axis == -1:
            values = functional.linear(values, matrix)
        else:
            shape = list(values.shape)
            rows = values.reshape(
                math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
            )
            shape[axis] = matrix.shape[0]
            values = torch.bmm(matrix.expand(rows.shape[0], -1, -1), rows).view(shape)
    return values


def _source_positions(new_size: int, size: int) -> Tensor:
    return (torch.arange(new_size, dtype=torch.float64) + 0.5) * size / new_size - 0.5


@lru_cache(maxsize=512)
def gaussian_matrix(size: int, sigma: float, new_size: int | None = None) -> Tensor:
    """Return Gaussian averages, `sigma` old voxels wide, at `new_size` points of an axis."""
    with torch.inference_mode(False):
        offsets = _source_positions(new_size or size, size)[:, None] - torch.arange(size)
        weights = torch.softmax(-0.5 * (offsets / max(sigma, 1e-3)) ** 2, 1)
        # Far tails become subnormal numbers, on which processors are very slow.
        return torch.where(weights > 1e-8, weights, 0).float()


@lru_cache(maxsize=512)
def resize_matrix(size: int, new_size: int) -> Tensor:
    """Return linear interpolation, widened to an average when the axis shrinks."""
    with torch.inference_mode(False):
        offsets = _source_positions(new_size, size)[:, None] - torch.arange(size)
        weights = (1 - offsets.abs() / max(size / new_size, 1)).clamp(min=0)
        return (weights / weights.sum(1, keepdim=True)).float()


def gaussian_blur(values: Tensor, sigmas: Sequence[float]) -> Tensor:
    """Blur the last axes by Gaussians of `sigmas` voxels. A constant image stays as it is."""
    sizes = values.shape[-len(sigmas) :]
    matrices = [
        gaussian_matrix(size, float(sigma)) if sigma > 0 else None
        for size, sigma in zip(sizes, sigmas, strict=True)
    ]
    return along_axes(values, matrices)


def resize(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Resample the last axes to `shape` voxels that cover the same box."""
    sizes = values.shape[-len(shape) :]
    matrices = [
        resize_matrix(size, new_size) if size != new_size else None
        for size, new_size in zip(sizes, shape, strict=True)
    ]
    return along_axes(values, matrices)


def resize_field(field: Tensor, shape: Sequence[int]) -> Tensor:
    """Resample a field to `shape`, and convert it to the new voxels."""
    ratios = field.new_tensor(shape) / field.new_tensor(field.shape[-len(shape) :])
    return resize(field * ratios.view(-1, *[1] * len(shape)), shape)
