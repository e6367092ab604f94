"""Preconditioned conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor


def conjugate_gradients(
    matrix: Callable[[Tensor], Tensor],
    residual: Tensor,
    scaling: Tensor,
    steps: int,
    *,
    transposed: Callable[[Tensor], Tensor] | None = None,
    batched: bool = False,
    tolerance: float = 0.0,
) -> Tensor:
    """Solve `matrix(x) = residual` from zero, and leave in `residual` what remains.

    Args:
        matrix: symmetric and positive, unless its `transposed` is given. Then it may have any
            shape, and the solution is that of least squares.
        scaling: the preconditioner, near one over the diagonal of the symmetric matrix.
        batched: whether the first axis holds separate systems.
        tolerance: it stops once every system's scaled, squared residual is below this.

    >>> diagonal = torch.tensor([2.0, 4.0])
    >>> conjugate_gradients(diagonal.mul, torch.ones(2), torch.ones(2), steps=2)
    tensor([0.5000, 0.2500])
    """

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(tuple(range(batched, first.ndim)), keepdim=batched)

    def downhill() -> tuple[Tensor, Tensor]:
        pull = residual if transposed is None else transposed(residual)
        scaled = scaling * pull
        return scaled, dot(pull, scaled)

    direction, size = downhill()
    solution = torch.zeros_like(direction)
    for step in range(1, steps + 1):
        image = matrix(direction)
        length = size / dot(direction if transposed is None else image, image).clamp(min=1e-30)
        solution.addcmul_(direction, length)
        residual.addcmul_(image, length, value=-1)
        if step < steps:
            (scaled, size), last = downhill(), size
            if tolerance and size.max() < tolerance:
                break
            direction = scaled.addcmul_(direction, size / last.clamp(min=1e-30))
    return solution
