"""What two halves of the events say of each window's pose, and of motion that is not rigid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from learned_motion.corrections.pose._kernel import CELLS
from learned_motion.corrections.pose.smoother import Array

# The variance of the cells' `gains`: a quarter for each of their numbers.
CELL_NOISE = 3 * CELLS**3 / 4


@dataclass(frozen=True, eq=False)
class Evidence:
    """The log-likelihood's slopes by shifts and turns, in cells of the body.

    Attributes:
        slopes: `(half, window, cell, 6)`.
        counts: `(half, window)`.
        variances: `(cell, 6, 6)`, of the slopes, for each event of the whole body.
        curvature: how much an event's mean slopes fall as its line moves.
    """

    slopes: Array
    counts: Array
    variances: Array
    curvature: Array

    @cached_property
    def _centred(self) -> Array:
        """What all windows ask for alike is a fault of the image, not of the poses."""
        mean = self.slopes.sum((0, 1)) / self.counts.sum()
        return np.asarray(self.slopes - self.counts[..., None, None] * mean)

    @property
    def steps(self) -> Array:
        """`(half, window, 6)`: Newton's steps."""
        means = self._centred.sum(2) / self.counts[..., None].clip(1)
        return np.asarray(means @ np.linalg.inv(self.curvature))

    @property
    def whitening(self) -> Array:
        """The matrix that turns poses into units of one event's noise."""
        information = self.curvature @ np.linalg.solve(self.variances.sum(0), self.curvature)
        return np.linalg.cholesky(information).astype(float)

    @property
    def bends(self) -> Array:
        """`(window, 81)`: the cells' shifts that no pose explains, in units of an event's noise."""
        variances, axes = np.linalg.eigh(self.variances[:, :3, :3])
        local = axes / np.sqrt(variances.clip(1e-6 * variances.max()))[:, None]
        rigid = np.linalg.qr((local.swapaxes(1, 2) @ self.variances[:, :3]).reshape(-1, 6))[0]
        sums = (self._centred.sum(0)[..., None, :3] @ local).reshape(-1, len(rigid))
        return np.asarray((sums - sums @ rigid @ rigid.T) / self.counts.sum(0).clip(1)[:, None])

    def gains(self, course: Array) -> tuple[float, float]:
        """Return what a motion with this course in time gains: of each cell, and of the whole.

        They are products of the two halves, in which the noise has no mean.
        """
        counts = self.counts.sum(0)
        course = course - np.average(course, weights=counts)
        one, other = (
            np.tensordot(course, self._centred, (0, 1)) / (counts @ course**2 + 1e-30) ** 0.5
        )
        cells, whole = self._products(one, other)
        return float(cells), float(whole)

    def _products(self, one: Array, other: Array) -> tuple[Array, Array]:
        local = np.linalg.pinv(self.variances[:, :3, :3])
        cells = np.einsum("...ci,cij,...cj", one[..., :3], local, other[..., :3])
        return cells, (one.sum(-2) @ np.linalg.inv(self.variances.sum(0)) * other.sum(-2)).sum(-1)
