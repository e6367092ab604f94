"""How the gates of a training series move: a few patterns in space, each with its own course."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from data_synth.anatomy import Anatomy, Region
from data_synth.arrays import floats
from data_synth.canvas import Vector
from data_synth.ellipsoids import log_uniform
from data_synth.fields import random_field


class Motions:
    """Draws velocities on `cells` that are `steps` apart, in the unit of those steps."""

    def __init__(
        self, anatomy: Anatomy, cells: Sequence[int], steps: Vector, rng: np.random.Generator
    ) -> None:
        self._anatomy, self._cells, self._steps, self._rng = anatomy, cells, steps, rng
        self._ndim = ndim = len(cells)
        self._length = log_uniform(rng, 11, 60) if ndim == 2 else log_uniform(rng, 10, 45)
        largest = 7 if ndim == 2 else 4.4
        small = rng.random() < 0.3
        self._size = log_uniform(rng, 0.15, largest) if small else rng.uniform(1, largest)
        self._rough, self._drifts = rng.random() < 0.3, rng.random() < 0.2
        axes = [(torch.arange(size) + 0.5) * step for size, step in zip(cells, steps, strict=True)]
        self._points = torch.stack(torch.meshgrid(*axes, indexing="ij")).float()

    def series(self, gates: int) -> Tensor:
        """Return each gate's velocity from gate 0, shaped `(gate, component, *cells)`."""
        rng, chance = self._rng, self._rng.random()
        if chance < 0.05:
            return torch.zeros(gates, self._ndim, *self._cells)
        if self._anatomy.heart and rng.random() < 0.7:
            beat = torch.stack([self._contract(self._anatomy.heart), 0.05 * self._wander()])
            return torch.tensordot(floats(_beat(gates, rng)), beat, 1)
        if chance < (0.45 if self._ndim == 2 else 0.33):
            steps = torch.stack([self._wander() for _ in range(gates)])
            drawn = steps.cumsum(0) * 0.7 if rng.random() < 0.75 else steps * 0.8
            return drawn - drawn[0]
        kinds = [self._breathe, self._wander, self._shove, self._turn, self._contract]
        odds = [0.35, 0.3, 0.15, 0.1, 0.1] if self._ndim == 2 else [0.68, 0.09, 0.09, 0.06, 0.08]
        patterns = [kinds[rng.choice(5, p=odds)](), self._wander() * log_uniform(rng, 0.02, 0.3)]
        if self._anatomy.cavity and rng.random() < 0.6:
            patterns[1] = 0.3 * patterns[1] + self._swell(self._anatomy.cavity)
        courses = floats(_courses(gates, rng))
        return torch.tensordot(courses, torch.stack(patterns), 1)

    def _wander(self) -> Tensor:
        rng = self._rng
        size = min(self._size, 0.18 * self._length)
        velocity = size * self._field(self._ndim, self._length)
        if self._rough:
            velocity += 0.15 * size * self._field(self._ndim, max(0.45 * self._length, 5))
        return velocity + self._vector(rng.normal(0, 0.6 * size, self._ndim)) * self._drifts

    def _breathe(self) -> Tensor:
        """Slide what lies inside the wall along it, most of all in one region."""
        rng, cavity = self._rng, self._anatomy.cavity
        if cavity is None:
            return self._shove()
        radius, endless = self._radius(cavity), cavity.axes[0] > 2 * cavity.axes[-1]
        edge = log_uniform(rng, 0.5, 6) if endless else log_uniform(rng, 3, 9)
        free = torch.sigmoid((rng.uniform(0.7, 1.03) - radius) * cavity.axes.min() / edge)
        region = torch.sigmoid(1.5 * self._field(1, self._length) + rng.uniform(0, 2.5))
        if rng.random() < 0.5:
            # A diaphragm drives the motion, which fades away from it and towards the wall.
            along = self._points[0] - self._points[0].amax() * rng.uniform(0.15, 0.85)
            above, below = (log_uniform(rng, 12, 60) for _ in range(2))
            fading = torch.where(along > 0, along / above, along / below).square() / 2
            fading += (radius / rng.uniform(0.85, 1.4)).clamp(max=2) ** rng.uniform(2, 5)
            region = region ** rng.uniform(0, 0.5) * torch.exp(-fading)
        if rng.random() < 0.4:
            # Something that the organs are fixed to runs along one side.
            across = self._heading(0.0)
            across[0] *= not endless
            side = (self._offsets(cavity) * across).sum(0) / cavity.axes.min()
            region = region * torch.sigmoid((rng.uniform(0.3, 0.8) - side) * rng.uniform(4, 14))
        heading = self._heading(log_uniform(rng, 3, 25) if endless else 1.0)
        return 2.5 * min(self._size, 0.25 * self._length) * heading * free * region

    def _shove(self) -> Tensor:
        """Move one region, mostly along one direction."""
        region = torch.sigmoid(2 * self._field(1, self._length) + self._rng.uniform(-1, 1))
        size = min(self._size, 0.2 * self._length)
        return 2.5 * size * self._heading(2.0 * (self._ndim == 3)) * region

    def _swell(self, cavity: Region) -> Tensor:
        """Widen the body, more on one side than on the other."""
        outwards = self._offsets(cavity) / self._vector(cavity.axes)
        amounts = self._vector(self._rng.uniform(0, 0.45, self._ndim)) * self._size
        return amounts * (outwards.clamp(-1.2, 1.2) + self._heading(0.0))

    def _turn(self) -> Tensor:
        """Turn and shift everything, and sometimes stretch it."""
        rng, ndim = self._rng, self._ndim
        middle = self._points.flatten(1).mean(1).cpu().numpy() + rng.normal(0, 6, ndim)
        matrix = rng.normal(size=(ndim, ndim))
        spin = (matrix - matrix.T) / np.abs(matrix - matrix.T).max() * log_uniform(rng, 0.02, 0.25)
        spin += rng.normal(0, 0.03, (ndim, ndim)) * (rng.random() < 0.3)
        offsets = self._points - self._vector(middle)
        shift = self._vector(rng.normal(0, self._size, ndim))
        return torch.tensordot(floats(spin), offsets, 1) + shift

    def _contract(self, heart: Region | None = None) -> Tensor:
        """Squeeze the heart, or one of the larger organs."""
        organs = [heart] if heart else self._anatomy.organs[:3]
        organ = organs[self._rng.integers(len(organs))]
        size = float(organ.axes.mean())
        reach = (
            size * self._rng.uniform(0.7, 1.4) if heart else max(size * self._rng.uniform(1, 2), 7)
        )
        offsets = self._offsets(organ)
        strain = self._rng.uniform(0.08, 0.4) * self._rng.choice([-1, 1])
        return strain * offsets * torch.exp(-0.5 * offsets.square().sum(0) / reach**2)

    def _field(self, channels: int, length: float) -> Tensor:
        return random_field(channels, self._cells, self._rng, (length / self._steps).tolist())

    def _heading(self, along_first_axis: float) -> Tensor:
        direction = self._rng.normal(size=self._ndim)
        direction[0] += along_first_axis * self._rng.choice([-1, 1])
        return self._vector(direction / np.linalg.norm(direction))

    def _offsets(self, region: Region) -> Tensor:
        return self._points - self._vector(region.centre)

    def _radius(self, region: Region) -> Tensor:
        return (self._offsets(region) / self._vector(region.axes)).square().sum(0).sqrt()

    def _vector(self, values: Vector) -> Tensor:
        return floats(values).view(-1, *[1] * self._ndim)


def _beat(gates: int, rng: np.random.Generator) -> np.ndarray:
    """Return two like courses that rise and fall in a part of the cycle, and then rest."""
    phases = (np.arange(gates) / gates / rng.uniform(0.6, 1)).clip(max=1)
    return np.sin(math.pi * phases)[:, None] ** [rng.uniform(1, 2), 2]


def _courses(gates: int, rng: np.random.Generator) -> np.ndarray:
    """Return how far a main pattern and one that lags it have come: round a cycle, or one way."""
    steps = np.cumsum(np.exp(rng.normal(0, rng.uniform(0, 0.3), gates + 1)))
    phases = (steps[:-1] - steps[0]) / (steps[-1] - steps[0])
    phases = phases[:, None] - [0, rng.uniform(0, 0.2)]
    if rng.random() < 0.55:
        phases += rng.random() * (rng.random() < 0.3)
        courses = np.abs(np.sin(math.pi * phases)) ** rng.uniform(1.5, 4)
    else:
        courses = np.clip(phases * gates / (gates - 1), 0, None) ** log_uniform(rng, 0.7, 2)
    return courses - courses[0]
