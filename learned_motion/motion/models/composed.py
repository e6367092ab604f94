"""One motion after another."""

from dataclasses import dataclass

import torch
from torch import Tensor

from learned_motion.core.grid import Grid
from learned_motion.core.motion import MotionModel, State


@dataclass(frozen=True, eq=False)
class ComposedModel(MotionModel):
    """Takes a point through each of its `parts` in turn. Without any, nothing moves."""

    parts: tuple[MotionModel, ...] = ()

    def to_reference(self, points: Tensor, state: State) -> Tensor:
        for part in self.parts:
            points = points + part.moves_of(points, state).to(points)
        return points

    def field_on(self, grid: Grid, state: State) -> Tensor:
        if len(self.parts) > 1:
            return super().field_on(grid, state)
        if self.parts:
            return self.parts[0].field_on(grid, state)
        return torch.zeros(grid.ndim, *grid.shape)
