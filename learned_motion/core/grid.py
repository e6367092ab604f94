"""Where the voxels of an image lie in the patient."""

import math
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
