"""Constant matrices along the axes of single-precision tensors on the CPU."""

import math
import weakref
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.kernels import in_chunks
from learned_motion.deform import _product_kernels as kernels
from learned_motion.deform._product_kernels import Floats

_VALUES_PER_THREAD = 200_000


class Banded:
    """A matrix as the kernels want it."""

    def __init__(self, matrix: Floats) -> None:
        self._matrix = np.array(matrix, np.float32, order="C")
        self._rows, self._bands = self._matrix.ravel(), kernels.find_bands(self._matrix)
        self._columns = self._matrix.T.ravel()
        self.grows = matrix.shape[0] > matrix.shape[1]

    @cached_property
    def transposed(self) -> "Banded":
        return Banded(self._matrix.T)

    def along(self, flat: Floats, shape: list[int], axis: int) -> Floats:
        """Multiply an axis, counted from the end, of a flattened array. `shape` is updated."""
        new, old = self._matrix.shape
        if shape[axis] != old:
            raise ValueError(f"A matrix for {old} values cannot act on {shape[axis]}.")
        shape[axis] = new
        size = math.prod(shape)
        out = np.empty(size, np.float32)
        if not size:
            return out
        if axis == -1:
            items = -(-size // (new * kernels.ROWS))
            work = partial(kernels.last_axis, self._columns, self._bands, flat, out)
        else:
            width = math.prod(shape[axis + 1 :])
            items = size // (new * width) * -(-width // kernels.PANEL)
            work = partial(kernels.middle_axis, self._rows, self._bands, flat, out, width)
        if size < 2 * _VALUES_PER_THREAD:
            work(0, items)
        else:
            in_chunks(work, items, items * _VALUES_PER_THREAD // size)
        return out


Steps = Sequence[tuple[int, Banded]]

_known: dict[int, Banded] = {}


def banded(matrix: Tensor) -> Banded:
    """Return the kernels' copy of a matrix, which is kept for as long as the matrix lives."""
    found = _known.get(id(matrix))
    if found is None:
        found = _known[id(matrix)] = Banded(matrix.detach().float().cpu().numpy())
        weakref.finalize(matrix, _known.pop, id(matrix), None).atexit = False
    return found


def multiply(values: Tensor, steps: Steps) -> Tensor:
    if values.requires_grad and torch.is_grad_enabled():
        return _Products.apply(values, steps)
    flat, shape = values.numpy(force=True).ravel(), list(values.shape)
    for axis, matrix in steps:
        flat = matrix.along(flat, shape, axis)
    return torch.from_numpy(flat.reshape(shape))


class _Products(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, steps: Steps) -> Tensor:
        ctx.steps = steps
        return multiply(values, steps)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        steps = [(axis, matrix.transposed) for axis, matrix in reversed(ctx.steps)]
        return multiply(weights, steps), None
