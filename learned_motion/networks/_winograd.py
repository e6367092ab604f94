"""3 x 3 x 3 convolutions of `(batch, z, y, x, channel)` volumes, for training on the CPU.

Winograd's method gives four voxels from six products in place of twelve. Used along z and y, it
leaves a quarter of the arithmetic. There are first derivatives only.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import polynomial
from torch import Tensor
from torch.autograd.function import once_differentiable

from learned_motion.core.kernels import in_chunks
from learned_motion.deform._product_kernels import Floats, shifted_rows
from learned_motion.networks import _winograd_kernels as kernels

_TILE = 4
# The first set rounds less. In the second, the value at -1 is zero if voxels come in pairs.
_POINTS, _POINTS_IF_REPEATED = (0, 0.625, -0.625, 1.5, -1.5), (-1, 0, 1, 0.5, -0.5)
# The taps of three by which each of two neighbours reaches the two finer voxels between them.
_BETWEEN = (((1.0, 1.0, 0.0), (1.0, 0.0, 0.0)), ((0.0, 0.0, 1.0), (0.0, 1.0, 1.0)))


class _Method(NamedTuple):
    inward: kernels.Transform
    outward: kernels.Transform
    taps_to_points: Floats


def add_convolved(total: Tensor, values: Tensor, weight: Tensor) -> Tensor:
    """Apply a `Conv3d`'s weight, with zeros around the volume, and add to a contiguous `total`."""
    return _Convolution.apply(total, values, weight.permute(2, 3, 4, 1, 0), _method(1))


def add_convolved_at_twice_the_size(total: Tensor, values: Tensor, weight: Tensor) -> Tensor:
    """Do that on what repeating each voxel along each axis would give."""
    paired = torch.einsum("npx,oizyx->zynipo", weight.new_tensor(_BETWEEN), weight)
    return _Convolution.apply(total, values, paired.flatten(4), _method(2))


@cache
def _method(enlargement: int) -> _Method:
    """Evaluate and interpolate polynomials at five points and at infinity."""
    points = np.array(_POINTS if enlargement == 1 else _POINTS_IF_REPEATED)

    def powers(count: int) -> Any:
        return np.vstack([polynomial.polyvander(points, count - 1), np.eye(count)[-1]])

    inward, outward, taps = np.linalg.inv(powers(_TILE + 2)).T, powers(_TILE), powers(3)
    if enlargement == 2:
        inward, outward, taps = inward[1:] @ np.eye(4)[[0, 1, 1, 2, 2, 3]], outward[1:], taps[1:]
    return _Method(
        (np.ascontiguousarray(inward, np.float32), _TILE // enlargement, 1),
        (np.ascontiguousarray(outward, np.float32), _TILE, 0),
        np.kron(taps, taps).astype(np.float32),
    )


def _mixed(matrix: Floats, rows: Floats) -> Floats:
    """Multiply along the first axis, sooner than a library does for so few rows."""
    out, width = np.empty((len(matrix), *rows.shape[1:]), np.float32), rows[0].size
    shifted_rows(matrix.ravel(), rows.ravel(), np.arange(len(rows)) * width, out.ravel(), width)
    return out


class _Convolution(torch.autograd.Function):
    """Takes weights shaped `(z, y, x, input, output)`."""

    @staticmethod
    def forward(ctx: Any, total: Tensor, values: Tensor, weight: Tensor, method: _Method) -> Tensor:
        values, weight = values.contiguous(), weight.contiguous()
        ctx.save_for_backward(values, weight)
        ctx.method = method
        ctx.mark_dirty(total)
        at_points = _mixed(method.taps_to_points, weight.flatten(0, 1).numpy(force=True))
        for item in zip(values.numpy(force=True), total.numpy(force=True), strict=True):
            work = partial(kernels.convolve, method.inward, method.outward, at_points, *item)
            in_chunks(work, -(-total.shape[1] // _TILE))
        return total

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_out: Tensor) -> tuple[Tensor, Tensor | None, Tensor, None]:
        (values, weight), method, wanted = ctx.saved_tensors, ctx.method, ctx.needs_input_grad[1]
        by_values = torch.zeros_like(values if wanted else values[:, :0])
        taps = weight.flatten(0, 1).numpy(force=True)
        mirrored = _mixed(method.taps_to_points, taps[:, ::-1].swapaxes(2, 3))
        slabs, parts = -(-by_out.shape[1] // _TILE), []
        volumes = (each.numpy(force=True) for each in (values, by_out.contiguous(), by_values))
        # Neighbouring slabs add to the same voxels, so threads take every other one.
        turns = min(torch.get_num_threads(), 2, slabs)
        gradients = partial(kernels.gradients, method.inward, method.outward, mirrored)
        for volume, by_result, by_volume in zip(*volumes, strict=True):
            for turn in range(turns):
                work = partial(gradients, volume, by_result, by_volume, (turn, turns))
                parts += in_chunks(work, len(range(turn, slabs, turns)))
        by_points = sum(parts[1:], parts[0]).reshape(len(mirrored), -1)
        by_weight = torch.from_numpy(_mixed(method.taps_to_points.T, by_points)).view_as(weight)
        return by_out, by_values if wanted else None, by_weight, None
