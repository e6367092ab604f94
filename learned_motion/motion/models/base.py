"""What the models on control points share."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.motion import MotionModel, State, displaced
from learned_motion.motion.models.control_grid import ControlGrid


class FieldModel(MotionModel):
    """Pull fields in mm on `controls`: a gate's image is `reference(x + field(x))`."""

    controls: ControlGrid

    @abstractmethod
    def fields(self) -> Tensor:
        """Return the field of every gate, `(gate, component, *controls.shape)`."""

    def to_reference(self, points: Tensor, state: State) -> Tensor:
        grid, field = self.controls.image, self.fields()[gate_of(state, len(self.fields()))]
        return displaced(points, grid, self.controls.interpolate(field, grid))

    def field_on(self, grid: Grid, state: State) -> Tensor:
        if grid.direction != self.controls.image.direction:
            return super().field_on(grid, state)
        return self.controls.in_voxels(self.fields()[gate_of(state, len(self.fields()))], grid)


def gate_of(state: State, gates: float = math.inf) -> int:
    if state.gate is None or not 0 <= state.gate < gates:
        raise InputError(f"This motion was found gate by gate, and has no gate={state.gate}.")
    return state.gate


def gate_fields(model: MotionModel, grid: Grid, gates: int) -> Tensor:
    """Sample the first `gates` gates of a model, as pull fields in a grid's voxels."""
    fields = torch.empty(gates, grid.ndim, *grid.shape)
    for gate, field in enumerate(fields):
        field.copy_(model.field_on(grid, State(gate)))
    return fields


def interpolate(values: Tensor, positions: Sequence[float], position: float) -> Tensor:
    """Interpolate or extrapolate linearly along the first axis. A single value holds everywhere."""
    if len(values) == 1:
        return values[0]
    order = np.argsort(positions)
    index = np.clip(np.searchsorted(np.array(positions)[order], position), 1, len(order) - 1)
    before, after = int(order[index - 1]), int(order[index])
    share = (position - positions[before]) / (positions[after] - positions[before])
    return values[before].lerp(values[after], share)
