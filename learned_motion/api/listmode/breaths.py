"""The motion of breathing at any depth, also beyond the gates, where a CT's held breath lies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.breathing import Breathing
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.motion import MotionModel, State, displaced, voxel_sizes
from learned_motion.deform.fields import inverse
from learned_motion.deform.smoothing import resize
from learned_motion.motion.estimate import Estimate


@dataclass(frozen=True, eq=False)
class Breaths(MotionModel):
    """The `gates`' own motion in a state that names a gate, and else a straight path in the breath.

    Attributes:
        path: how far tissue moves for a unit of breath, in mm along the axes of `grid`.
        rest: the depth of breath that the image shows.
        breathing: gives the depth at a time.
    """

    gates: MotionModel
    grid: Grid
    path: Tensor
    rest: float
    breathing: Breathing | None

    @classmethod
    def still(cls, grid: Grid, rest: float, breathing: Breathing | None) -> "Breaths":
        return cls(Estimate(()), grid, torch.zeros(grid.ndim, *grid.shape), rest, breathing)

    def to_reference(self, points: Tensor, state: State) -> Tensor:
        if state.gate is not None:
            return self.gates.to_reference(points, state)
        sizes = voxel_sizes(self.grid, self.path)
        return displaced(points, self.grid, self.field_on(self.grid, state) * sizes)

    def field_on(self, grid: Grid, state: State) -> Tensor:
        if state.gate is not None:
            return self.gates.field_on(grid, state)
        if not grid.with_shape(self.grid.shape).matches(self.grid):
            return super().field_on(grid, state)
        away = resize(self.between(State(breath=self.rest), state), grid.shape)
        return inverse(away[None] / voxel_sizes(grid, away), tolerance=0.01)[0]

    def between(self, start: State, end: State) -> Tensor:
        """Return the field in mm that pulls an image of the `end` onto the `start`."""
        return (self._depth(end) - self._depth(start)) * self.path

    def _depth(self, state: State) -> float:
        if state.breath is not None:
            return state.breath
        if state.time is None:
            raise InputError("This motion needs a state with a gate, a breath or a time.")
        if self.breathing is None:
            return self.rest
        return float(np.interp(state.time, self.breathing.times, self.breathing.amplitude))


def away_from_reference(model: MotionModel, state: State, fine: Grid, grid: Grid) -> Tensor:
    """Return how far the reference's tissue goes in a state: in mm on `grid`, as seen on `fine`."""
    field = model.field_on(fine, state).cpu()
    pull = resize(field * voxel_sizes(fine, field), grid.shape)
    sizes = voxel_sizes(grid, pull)
    return inverse(pull[None] / sizes, tolerance=0.01)[0] * sizes


def path_from(
    rest: float, model: MotionModel, states: Sequence[State], fine: Grid, grid: Grid
) -> Tensor:
    """Fit `way = (breath - rest) * path` to the states. Those taken as still are left out."""
    moment, squares = torch.zeros(grid.ndim, *grid.shape), 0.0
    for state in states:
        away, depth = away_from_reference(model, state, fine, grid), (state.breath or 0) - rest
        if away.any():
            moment, squares = moment + depth * away, squares + depth**2
    return moment / max(squares, 1e-6)
