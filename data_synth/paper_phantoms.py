"""Look-alikes of the 2D phantoms in the papers on joint reconstruction, for evaluation only.

Each is a formula on the square [-1, 1]², read where a random flow has taken every point, so
no frame is interpolated from another.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.interpolate import RectBivariateSpline
from torch import Tensor
from torch.nn import functional

from data_synth.fields import random_field

_LATTICE = 65
_STEPS_PER_UNIT_TIME = 12

# Centre (y, x), half-axes (y, x), tilt in degrees and added value: Shepp and Logan's head, with
# Toft's higher contrast.
_SHEPP_LOGAN = (
    (0.0, 0.0, 0.92, 0.69, 0, 1.0),
    (0.0184, 0.0, 0.874, 0.6624, 0, -0.8),
    (0.0, 0.22, 0.31, 0.11, 18, -0.2),
    (0.0, -0.22, 0.41, 0.16, -18, -0.2),
    (-0.35, 0.0, 0.25, 0.21, 0, 0.5),
    (-0.1, 0.0, 0.046, 0.046, 0, 0.5),
    (0.1, 0.0, 0.046, 0.046, 0, 0.5),
    (0.605, -0.08, 0.023, 0.046, 0, 0.5),
    (0.605, 0.0, 0.023, 0.023, 0, 0.5),
    (0.605, 0.06, 0.046, 0.023, 0, 0.5),
)

Drawing = Callable[[Tensor, Tensor, float], Tensor]


@dataclass(frozen=True)
class MovingPhantom:
    """A drawing of `(y, x, time)`, carried by a velocity that turns from `first` to `second`."""

    draw: Drawing
    first: Tensor
    second: Tensor

    def frames(self, size: int, times: Sequence[float], mass: bool = False) -> Tensor:
        """Return `(time, size, size)` images; with `mass`, compression brightens them."""
        axis, frames = _centres(size), []
        for time in times:
            splines = _splines(self._origins(time))
            y, x = (torch.from_numpy(spline(axis, axis)).float() for spline in splines)
            frames.append(self.draw(y, x, time))
            if mass:
                (a, b), (c, d) = ((s(axis, axis, dx=1), s(axis, axis, dy=1)) for s in splines)
                frames[-1] *= torch.from_numpy(a * d - b * c)
        return torch.stack(frames)

    def fields(self, size: int, times: Sequence[float]) -> Tensor:
        """Return the fields, in pixels, that pull the image at the first time to each."""
        axis, fields = _centres(size), []
        for time in times:
            splines = _splines(self._origins(time, times[0]) - lattice())
            fields.append(np.stack([spline(axis, axis) for spline in splines]))
        return torch.from_numpy(np.stack(fields)).float() * size / 2

    def _origins(self, time: float, start: float = 0.0) -> Tensor:
        """Follow the lattice back to the time `start` by the midpoint rule."""
        position, span = lattice(), time - start
        steps = math.ceil(_STEPS_PER_UNIT_TIME * abs(span))
        for index in reversed(range(steps)):
            turn = start + (index + 0.5) / steps * span
            step = (math.cos(turn) * self.first + math.sin(turn) * self.second) * span / steps
            position = position - _evaluate(step, position - _evaluate(step, position) / 2)
        return position


def stars(seed: int = 0, mean: float | None = None) -> MovingPhantom:
    """Six stars that drift and bend. Given the image's `mean`, all are white, and sized to it."""
    rng = np.random.default_rng([seed, 1])
    centres = [(y, x) for y in (-0.36, 0.36) for x in (-0.54, 0.0, 0.54)]
    centres = (centres + rng.uniform(-0.04, 0.04, (6, 2))).tolist()
    arms, turns = rng.integers(4, 7, 6).tolist(), rng.uniform(0, 2 * math.pi, 6).tolist()
    values = rng.permutation([1.0, 1.0, 0.9, 0.8, 0.7, 0.6]).tolist()
    radius, reach = 0.19, 0.055
    if mean is not None:
        scale = math.sqrt(4 * mean / (6 * math.pi * (radius**2 + reach**2 / 2)))
        radius, reach, values = scale * radius, scale * reach, [1.0] * 6

    def draw(y: Tensor, x: Tensor, time: float) -> Tensor:
        image = torch.zeros_like(y)
        for (cy, cx), count, turn, value in zip(centres, arms, turns, values, strict=True):
            outline = radius + reach * torch.cos(count * torch.atan2(y - cy, x - cx) + turn)
            image[torch.hypot(y - cy, x - cx) < outline] = value
        return image

    return MovingPhantom(draw, drift(rng, 0.25, 0.035), drift(rng, 0.25, 0.035))


