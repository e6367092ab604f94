"""The motion of breathing at any depth, also beyond the gates, where a CT's held breath lies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.breathing import Breathing
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.motion import MotionModel, State, displaced, voxel_sizes
from learned_motion.deform.fields import inverse
from learned_motion.deform.smoothing import resize
from learned_motion.motion.check import Verdict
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
        away = resize(self.between(self.rest, self._depth(state)), grid.shape)
        return inverse(away[None] / voxel_sizes(grid, away), tolerance=0.01)[0]

    def between(self, start: float, end: float) -> Tensor:
        """Return the field in mm that pulls an image at the depth `end` onto one at `start`."""
        return (end - start) * self.path

    def path_of(self, model: MotionModel, states: Sequence[State], fine: Grid) -> Tensor:
        """Fit `way = (breath - rest) * path` to the states. Those taken as still are left out."""
        moment, squares = torch.zeros_like(self.path), 0.0
        for state in states:
            away = away_from_reference(model, state, fine, self.grid)
            if away.any():
                depth = self._depth(state) - self.rest
                moment, squares = moment + depth * away, squares + depth**2
        return moment / max(squares, 1e-6)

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


def with_shallow_gates(found: Estimate, depths: Sequence[float]) -> Estimate:
    """Give each rejected gate the motion of the nearest deeper one, scaled down by amplitude.

    `depths` count from the reference's. If a rejected gate is deeper than all that passed, it was
    not too shallow, and the check's verdicts stand.
    """
    leaders = {}
    for gate in found.verdict.rejected:
        deeper = [other for other in found.moving if abs(depths[other]) > abs(depths[gate])]
        if not deeper:
            return found
        nearest = min(deeper, key=lambda other: abs(depths[other] - depths[gate]))
        leaders[gate] = nearest, depths[gate] / depths[nearest]
    scores = {gate: it for gate, it in found.verdict.scores.items() if gate not in leaders}
    return replace(found.following(leaders), verdict=Verdict(scores))
