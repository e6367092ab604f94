"""Images as the kernels want them: `(y, x, depth)`, aligned, inside a frame of zeros."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from learned_motion.core.kernels import in_chunks
from learned_motion.operators.rays import Array, Rays

# Interpolation reaches one voxel beyond the image, and rounding may add another.
FRAME = 2

_CACHE_LINE = 64
_STEPS_PER_THREAD = 150_000


def as_array(values: Tensor, shape: tuple[int, ...]) -> Array:
    """Return contiguous float32 or float64 values, with one batch axis before `shape`."""
    if values.shape[-len(shape) :] != shape:
        raise ValueError(f"Expected values that end in {shape}, not {tuple(values.shape)}.")
    values = values.detach() if values.dtype == torch.float64 else values.detach().float()
    return values.reshape(-1, *shape).contiguous().numpy()


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def empty_columns(rays: Rays, depth: int, dtype: DTypeLike) -> Array:
    return aligned_zeros((rays.rows + 2 * FRAME, rays.columns + 2 * FRAME, depth), dtype)


def _planes_of(columns: Array, planes: int) -> Tensor:
    return torch.from_numpy(columns)[FRAME:-FRAME, FRAME:-FRAME, :planes].permute(2, 0, 1)


def to_columns(planes: Array, rays: Rays, depth: int) -> Array:
    """Turn `(plane, y, x)` into columns, filled up with zeros to `depth`."""
    columns = empty_columns(rays, depth, planes.dtype)
    _planes_of(columns, len(planes)).copy_(torch.from_numpy(planes))
    return columns


def from_columns(parts: list[Array], planes: Array) -> None:
    """Write the sum of the threads' columns into `(plane, y, x)`."""
    total = torch.from_numpy(parts[0])
    for part in parts[1:]:
        total += torch.from_numpy(part)
    torch.from_numpy(planes).copy_(_planes_of(parts[0], len(planes)))


def over_rays(work: Callable[[int, int], Array], rays: Rays, cost: int = 1) -> list[Array]:
    """Share the rays among threads; one step of a ray takes `cost` vector operations."""
    views, bins = rays.shape
    worth_a_thread = _STEPS_PER_THREAD // (cost * max(rays.rows, rays.columns))
    # A thread's own image costs about as much to clear and add as two views to project.
    return in_chunks(work, views * bins, max(worth_a_thread, 2 * bins))
