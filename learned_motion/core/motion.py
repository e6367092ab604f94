"""The motion of all gates, and what is known about its quality."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from learned_motion.core._conversion import as_image
from learned_motion.core.grid import Grid
from learned_motion.core.settings import Action as Action


def as_vector(values: Sequence[float], like: Tensor) -> Tensor:
    """Shape one number for each axis so that it scales a field's components."""
    return like.new_tensor(values).view(-1, *[1] * len(values))


def voxel_sizes(grid: Grid, field: Tensor) -> Tensor:
    """Return the spacing, shaped to scale a `(..., component, [z,] y, x)` field."""
    return as_vector(grid.spacing, field)


@dataclass(frozen=True, eq=False)
class Motion:
    """Pull fields: `gate_k(x) = image(x + displacement[k](x))`.

    With the action `mass` that is multiplied by the Jacobian determinant. `displacement` is in
    mm along the grid's axes, shaped `(gate, component, [z,] y, x)`.

    >>> Motion.from_voxels(Grid((1, 1), (2.0, 3.0)), torch.ones(1, 2, 1, 1)).displacement.flatten()
    tensor([2., 3.])
    """

    grid: Grid
    displacement: Tensor
    action: Action = "intensity"

    def __post_init__(self) -> None:
        if not isinstance(self.displacement, Tensor):
            object.__setattr__(self, "displacement", as_image(self.displacement, "displacement"))

    @classmethod
    def from_voxels(cls, grid: Grid, field: Tensor, action: Action = "intensity") -> "Motion":
        """Return the motion of `(gate, component, [z,] y, x)` pull fields in voxels."""
        field = torch.as_tensor(field)
        field = field if field.is_floating_point() else field.float()
        return cls(grid, field * voxel_sizes(grid, field), action)

    @classmethod
    def still(cls, grid: Grid, gates: int, action: Action = "intensity") -> "Motion":
        """Return no motion at all."""
        return cls(grid, torch.zeros(()).expand(gates, grid.ndim, *grid.shape), action)

    def in_voxels(self, gate: int | slice = slice(None)) -> Tensor:
        """Return the displacement of one gate, or of all, in voxels."""
        return self.displacement[gate] / voxel_sizes(self.grid, self.displacement)


@dataclass(frozen=True)
class GateCheck:
    """What the self-check found for one gate.

    `score` is how much better the motion explained unseen counts than no motion did, in standard
    deviations of the noise. `verdict` is `accepted` where the motion was kept, which a score a
    little below zero allows if the study as a whole moves or the user gave the motion. A
    `rejected` gate was taken as still. The other figures describe the field that was used;
    displacements are measured inside the object.
    """

    gate: int
    verdict: Literal["reference", "accepted", "rejected", "unchecked"]
    max_displacement_mm: float
    mean_displacement_mm: float
    min_jacobian: float
    score: float | None = None
