"""Catmull-Rom interpolation. Under linear interpolation a field's Jacobian would jump."""

from functools import lru_cache
from typing import Literal

import torch
from torch import Tensor

Ends = Literal["line", "flat"]


@lru_cache(maxsize=256)
def spline_matrix(count: int, size: int, start: float, stop: float, ends: Ends = "line") -> Tensor:
    """Return the `(size, count)` interpolation onto an axis, of points from `start` to `stop`.

    Past the outer points the values go on as a straight `line` or stay `flat`, for one
    gap. From there on they are constant.

    >>> (spline_matrix(2, 4, 0, 4) @ torch.tensor([1.0, 3.0])).tolist()
    [0.5, 1.5, 2.5, 3.5]
    """
    with torch.inference_mode(False):
        centres = torch.arange(size, dtype=torch.float64) + 0.5
        positions = ((centres - start) * count / (stop - start) - 0.5).clamp(-1, count)
        knots = torch.arange(-3, count + 3)
        gap = (positions[:, None] - knots).abs().clamp(max=2)
        near = (1.5 * gap - 2.5) * gap**2 + 1
        far = ((2.5 - 0.5 * gap) * gap - 4) * gap + 2
        identity, edge = torch.eye(count, dtype=torch.float64), knots.clamp(0, count - 1)
        values = identity[edge]
        if ends == "line":
            inner = (edge - (knots - edge).sign()).clamp(0, count - 1)
            values = values + (knots - edge).abs()[:, None] * (values - identity[inner])
        return (torch.where(gap < 1, near, far) @ values).float()
