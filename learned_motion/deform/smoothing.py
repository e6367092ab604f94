"""Separable smoothing and resizing, as one small matrix for each axis."""

import math
import weakref
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn import functional

from learned_motion.core._autograd import is_transformed
from learned_motion.deform import _products

_copies: dict[object, Tensor] = {}


def along_axes(
    values: Tensor, matrices: Sequence[Tensor | None], transposed: bool = False
) -> Tensor:
    """Multiply each of the last axes by its `(new size, old size)` matrix; None skips an axis.

    A matrix must not be changed in place afterwards.
    """
    axes = [(axis, m) for axis, m in enumerate(matrices, -len(matrices)) if m is not None]
    if not axes:
        return values
    constant = not any(matrix.requires_grad for _, matrix in axes)
    if constant and values.is_cpu and values.dtype == torch.float32 and not is_transformed(values):
        return _products.multiply(values, _banded(axes, transposed))
    if constant and not values.is_cpu:
        axes = [(axis, _beside(values, matrix)) for axis, matrix in axes]
    return _by_torch(values, [(axis, m.T) for axis, m in axes] if transposed else axes)


def _beside(values: Tensor, matrix: Tensor) -> Tensor:
    """Return a copy on the values' device, which is kept for as long as the matrix lives."""
    if not matrix.is_cpu or is_transformed(matrix):
        return matrix
    if (key := (id(matrix), values.device, values.dtype)) not in _copies:
        with torch.inference_mode(False):
            _copies[key] = matrix.to(values)
        weakref.finalize(matrix, _copies.pop, key, None).atexit = False
    return _copies[key]


def _banded(axes: Sequence[tuple[int, Tensor]], transposed: bool) -> _products.Steps:
    # Shrinking first and growing last keeps the intermediate arrays small. The last axis costs
    # most for each value, so it comes in between, when they are fewest.
    shrinking: list[tuple[int, _products.Banded]] = []
    growing = shrinking.copy()
    for axis, matrix in axes:
        ready = _products.banded(matrix).transposed if transposed else _products.banded(matrix)
        (growing if ready.grows else shrinking).append((axis, ready))
    return shrinking + growing[::-1]


def _by_torch(values: Tensor, axes: Sequence[tuple[int, Tensor]]) -> Tensor:
    if not values.is_meta and torch.is_autocast_enabled(values.device.type):
        # A field keeps its precision, as it does in the CPU's kernel.
        with torch.autocast(values.device.type, enabled=False):
            return _by_torch(values, axes)
    for axis, matrix in sorted(axes, key=lambda item: item[1].shape[0] / item[1].shape[1]):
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
    axes = zip(values.shape[-len(sigmas) :], map(float, sigmas), strict=True)
    return along_axes(values, [gaussian_matrix(n, s) if s > 0 else None for n, s in axes])


def resize(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Resample the last axes to `shape` voxels that cover the same box."""
    axes = zip(values.shape[-len(shape) :], shape, strict=True)
    return along_axes(values, [resize_matrix(a, b) if a != b else None for a, b in axes])


def resize_field(field: Tensor, shape: Sequence[int]) -> Tensor:
    """Resample a field to `shape`, and convert it to the new voxels."""
    ratios = field.new_tensor(shape) / field.new_tensor(field.shape[-len(shape) :])
    return resize(field * ratios.view(-1, *[1] * len(shape)), shape)
