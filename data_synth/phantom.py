"""Moving phantoms that are formulas, so that no gate is interpolated from another.

Points and displacements are in mm from the middle of the field of view, in the order
`([superior,] posterior, left)`. They are for evaluation only: nothing is trained on them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# One tensor for each coordinate; they broadcast against each other.
Points = Sequence[Tensor]

# Small slabs stay in the processor's cache, and most ellipsoids miss them.
_POINTS_PER_SLAB = 30_000


class Ellipsoid(NamedTuple):
    """A uniform region that covers those before it. `mu` is in 1/cm."""

    centre: tuple[float, ...]
    radii: tuple[float, ...]
    activity: float
    mu: float = 0.0

    def cover(self, points: Points, edge: float) -> Tensor:
        """Return 1 inside and 0 outside, with a ramp that is `edge` mm wide."""
        squares = torch.zeros(())
        for point, middle, radius in zip(points, self.centre, self.radii, strict=True):
            squares = squares + ((point - middle) / radius).square_()
        return ((1 - squares.sqrt_()) * (min(self.radii) / edge) + 0.5).clamp_(0, 1)


class Phantom(ABC):
    """Ellipsoids as they lie in gate 0, and the motion that takes them to the other gates."""

    parts: Sequence[Ellipsoid]
    lesions: Sequence[Ellipsoid] = ()

    @abstractmethod
    def displacement(self, points: Points, gate: int) -> Points:
        """Return the pull field: the tissue at `x` in this gate is at `x + u(x)` in gate 0."""

    def compression(self, points: Points, gate: int) -> Tensor:
        """Return the factor by which the motion concentrates the activity."""
        return torch.ones(())

    def field(self, axes: Points, gate: int) -> Tensor:
        """Return the pull field on the lattice of `axes`, shaped `(component, [z,] y, x)`."""
        shape = [len(axis) for axis in axes]
        return torch.stack([part.expand(shape) for part in self.displacement(_mesh(axes), gate)])

    def render(self, axes: Points, gate: int, edge: float) -> tuple[Tensor, Tensor]:
        """Return a gate's activity and mu-map on the lattice of `axes`."""
        activity, mu_map = torch.zeros(2, *map(len, axes))
        rows = math.ceil(_POINTS_PER_SLAB / activity[0].numel())
        for start in range(0, len(activity), rows):
            slab = slice(start, start + rows)
            points = _mesh([axes[0][slab], *axes[1:]])
            moved = [x + u for x, u in zip(points, self.displacement(points, gate), strict=True)]
            low, high = float(moved[0].min()) - edge, float(moved[0].max()) + edge
            for part in (*self.parts, *self.lesions):
                if low - part.radii[0] < part.centre[0] < high + part.radii[0]:
                    cover = part.cover(moved, edge)
                    activity[slab].lerp_(torch.tensor(part.activity), cover)
                    mu_map[slab].lerp_(torch.tensor(part.mu), cover)
            activity[slab] *= self.compression(points, gate)
        return activity, mu_map

    def follow(self, start: Tensor, gate: int) -> Tensor:
        """Return where the `(point, coordinate)` positions of gate 0 lie in another gate."""
        position = start
        for _ in range(40):
            pulled = position + torch.stack(list(self.displacement(position.unbind(1), gate)), 1)
            position = position + 0.5 * (start - pulled)
        return position


def cycle(gate: int, gates: int, lag: float = 0.0) -> float:
    """Return how far a periodic motion is from gate 0, where 1 is the furthest gate.

    A `lag`, as a share of the period, makes the way back differ from the way out.

    >>> [round(cycle(gate, 6), 2) for gate in range(6)]
    [0.0, 0.25, 0.75, 1.0, 0.75, 0.25]
    """
    wave = [math.sin(math.pi * (index / gates - lag)) ** 2 for index in range(gates)]
    return (wave[gate] - wave[0]) / (max(wave) - wave[0] or 1.0)


def _mesh(axes: Points) -> Points:
    return [axis.view(-1, *[1] * (len(axes) - 1 - index)) for index, axis in enumerate(axes)]
