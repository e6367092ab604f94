"""Painting ellipsoids with soft edges."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from data_synth.arrays import Array, library

Vector = NDArray[np.float64]


class Canvas:
    """An image that is painted in place. Lengths are in the unit of `spacing`."""

    def __init__(
        self, shape: Sequence[int], spacing: Sequence[float], rng: np.random.Generator
    ) -> None:
        self._xp = xp = library()
        self.values: Array = xp.zeros(tuple(shape), dtype=xp.float32)
        self._spacing = np.array(spacing)
        self._rng = rng
        self.extent = self._spacing * shape

    def somewhere(self, spread: float) -> Vector:
        return self.extent * (0.5 + self._rng.uniform(-spread, spread, len(self.extent)))

    def paint(
        self,
        centre: Vector,
        axes: Vector,
        value: float,
        *,
        turned: bool = True,
        hollow: float = 0.0,
        add: bool = False,
    ) -> None:
        """Paint an ellipsoid over what is there, or add it."""
        box, cover = self.cover(centre, axes, turned, hollow)
        self.values[box] += cover * (value if add else value - self.values[box])

    def cover(
        self, centre: Vector, axes: Vector, turned: bool = True, hollow: float = 0.0
    ) -> tuple[tuple[slice, ...], Array]:
        """Return an ellipsoid's box and its share of each voxel there.

        `hollow` is the relative size of its cavity.
        """
        ndim, xp = len(centre), self._xp
        # The Q of a Gaussian matrix is uniform up to signs, to which an ellipsoid is blind.
        turn = np.linalg.qr(self._rng.normal(size=(ndim, ndim)))[0] if turned else np.eye(ndim)
        reach = np.linalg.norm(turn * axes, axis=1) + 1
        first = np.maximum((centre - reach) / self._spacing, 0).astype(int)
        last = np.minimum((centre + reach) / self._spacing + 1, self.values.shape).astype(int)
        box = tuple(map(slice, first, np.maximum(last, first)))
        if (last <= first).any():
            return box, self.values[box]
        offsets = [
            xp.asarray((index * step - middle).astype(np.float32))
            for index, step, middle in zip(np.ogrid[box], self._spacing, centre, strict=True)
        ]
        squares = [
            sum(offset * float(factor) for offset, factor in zip(offsets, row, strict=True)) ** 2
            for row in (turn / axes).T
        ]
        radius = xp.sqrt(sum(squares))
        sharpness = float(axes.min())
        cover = xp.clip((1 - radius) * sharpness + 0.5, 0, 1)
        if hollow:
            cover *= xp.clip((radius - hollow) * sharpness + 0.5, 0, 1)
        return box, cover
