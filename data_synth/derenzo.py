"""Hot rods under random smooth motion, after section 3 of Öktem, Pouchol and Verdier (2019)."""

import cmath
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from data_synth.fields import random_velocity
from data_synth.phantom import Ellipsoid, Phantom, Points

_ROD_DIAMETERS = (3.6, 4.8, 7.0, 9.5, 11.5, 14.5)
_RADIUS = 66.0
# The velocity between one gate and the next: its correlation length and each component's size.
_VELOCITY_LENGTH = 28.0
_VELOCITY_RMS = 2.7
# Fields are cubic interpolants of a square lattice that reaches this far from the middle.
_REACH = 128.0
_KNOTS = 65
_FLOW_STEPS = 4


class Derenzo(Phantom):
    """Six sectors of rods. Each gate is the one before it, carried along a random velocity."""

    def __init__(self, gates: int, motion_scale: float, rng: np.random.Generator) -> None:
        self.parts = list(_rods(turn=rng.uniform(0, 2 * math.pi)))
        axis = torch.linspace(-_REACH, _REACH, _KNOTS)
        knots = torch.stack(torch.meshgrid(axis, axis, indexing="ij"))
        length = _VELOCITY_LENGTH / float(axis[1] - axis[0])
        self._fields = [torch.zeros_like(knots)]
        for _ in range(1, gates):
            velocity = random_velocity(knots.shape[1:], rng, length, _VELOCITY_RMS * motion_scale)
            step = _flow(velocity, knots)
            self._fields.append(step + _interpolate(self._fields[-1], knots + step))

    def displacement(self, points: Points, gate: int) -> Points:
        stacked = torch.stack(torch.broadcast_tensors(*points))
        return _interpolate(self._fields[gate], stacked).unbind()


def _rods(turn: float) -> Iterator[Ellipsoid]:
    """Fill each sector with a triangular lattice whose pitch is twice the rods' diameter."""
    for sector, diameter in enumerate(_ROD_DIAMETERS):
        heading = cmath.exp(1j * (turn + sector * math.pi / 3))
        for row in range(int(_RADIUS / diameter)):
            for column in range(row + 1):
                along = 8 + diameter * (1 + row * math.sqrt(3))
                centre = heading * complex(along, diameter * (2 * column - row))
                if abs(centre) + diameter / 4 < _RADIUS:
                    yield Ellipsoid((centre.imag, centre.real), (diameter / 2,) * 2, 1.0)


def _flow(velocity: Tensor, start: Tensor) -> Tensor:
    """Return the displacement after unit time, by the midpoint rule."""
    position = start
    for _ in range(_FLOW_STEPS):
        middle = position + _interpolate(velocity, position) / (2 * _FLOW_STEPS)
        position = position + _interpolate(velocity, middle) / _FLOW_STEPS
    return position - start


def _interpolate(lattice: Tensor, points: Tensor) -> Tensor:
    where = (points / _REACH).flip(0).reshape(2, -1).T[None, None]
    values = functional.grid_sample(lattice[None], where, "bicubic", "border", align_corners=True)
    return values.reshape(points.shape)
