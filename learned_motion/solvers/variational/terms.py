"""The kinds of summand from which every objective is built."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from learned_motion.operators.linear import LinearOperator

Variables = dict[str, Tensor]


class Term(NamedTuple):
    """One summand of an objective.

    `probe` draws a scalar whose squared gradient is, on average, the diagonal of the term's
    Gauss-Newton Hessian. That lets the optimiser scale unknowns of any kind to each other.
    """

    value: Tensor
    probe: Callable[[torch.Generator], Tensor]


Terms = dict[str, Term]


def random_signs(like: Tensor, generator: torch.Generator) -> Tensor:
    return (torch.rand(like.shape, generator=generator) - 0.5).sign().to(like)


def squares(values: Tensor, weight: float) -> Term:
    """Return `weight / 2` times the sum of squares."""
    return Term(
        weight / 2 * values.square().sum(),
        lambda generator: weight**0.5 * (values * random_signs(values, generator)).sum(),
    )


def lengths(vectors: Tensor, weight: float, smoothing: float) -> Term:
    """Return `weight` times the summed lengths of vectors along the first axis.

    A length is `sqrt(|v|² + smoothing²) - smoothing`, which is differentiable at zero.
    """
    total, each = _Lengths.apply(vectors, smoothing)
    return Term(
        weight * total,
        lambda generator: (
            vectors * (random_signs(vectors, generator) * (weight / each).sqrt())
        ).sum(),
    )


class _Lengths(torch.autograd.Function):
    """Written out because autograd would pass over these large arrays three times as often."""

    @staticmethod
    def forward(ctx: Any, vectors: Tensor, smoothing: float) -> tuple[Tensor, Tensor]:
        each = torch.full_like(vectors[0], smoothing**2)
        for component in vectors:
            each.addcmul_(component, component)
        each.sqrt_()
        ctx.save_for_backward(vectors, each)
        ctx.mark_non_differentiable(each)
        ctx.set_materialize_grads(False)
        return (each - smoothing).sum(), each

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, _: None) -> tuple[Tensor, None]:
        vectors, each = ctx.saved_tensors
        return vectors * (gradient / each), None


class Differences(LinearOperator):
    """Forward differences of an image, on a new axis before its own.

    Each is scaled to the distance between neighbours along the last axis.
    """

    def __init__(self, shape: Sequence[int], spacing: Sequence[float]) -> None:
        self.domain_shape, self.range_shape = tuple(shape), (len(shape), *shape)
        self._axes = [
            (axis - len(shape), size - 1, spacing[-1] / step)
            for axis, (size, step) in enumerate(zip(shape, spacing, strict=True))
        ]

    def forward(self, values: Tensor) -> Tensor:
        ndim = len(self._axes)
        result = values.new_empty(ndim, *values.shape)
        for part, (axis, count, scale) in zip(result, self._axes, strict=True):
            ahead, behind = values.narrow(axis, 1, count), values.narrow(axis, 0, count)
            torch.sub(ahead, behind, out=part.narrow(axis, 0, count))
            part.narrow(axis, count, 1).zero_()
            if scale != 1:
                part *= scale
        return result.movedim(0, -ndim - 1)

    def adjoint(self, values: Tensor) -> Tensor:
        parts = values.unbind(-len(self._axes) - 1)
        result = values.new_zeros(parts[0].shape)
        for part, (axis, count, scale) in zip(parts, self._axes, strict=True):
            result.narrow(axis, 1, count).add_(part.narrow(axis, 0, count), alpha=scale)
            result.narrow(axis, 0, count).sub_(part.narrow(axis, 0, count), alpha=scale)
        return result

    def vectors(self, values: Tensor) -> Tensor:
        """Return the gradient with its components first, differentiably."""
        return self(values).movedim(-len(self._axes) - 1, 0)
