"""Carrying images along a motion."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from learned_motion.core.grid import Grid
from learned_motion.core.motion import Action
from learned_motion.deform.sampling import pull
from learned_motion.motion.models.control_grid import ControlGrid
from learned_motion.motion.models.sampled import SampledModel
from learned_motion.motion.models.velocity import VelocityModel


class Carrier:
    """Moves `(batch, [z,] y, x)` images on one grid, each by its own field on control points."""

    def __init__(self, controls: ControlGrid, fields: Tensor, grid: Grid, action: Action) -> None:
        self._fields, self._jacobian = controls.in_voxels(fields, grid), None
        if action == "mass":
            self._jacobian = controls.interpolate(controls.jacobian(fields), grid)

    def __call__(self, images: Tensor) -> Tensor:
        # The projectors take the object to end at a slice's edge, but a body goes on along z.
        moved = pull(images.unsqueeze(1), self._fields, "body")
        return (moved if self._jacobian is None else moved * self._jacobian).squeeze(1)


@dataclass(frozen=True, eq=False)
class Path:
    """A motion on one level. While it stays, its fields are interpolated only once.

    The motion's last `gates` positions are the gates. One before them is a known template.
    """

    motion: SampledModel | VelocityModel
    gates: int
    grid: Grid
    action: Action

    @property
    def fields(self) -> Tensor:
        """The fields from the anchor to each gate."""
        return self.motion.fields()[-self.gates :]

    @cached_property
    def to_gates(self) -> Carrier:
        return self.carrier(self.fields)

    @cached_property
    def onward(self) -> Carrier:
        return self.carrier(self.motion.onward())

    def carrier(self, fields: Tensor) -> Carrier:
        return Carrier(self.motion.controls, fields, self.grid, self.action)
