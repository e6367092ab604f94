"""Random tissues that are drawn in two contrasts at once, as for MRI, CT or two modalities."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from data_synth.arrays import floats
from data_synth.canvas import Vector
from data_synth.ellipsoids import log_uniform
from data_synth.fields import random_field
from data_synth.series import STRIDE

LABELS = 3


class Tissues:
    """A scene that is painted layer by layer. Lengths are in the voxels' in-plane size.

    Shapes are given by their depth, which is positive inside and about the distance from the edge.

    Args:
        changed: the share of the tissues whose second contrast is drawn on its own.
        unlike: from 0 to 1, how far fine patterns differ between the two, as between two people.

    Attributes:
        points, cells: where the voxels lie, and the cells of `STRIDE` on which motion is drawn.
        values: `(2, *shape)`.
        labels: the shares of a few structures in each voxel, `(LABELS, 2, *shape)`.
    """

    def __init__(
        self,
        shape: Sequence[int],
        spacing: Vector,
        rng: np.random.Generator,
        changed: float,
        unlike: float,
    ) -> None:
        self.shape, self.spacing, self.rng, self.ndim = shape, spacing, rng, len(shape)
        self._changed, self._unlike = changed, unlike
        self.extent = spacing * shape
        axes = [(torch.arange(n) + 0.5) * step for n, step in zip(shape, spacing, strict=True)]
        self.points = torch.stack(torch.meshgrid(*axes, indexing="ij")).float()
        self.cells = on_cells(self.points)
        self.values, self.labels = torch.zeros(2, *shape), torch.zeros(LABELS, 2, *shape)
        # In a CT most tissues are nearly as dense as water, and in MRI or PET many are dark.
        self._watery, self._skew = rng.random(2) < 0.25, rng.uniform(1, 2.2, 2)

    def tissue(self, first: float | None = None) -> Tensor:
        """Draw a tissue's two values."""
        rng = self.rng
        values = 0.03 + rng.random(2) ** self._skew
        values = np.where(self._watery & (rng.random(2) < 0.65), rng.normal(0.5, 0.03, 2), values)
        values[0] = values[0] if first is None else first
        if rng.random() >= self._changed:
            values[1] = values[0] * math.exp(rng.normal(0, 0.04))
        elif self._changed < 1:
            values[1] = values[0] * math.exp(rng.normal(0, 0.9))
        return self.vector(values)

    def paint(self, cover: Tensor, tissue: Tensor | None = None, label: int | None = None) -> None:
        """Paint a tissue, or a new one. Only a new one gets a label unasked."""
        self.values.lerp_(self.tissue() if tissue is None else tissue, cover)
        if label is not None or tissue is None:
            self.labels *= 1 - cover
            self.labels[int(self.rng.integers(LABELS)) if label is None else label] += cover

    def vector(self, values: Vector) -> Tensor:
        return floats(values).view(-1, *[1] * self.ndim)

    def field(self, length: float, channels: int = 1) -> Tensor:
        return random_field(channels, self.shape, self.rng, (length / self.spacing).tolist())

    def flow(self, length: float) -> Tensor:
        """Return a random vector field on the cells."""
        lengths = (length / (STRIDE * self.spacing)).tolist()
        return random_field(self.ndim, self.cells.shape[1:], self.rng, lengths)

    def pattern(self, length: float, unlike: float | None = None) -> Tensor:
        """Return a random field for each contrast, or one for both."""
        if not (share := (self._unlike if unlike is None else unlike) * min(3 / length, 1)):
            return self.field(length)
        fields = self.field(length, 2)
        fields[1] = math.sqrt(1 - share**2) * fields[0] + share * fields[1]
        return fields

    def roughened(self, depth: Tensor) -> Tensor:
        """Return a shape for each contrast, whose edges differ in a way that no motion explains."""
        if not self._unlike:
            return depth[None]
        length = log_uniform(self.rng, 2.5, 7)
        return torch.stack([depth, depth + 0.3 * self._unlike * length * self.field(length)[0]])

    def somewhere(self, spread: float) -> Vector:
        return self.extent * (0.5 + self.rng.uniform(-spread, spread, self.ndim))

    def blob(self, centre: Vector, axes: Vector, wobble: float, turned: bool = True) -> Tensor:
        """Return the depth of an ellipsoid whose radius varies by the share `wobble`."""
        turn = np.linalg.qr(self.rng.normal(size=(self.ndim,) * 2))[0]
        matrix = floats(((turn if turned else np.eye(self.ndim)) / axes).T)
        radius = (
            torch.tensordot(matrix, self.points - self.vector(centre), 1).square_().sum(0).sqrt_()
        )
        size = float(np.median(axes) * axes.min()) ** 0.5
        return (1 - radius).add_(self.field(max(0.7 * size, 2.5))[0], alpha=wobble) * size

    def shells(self, depth: Tensor, count: int, within: Tensor | float = 1.0) -> Tensor:
        """Paint layers inwards from an edge, and return the depth of what they enclose."""
        for _ in range(count):
            self.paint(cover(depth) * within)
            depth = depth - log_uniform(self.rng, 0.8, self.extent[-1] / 14)
        return depth

    def detail(self, within: Tensor) -> None:
        """Fill an organ with folds, vessels or patches."""
        rng, kind = self.rng, self.rng.random()
        if kind < 0.35:
            length = log_uniform(rng, 2, 6)
            depth = (self.pattern(length) + rng.uniform(-0.3, 0.8)) * (length / 1.3)
            self.paint(cover(depth) * within, label=0)
            self.paint(cover(depth - rng.uniform(1, 3)) * within, label=1)
        elif kind < 0.75:
            # Two surfaces meet in lines, and in a plane two lines meet in points.
            length = log_uniform(rng, 2, 8)
            apart = (self.pattern(length).square() + self.pattern(length).square()).sqrt_()
            radius = log_uniform(rng, 0.3, 1.4) * (0.5 * self.field(3 * length)).exp_()
            self.paint(cover(radius - apart * length) * within)
        else:
            length = log_uniform(rng, 1.5, 8)
            depth = (self.pattern(length) - rng.uniform(0.3, 1.5)) * (length / 1.3)
            self.paint(cover(depth) * within)

    def ribs(self, depth: Tensor, within: Tensor) -> None:
        """Wind bones around a cavity. Each matches the next, and so tempts a slide to drag it."""
        rng, period = self.rng, self.rng.uniform(5, 12)
        phase = (self.points[0] + 0.4 * period * self.field(30)[0]) / period
        across = (phase - phase.round()) * period
        radius = period * rng.uniform(0.15, 0.28)
        self.paint(cover(radius - across.hypot(depth + radius * rng.uniform(0.5, 1.5))) * within)

    def texture(self, fleeting: bool) -> None:
        """Vary all tissues. A `fleeting` texture is often another one in the second image."""
        for low, high, most in ((0.9, 2.5, 0.2), (3, 12, 0.25)):
            length, strength = log_uniform(self.rng, low, high), log_uniform(self.rng, 0.01, most)
            unlike = 0.95 if (fleeting or self._changed == 1) and self.rng.random() < 0.7 else None
            self.values *= (strength * self.pattern(length, unlike)).exp_()


def cover(depth: Tensor) -> Tensor:
    """Return a shape's share of each voxel."""
    return (depth + 0.5).clamp_(0, 1)


def on_cells(values: Tensor) -> Tensor:
    return (functional.avg_pool2d if values.ndim == 3 else functional.avg_pool3d)(values, STRIDE)
