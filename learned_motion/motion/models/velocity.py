"""Motion as the flow of a velocity, which is invertible whatever its size."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from learned_motion.deform.fields import jacobian_determinant
from learned_motion.deform.flow import flow, flow_in_stretches
from learned_motion.motion.folds import SMALLEST_JACOBIAN
from learned_motion.motion.models.base import FieldModel, interpolate
from learned_motion.motion.models.control_grid import ControlGrid
from learned_motion.motion.region import Region, is_moving


@dataclass(frozen=True, eq=False)
class StationaryModel(FieldModel):
    """A stationary velocity for each gate, which leads there from the reference in unit time.

    `values` is `(gate, component, *controls.shape)`, in mm.
    """

    region: Region
    values: Tensor

    @property
    def controls(self) -> ControlGrid:  # type: ignore[override]
        return self.region.controls

    def fields(self) -> Tensor:
        return self._unfolded

    def inverse(self) -> "StationaryModel":
        return replace(self, values=-self.values)

    @cached_property
    def _unfolded(self) -> Tensor:
        """A flow cannot fold, but its samples can where it is violent; it is then smoothed."""
        region, fields = self.region, torch.zeros_like(self.values)
        for gate in is_moving(self.values).nonzero()[:, 0].tolist():
            velocity = -self.values[gate, None]
            while True:
                fields[gate] = field = region.flow(velocity)
                on_voxels = self.controls.in_voxels(field, region.grid)
                if not jacobian_determinant(on_voxels).min() < SMALLEST_JACOBIAN:
                    break
                velocity = 0.98 * region.blur_controls(velocity, 0.45)
        return fields


@dataclass(frozen=True, eq=False)
class VelocityModel(FieldModel):
    """The flow in time of a velocity that is stationary during each of `steps` from gate to gate.

    Attributes:
        positions: each gate's time.
        velocity: `(step, component, *controls.shape)`: how far tissue goes in each, in mm.
        anchor: the gate whose image the flow carries.
        held: pairs of a gate and another, whose field it takes in place of its own.

    >>> from learned_motion.core.grid import Grid
    >>> controls = ControlGrid.over(Grid((8, 8), (2.0, 2.0)), (3, 3))
    >>> VelocityModel(controls, (0, 1, 2), torch.ones(2, 2, 3, 3)).at(1.5).mean().item()
    -1.5
    """

    controls: ControlGrid
    positions: tuple[float, ...]
    velocity: Tensor
    steps: int = 1
    anchor: int = 0
    held: tuple[tuple[int, int], ...] = ()

    @cached_property
    def nodes(self) -> Tensor:
        """The fields of the gates, and of every step's end between them."""
        sizes = self.controls.sizes(self.velocity)
        fields = flow(self.velocity / sizes, self.anchor * self.steps) * sizes
        if not self.held:
            return fields
        order = list(range(len(fields)))
        for gate, other in self.held:
            order[gate * self.steps] = other * self.steps
        return fields[order]

    def fields(self) -> Tensor:
        return self.nodes[:: self.steps]

    def at(self, position: float) -> Tensor:
        gates = torch.arange(len(self.positions), dtype=torch.float64)
        node = float(interpolate(gates, self.positions, position)) * self.steps
        return interpolate(self.nodes, range(len(self.nodes)), node)

    def anchored_at(self, gate: int) -> "VelocityModel":
        """Return the same motion, with fields that start from one gate's image."""
        return replace(self, anchor=dict(self.held).get(gate, gate))

    def onward(self) -> Tensor:
        """Return the fields that carry each gate's image to the next gate."""
        sizes = self.controls.sizes(self.velocity)
        return flow_in_stretches(self.velocity / sizes, self.steps) * sizes
