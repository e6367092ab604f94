"""Where the voxels of an image lie in the patient."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.errors import InputError


@dataclass(frozen=True)
class Grid:
    """A regular 2D or 3D lattice of voxels.

    Everything is in array order, `[z,] y, x`, patient coordinates included: a point is
    `([superior,] posterior, left)` in mm, which is DICOM's LPS read backwards. Voxel `i` lies
    at `origin + direction @ (spacing * i)`. By default the grid is centred on the origin and
    runs along the patient's axes.

    >>> Grid((3, 5), (2.0, 1.0)).origin
    (-2.0, -2.0)
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...] = ()
    direction: tuple[tuple[float, ...], ...] = ()

    def __post_init__(self) -> None:
        shape = tuple(int(size) for size in self.shape)
        spacing = tuple(float(step) for step in self.spacing)
        if len(shape) not in (2, 3) or min(shape) < 1:
            raise InputError(f"An image's shape must be 2 or 3 positive sizes, not {shape}.")
        if len(spacing) != len(shape) or not all(0 < step < math.inf for step in spacing):
            raise InputError(
                f"An image of shape {shape} needs {len(shape)} positive spacings, not {spacing}."
            )
        direction = np.array(self.direction if len(self.direction) else np.eye(len(shape)), float)
        if len(self.direction) and (
            direction.shape != (len(shape),) * 2
            or not np.allclose(direction.T @ direction, np.eye(len(shape)), atol=1e-3)
        ):
            raise InputError("An image's axes must be perpendicular; resample a sheared image.")
        centred = direction @ ((1 - np.array(shape)) * spacing / 2)
        origin = np.array(self.origin if len(self.origin) else centred, float)
        if origin.shape != (len(shape),) or not np.isfinite(origin).all():
            raise InputError(f"An image of shape {shape} cannot have the origin {self.origin}.")
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "spacing", spacing)
        object.__setattr__(self, "origin", tuple(origin.tolist()))
        object.__setattr__(self, "direction", tuple(map(tuple, direction.tolist())))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of voxels."""
        return math.prod(self.shape)

    @property
    def extent(self) -> tuple[float, ...]:
        """The length of each axis in mm."""
        return tuple(size * step for size, step in zip(self.shape, self.spacing, strict=True))

    @property
    def affine(self) -> NDArray[np.float64]:
        """The homogeneous matrix from voxel indices to patient coordinates."""
        matrix = np.eye(self.ndim + 1)
        matrix[:-1, :-1] = np.array(self.direction) * self.spacing
        matrix[:-1, -1] = self.origin
        return matrix

    @property
    def centre(self) -> NDArray[np.float64]:
        """The patient coordinates of the middle."""
        return (self.affine @ (*((np.array(self.shape) - 1) / 2), 1))[:-1]

    @property
    def bounds(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The lowest and the highest patient coordinates that the voxels reach."""
        half = np.abs(self.direction) @ self.extent / 2
        return self.centre - half, self.centre + half

    def part(self, spans: Iterable[Sequence[int]]) -> "Grid":
        """Return the voxels from a start to a stop on each axis, which may lie beyond the ends."""
        start, stop = np.array(list(spans)).T
        origin = (self.affine @ (*start, 1))[:-1]
        return Grid(tuple(stop - start), self.spacing, tuple(origin), self.direction)

    def planes(self, axis: int, start: int, stop: int) -> "Grid":
        """Return the `part` that is whole on all other axes."""
        return self.part((start, stop) if k == axis else (0, n) for k, n in enumerate(self.shape))

    def coarsened(self, least_mm: float, most_voxels: float = math.inf) -> "Grid":
        """Divide the box into voxels of at least `least_mm`, and no more than `most_voxels`."""
        size = max(least_mm, (math.prod(self.extent) / most_voxels) ** (1 / self.ndim))
        return self.with_shape(reduced_shape(self.shape, self.spacing, size))

    def with_shape(self, shape: tuple[int, ...]) -> "Grid":
        """Return the grid that divides the same box into `shape` voxels."""
        spacing = np.array(self.extent) / shape
        origin = self.origin + np.array(self.direction) @ ((spacing - self.spacing) / 2)
        return Grid(shape, tuple(spacing), tuple(origin), self.direction)

    def matches(self, other: "Grid") -> bool:
        """Tell whether both grids put every voxel in the same place, to 1% of a voxel."""
        if self.shape != other.shape:
            return False
        furthest = np.abs(self.affine - other.affine) @ (*self.shape, 1)
        return bool(furthest.max() < 0.01 * min(self.spacing))


def reduced_shape(shape: Sequence[int], spacing: Sequence[float], size: float) -> tuple[int, ...]:
    """Divide a box into voxels of about `size` mm, but into none finer than it has."""
    axes = zip(shape, spacing, strict=True)
    return tuple(min(count, max(round(count * step / size), 2)) for count, step in axes)
