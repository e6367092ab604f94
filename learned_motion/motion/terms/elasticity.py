"""One Gauss-Newton step on a field whose control points are joined by springs."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from learned_motion.deform.smoothing import resize
from learned_motion.motion.terms.quadratic import pooled_products
from learned_motion.objectives.conjugate_gradients import conjugate_gradients

_CONJUGATE_STEPS = 20
_DAMPING = 1e-3


def elastic_step(
    slopes: Tensor,
    residual: Tensor,
    trust: Tensor,
    field: Tensor,
    gaps: Sequence[float],
    springs: Tensor,
    bulk: float = 0.0,
) -> Tensor:
    """Return the step `s` that lowers `trust (residual + slopes·s)² + springs |∇v|² + bulk (∇·v)²`.

    There `v = field + s`. The first three arguments lie on pixels; the field and the springs lie
    on control points that are `gaps` apart. Lengths are in pixels, and no step is longer than one,
    since the linear model holds no further.
    """
    shape = field.shape[1:]
    structure = pooled_products(slopes, lambda values: resize(values * trust, shape))
    links = [_midway(springs, axis) / gap**2 for axis, gap in enumerate(gaps)]
    diagonal = structure.diagonal().movedim(-1, 0) + _DAMPING + bulk / min(gaps) ** 2
    for axis, link in enumerate(links):
        diagonal = diagonal + 2 * _spread(link, axis)

    def add_tension(total: Tensor, values: Tensor) -> Tensor:
        for axis, link in enumerate(links, 1):
            _add_forces(total, values.diff(dim=axis).mul_(link), axis)
        return _add_pressure(total, values, gaps, bulk) if bulk else total

    def curvature(direction: Tensor) -> Tensor:
        curved = _DAMPING * direction
        for column, part in zip(structure, direction, strict=True):
            curved.addcmul_(column, part)
        return add_tension(curved, direction)

    pull = -add_tension(resize(slopes * (trust * residual), shape), field)
    step = conjugate_gradients(curvature, pull, 1 / diagonal, _CONJUGATE_STEPS)
    return step / step.square().sum(0).sqrt().clamp(min=1)


def _midway(values: Tensor, axis: int) -> Tensor:
    count = values.shape[axis] - 1
    return (values.narrow(axis, 0, count) + values.narrow(axis, 1, count)) / 2


def _spread(values: Tensor, axis: int) -> Tensor:
    """Apply the transpose of `_midway`."""
    return _midway(functional.pad(values, [0, 0] * (values.ndim - 1 - axis) + [1, 1]), axis)


def _add_forces(total: Tensor, forces: Tensor, axis: int) -> None:
    """Add the transpose of a difference along an axis."""
    total.narrow(axis, 1, forces.shape[axis]).add_(forces)
    total.narrow(axis, 0, forces.shape[axis]).sub_(forces)


def _add_pressure(total: Tensor, values: Tensor, gaps: Sequence[float], bulk: float) -> Tensor:
    """Add the gradient of the squared divergence, which is taken between the points."""
    axes = [axis for axis, count in enumerate(values.shape[1:]) if count > 1]
    pressure = torch.zeros((), device=values.device)
    for axis in axes:
        part = values[axis].diff(dim=axis) / gaps[axis]
        for other in axes:
            part = part if other == axis else _midway(part, other)
        pressure = pressure + bulk * part
    for axis in axes:
        part = pressure / gaps[axis]
        for other in axes:
            part = part if other == axis else _spread(part, other)
        _add_forces(total[axis], part, axis)
    return total
