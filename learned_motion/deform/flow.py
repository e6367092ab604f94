"""The flow of a velocity that changes with time."""

import torch
from torch import Tensor

from learned_motion.deform.fields import compose
from learned_motion.deform.sampling import pull


def carry(steps: Tensor) -> Tensor:
    """Return the pull fields that carry an image along each step, by the midpoint rule.

    A step is a velocity times its duration, in voxels.
    """
    return -pull(steps, -steps / 2)


def flow(steps: Tensor, start: int = 0) -> Tensor:
    """Return the fields that pull the image at time `start` onto every time.

    `steps` is `(step, component, [z,] y, x)`, and step `j` leads from time `j` to time `j + 1`.

    >>> one_voxel_each = torch.ones(2, 2, 3, 3)
    >>> flow(one_voxel_each, start=1)[:, 0, 0, 0].tolist()
    [1.0, 0.0, -1.0]
    """
    carried = carry(torch.cat([-steps[:start], steps[start:]])).split(1)
    earlier, later = [torch.zeros_like(steps[:1])], [torch.zeros_like(steps[:1])]
    for field in reversed(carried[:start]):
        earlier.append(compose(earlier[-1], field))
    for field in carried[start:]:
        later.append(compose(later[-1], field))
    return torch.cat([*reversed(earlier), *later[1:]])


def flow_in_stretches(steps: Tensor, length: int) -> Tensor:
    """Return one pull field for each `length` steps in a row, from their start to their end."""
    field, *rest = carry(steps).unflatten(0, (-1, length)).unbind(1)
    for following in rest:
        field = compose(field, following)
    return field
