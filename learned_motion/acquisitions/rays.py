"""Where a geometry's lines cross the voxel columns of a grid, for Joseph's method.

A ray takes one step for each row of the axis that it runs most nearly along (the major axis),
and interpolates between two voxels of the other (the minor axis).
"""

from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.geometry import SinogramGeometry
from learned_motion.core.grid import Grid
from learned_motion.core.linear import Views as Views

Array = NDArray[Any]


class Lines(NamedTuple):
    """Single rays. At step k the minor index is `first + slope * k`.

    The step then lies `distance + pace * k` mm along a line that ends at `half_length` either way.
    """

    along_y: Array
    first: Array
    slope: Array
    distance: Array
    pace: Array
    half_length: Array


class Beams(Protocol):
    """The lines of some views over a grid, however they are laid out."""

    @property
    def shape(self) -> tuple[int, int]:
        """The number of views and of bins."""

    def only_views(self, views: Views) -> Self: ...

    def lines(self, rays: Array) -> Lines:
        """Return the rays of these numbers, each `view * bins + bin`."""


class Rays(NamedTuple):
    """The transaxial lines of some views. Ray `view * bins + bin` is one bin of one view.

    Attributes:
        along_y: for each view, whether y is the major axis.
        minor: for each view, the minor index at step k as `[0] + [1] * position + [2] * k`.
        distance: likewise, the mm from the line's point nearest to the axis.
        positions: each bin's signed distance from the axis in mm.
        half_lengths: how far each bin's line reaches either way in mm.
        rows, columns: the size of the image in y and x.
        box: the `(start, stop)` in y and in x outside which the image is taken as zero.
    """

    along_y: Array
    minor: Array
    distance: Array
    positions: Array
    half_lengths: Array
    rows: int
    columns: int
    box: tuple[tuple[int, int], tuple[int, int]]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of views and of bins."""
        return len(self.along_y), len(self.positions)

    def only_views(self, views: Views) -> "Rays":
        return self._replace(
            along_y=self.along_y[views], minor=self.minor[views], distance=self.distance[views]
        )

    def lines(self, rays: Array) -> Lines:
        view, bin_ = np.divmod(rays, len(self.positions))
        (first, slope), (distance, pace) = (
            (each[view, 0] + each[view, 1] * self.positions[bin_], each[view, 2])
            for each in (self.minor, self.distance)
        )
        return Lines(self.along_y[view], first, slope, distance, pace, self.half_lengths[bin_])

    def cropped_to(self, image: Array) -> "Rays":
        """Return rays that skip the empty border of a `(z, y, x)` image, such as a mu-map's air."""
        filled = image[len(image) // 2] != 0
        if not (filled[[0, -1]].any(1).all() and filled[:, [0, -1]].any(0).all()):
            filled = np.asarray(image.any(0))
        y, x = (np.flatnonzero(filled.any(axis)).tolist() or [0] for axis in (1, 0))
        return self._replace(box=((y[0], y[-1] + 1), (x[0], x[-1] + 1)))


def trace_rays(geometry: SinogramGeometry, grid: Grid, axis: Array, half_lengths: Array) -> Rays:
    """Lay parallel lines over a grid, in which the scanner's `axis` is at that `(y, x)` index."""
    angles, positions = geometry.view_angles(), geometry.bin_positions()
    rows, columns = grid.shape[-2:]
    spacing = np.array(grid.spacing[-2:])

    # In voxels (y, x), a point of a line is axis + position * across + distance * along.
    across = np.stack([np.sin(angles), np.cos(angles)], 1) / spacing
    along = np.stack([np.cos(angles), -np.sin(angles)], 1) / spacing
    along_y = np.abs(along[:, 0]) >= np.abs(along[:, 1])
    view, major, other = np.arange(len(angles)), np.where(along_y, 0, 1), np.where(along_y, 1, 0)
    ones = np.ones(len(angles))
    distance = np.stack([-axis[major], -across[view, major], ones], 1) / along[view, major, None]
    minor = np.stack([axis[other], across[view, other], 0 * ones], 1)
    minor += distance * along[view, other, None]
    box = (0, rows), (0, columns)
    return Rays(along_y, minor, distance, positions, half_lengths, rows, columns, box)
