"""The plainest model: a field for each gate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from learned_motion.core.grid import Grid
from learned_motion.deform.fields import compose, inverse
from learned_motion.motion.models.base import FieldModel, interpolate
from learned_motion.motion.models.control_grid import ControlGrid


@dataclass(frozen=True, eq=False)
class SampledModel(FieldModel):
    """A field for each gate. It is linear in the position between gates and beyond the outer ones.

    Attributes:
        positions: each gate's time or signal value, all different.
        inverted: whether `values` are the fields of the inverse, as a registration finds them.

    >>> import torch
    >>> shifts = torch.tensor([0.0, 4.0]).view(2, 1, 1, 1).expand(2, 2, 3, 3)
    >>> breathing = SampledModel(ControlGrid.over(Grid((3, 3), (2.0, 2.0))), (0.1, 0.9), shifts)
    >>> [round(breathing.at(amplitude).mean().item(), 3) for amplitude in (0.5, 1.1)]
    [2.0, 5.0]
    """

    controls: ControlGrid
    positions: tuple[float, ...]
    values: Tensor
    inverted: bool = False

    @classmethod
    def on(cls, grid: Grid, values: Tensor, inverted: bool = False) -> "SampledModel":
        """Return the model of fields in mm on a grid's voxels, with the gates as positions."""
        return cls(ControlGrid.over(grid), tuple(range(len(values))), values, inverted)

    def fields(self) -> Tensor:
        return self._undone if self.inverted else self.values

    def inverse(self) -> "SampledModel":
        return replace(self, inverted=not self.inverted)

    def at(self, position: float) -> Tensor:
        return interpolate(self.fields(), self.positions, position)

    def anchored_at(self, gate: int) -> "SampledModel":
        """Return the same motion, with fields that start from one gate's image."""
        sizes = self.controls.sizes(fields := self.fields())
        if not fields[gate].any():
            return self
        moved = compose(inverse(fields[gate, None] / sizes), fields / sizes) * sizes
        moved[(fields == fields[gate]).flatten(1).all(1)] = 0
        return SampledModel(self.controls, self.positions, moved)

    def onward(self) -> Tensor:
        """Return the fields that carry each gate's image to the next gate."""
        sizes = self.controls.sizes(fields := self.fields())
        return compose(inverse(fields[:-1] / sizes), fields[1:] / sizes) * sizes

    def holding(self, gates: Sequence[int], like: int) -> "SampledModel":
        """Return the motion in which some gates stay where the gate `like` is."""
        order = [like if gate in gates else gate for gate in range(len(self.values))]
        return replace(self, values=self.values[order])

    @cached_property
    def _undone(self) -> Tensor:
        sizes = self.controls.sizes(self.values)
        return inverse(self.values / sizes) * sizes
