"""A beating heart whose wall keeps its activity, and so brightens as it contracts."""

import numpy as np
import torch
from torch import Tensor

from data_synth.phantom import Ellipsoid, Phantom, Points, cycle

# The strain at the middle of the ventricle in systole, and the distance in mm over which it fades.
_STRAIN = (0.14, 0.3, 0.3)
_REACH = (40.0, 42.0, 42.0)

_ANATOMY = (
    Ellipsoid((0, 0, 0), (68, 82, 86), 0.5),
    Ellipsoid((4, -4, -24), (36, 32, 36), 2.5),  # The right ventricle's wall, then its blood.
    Ellipsoid((8, -4, -24), (35, 26, 30), 1.0),
    Ellipsoid((0, 0, 4), (46, 35, 35), 8.0),  # The left ventricle's.
    Ellipsoid((10, 0, 4), (45, 24, 24), 1.0),
)


class Heart(Phantom):
    """Two ventricles in warm tissue, with one poorly perfused patch. Gate 0 is diastole."""

    def __init__(self, gates: int, motion_scale: float, rng: np.random.Generator) -> None:
        angle = rng.uniform(-2, 2)
        patch = (rng.uniform(-15, 10), 29 * np.sin(angle), 4 + 29 * np.cos(angle))
        self.parts = [*_ANATOMY, Ellipsoid(patch, (11, 9, 9), 2.0)]
        self._gates = gates
        self._strain = (motion_scale * rng.uniform(0.85, 1.15, 3) * _STRAIN).tolist()

    def displacement(self, points: Points, gate: int) -> Points:
        return [x * strain for x, strain in zip(points, self._strains(points, gate), strict=True)]

    def compression(self, points: Points, gate: int) -> Tensor:
        # The Jacobian is a diagonal matrix plus one of rank one, whose determinant is known.
        diagonal, correction = torch.ones(()), torch.ones(())
        for x, strain, reach in zip(points, self._strains(points, gate), _REACH, strict=True):
            diagonal = diagonal * (1 + strain)
            correction = correction - (x / reach) ** 2 * strain / (1 + strain)
        return diagonal * correction

    def _strains(self, points: Points, gate: int) -> Points:
        fade = torch.tensor(cycle(gate, self._gates))
        for x, reach in zip(points, _REACH, strict=True):
            fade = fade * torch.exp(-0.5 * (x / reach) ** 2)
        return [strain * fade for strain in self._strain]
