"""Images as the kernels want them: `(y, x, depth)`, aligned, inside a frame of zeros."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from learned_motion.acquisitions._compiling import lean_kernel
from learned_motion.acquisitions.rays import Array, Rays
from learned_motion.core.kernels import Outcome, in_chunks
from learned_motion.core.simd import transpose_block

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


@lean_kernel
def _transpose(planes: Array, columns: Array, inwards: bool, start: int, stop: int) -> None:
    """Copy rows of `(plane, y, x)` into the columns or out of them, a cache line at a time."""
    depth, rows, width = planes.shape
    _, framed_width, column_depth = columns.shape
    for line in range(0, depth, 16):
        for y in range(start, stop):
            for first_x in range(0, width, 4):
                for first_z in range(line, min(line + 16, depth), 4):
                    # The last block of an axis overlaps the one before.
                    x, z = min(first_x, width - 4), min(first_z, depth - 4)
                    flat = (z * rows + y) * width + x, rows * width
                    deep = ((y + FRAME) * framed_width + x + FRAME) * column_depth + z, column_depth
                    if inwards:
                        transpose_block(planes, flat, columns, deep)
                    else:
                        transpose_block(columns, deep, planes, flat)


def _copy(planes: Array, columns: Array, inwards: bool) -> None:
    depth, rows, width = planes.shape
    if min(depth, width) >= 4 and planes.flags.c_contiguous:
        work = partial(_transpose, planes, columns, inwards)
        in_chunks(work, rows, _STEPS_PER_THREAD // (depth * width))
        return
    for z, plane in enumerate(planes):
        framed = columns[FRAME:-FRAME, FRAME:-FRAME, z]
        np.copyto(*((framed, plane) if inwards else (plane, framed)))


def to_columns(planes: Array, rays: Rays, depth: int) -> Array:
    """Turn `(plane, y, x)` into columns, filled up with zeros to `depth`."""
    columns = empty_columns(rays, depth, planes.dtype)
    _copy(planes, columns, inwards=True)
    return columns


def from_columns(parts: list[Array], planes: Array) -> None:
    """Write the sum of the threads' columns into `(plane, y, x)`."""
    total = torch.from_numpy(parts[0])
    for part in parts[1:]:
        total += torch.from_numpy(part)
    _copy(planes, parts[0], inwards=False)


def over_rays(work: Callable[[int, int], Outcome], rays: Rays, cost: int = 1) -> list[Outcome]:
    """Share the rays among threads; one step of a ray takes `cost` vector operations."""
    views, bins = rays.shape
    worth_a_thread = _STEPS_PER_THREAD // (cost * max(rays.rows, rays.columns))
    # A thread's own image costs about as much to clear and add as two views to project.
    return in_chunks(work, views * bins, max(worth_a_thread, 2 * bins))