def heart(seed: int = 0) -> MovingPhantom:
    """A short-axis slice of two ventricles, which contract by about a third."""
    rng = np.random.default_rng([seed, 2])

    def draw(y: Tensor, x: Tensor, time: float) -> Tensor:
        right = ellipse(y, x, 0.02, -0.2, 0.48, 0.52, 10) & ~ellipse(
            y, x, 0.02, -0.2, 0.36, 0.4, 10
        )
        image = 0.55 * right.float()
        image[ellipse(y, x, 0.0, 0.16, 0.56, 0.52, -15)] = 1.0
        image[ellipse(y, x, 0.0, 0.16, 0.36, 0.32, -15)] = 0.15
        return image

    outward = lattice() - torch.tensor([0.0, 0.1]).view(2, 1, 1)
    squeeze = -0.5 * outward * torch.exp(-outward.square().sum(0) / 0.8)
    return MovingPhantom(draw, squeeze + drift(rng, 0.4, 0.05), squeeze / 2 + drift(rng, 0.4, 0.05))


def triangles(seed: int = 0) -> MovingPhantom:
    """Two triangles that change shape and brightness, on a background that brightens."""
    rng = np.random.default_rng([seed, 3])

    def draw(y: Tensor, x: Tensor, time: float) -> Tensor:
        image = torch.full_like(y, 0.2 * time)
        for cy, cx, turn, value in (
            (-0.25, -0.3, 0.3, 0.7 + 0.3 * time),
            (0.3, 0.3, 1.5, 1 - 0.3 * time),
        ):
            normals = [turn + side * 2 * math.pi / 3 for side in range(3)]
            reach = torch.stack([(y - cy) * math.sin(a) + (x - cx) * math.cos(a) for a in normals])
            image[reach.amax(0) < 0.2] = value
        return image

    return MovingPhantom(draw, drift(rng, 0.3, 0.08), drift(rng, 0.3, 0.08))


def shepp_logan(seed: int = 0, disc: float = 0.8, texture: float = 0.15) -> MovingPhantom:
    """A head in which a disc grows to the added value `disc`, amid a texture that moves with it."""
    rng = np.random.default_rng([seed, 4])
    speckle = texture * random_field(1, (256, 256), rng, 1.0)
    place = rng.uniform(0.3, 0.45), rng.choice([-1, 1]) * rng.uniform(0.3, 0.4)

    def draw(y: Tensor, x: Tensor, time: float) -> Tensor:
        image = sample(speckle, torch.stack([y, x]))[0] * ~ellipse(y, x, *_SHEPP_LOGAN[0][:5])
        for *shape, value in _SHEPP_LOGAN:
            image += value * ellipse(y, x, *shape)
        radius = 0.04 + 0.04 * time
        return image + disc * time * ellipse(y, x, *place, radius, radius, 0)

    def velocity() -> Tensor:
        pushes = [_push(rng, width, 0.7 * width) for width in (0.12, 0.16, 0.22)]
        return sum(pushes, drift(rng, 0.35, 0.01))

    return MovingPhantom(draw, velocity(), velocity() / 2)


def ellipse(y: Tensor, x: Tensor, *shape: float) -> Tensor:
    cy, cx, height, width, degrees = shape
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    along, across = (x - cx) * cos + (y - cy) * sin, (y - cy) * cos - (x - cx) * sin
    return (along / width) ** 2 + (across / height) ** 2 < 1


def lattice() -> Tensor:
    axis = torch.linspace(-1, 1, _LATTICE)
    return torch.stack(torch.meshgrid(axis, axis, indexing="ij"))


def drift(rng: np.random.Generator, length: float, size: float) -> Tensor:
    """Draw a velocity that fades towards the edges, so that nothing leaves the square."""
    fade = (1 - lattice() ** 8).prod(0)
    return size * fade * random_field(2, (_LATTICE, _LATTICE), rng, length * (_LATTICE - 1) / 2)


def _push(rng: np.random.Generator, width: float, size: float) -> Tensor:
    """Draw a velocity that pushes one spot in one direction."""
    centre = torch.tensor(rng.uniform(-0.6, 0.6, (2, 1, 1))).float()
    angle = rng.uniform(0, 2 * math.pi)
    direction = torch.tensor([math.sin(angle), math.cos(angle)]).view(2, 1, 1)
    return size * direction * torch.exp(-(lattice() - centre).square().sum(0) / (2 * width**2))


def _centres(size: int) -> Tensor:
    return (torch.arange(size) + 0.5) * 2 / size - 1


def _splines(values: Tensor) -> list[RectBivariateSpline]:
    """Fit cubic splines on the lattice. The slope of torch's bicubic ripples from knot to knot."""
    axis = np.linspace(-1, 1, _LATTICE)
    return [RectBivariateSpline(axis, axis, part.numpy()) for part in values]


def _evaluate(values: Tensor, points: Tensor) -> Tensor:
    return torch.tensor(np.stack([spline.ev(*points.numpy()) for spline in _splines(values)]))


def sample(values: Tensor, points: Tensor) -> Tensor:
    where = points.flip(0).movedim(0, -1)[None]
    return functional.grid_sample(values[None], where, "bicubic", "border", align_corners=True)[0]
