"""The lines of a cylindrical PET scanner, as STIR bins them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.acquisitions.cylindrical.axial import axial_layout
from learned_motion.acquisitions.cylindrical.projector import CylindricalProjector
from learned_motion.acquisitions.rays import trace_rays
from learned_motion.core.errors import InputError
from learned_motion.core.geometry import SinogramGeometry
from learned_motion.core.grid import Grid
from learned_motion.core.linear import LinearOperator

PatientPosition = Literal["HFS", "HFP", "FFS", "FFP"]

# The sign of each patient axis (z, y, x) along the scanner's, as STIR defines them.
PATIENT_SIGNS: dict[PatientPosition, tuple[int, int, int]] = {
    "HFS": (-1, 1, 1),
    "HFP": (-1, -1, -1),
    "FFS": (1, 1, -1),
    "FFP": (1, -1, 1),
}

# Covers and end shields take about this share of the radius inside the crystals.
_HOUSING = 0.15
_WIDEST_DEFAULT = 256


@dataclass(frozen=True)
class Scanner:
    """A cylinder of detector rings.

    Attributes:
        rings, detectors_per_ring: how many there are.
        inner_radius: from the axis to the crystals' faces, in mm.
        ring_distance: from one ring to the next, in mm.
        depth_of_interaction: how far into a crystal photons are detected on average, in mm.
        default_bin_size: in mm, and the default width of voxels; 0 if unknown.
        view_offset: the angle of view 0, in radians.
        name: as in an Interfile header.

    >>> Scanner(64, 504, inner_radius=328.0, ring_distance=4.0625, depth_of_interaction=7.0).radius
    335.0
    """

    rings: int
    detectors_per_ring: int
    inner_radius: float
    ring_distance: float
    depth_of_interaction: float = 0.0
    default_bin_size: float = 0.0
    view_offset: float = 0.0
    name: str = "userdefined"

    @property
    def radius(self) -> float:
        """The radius at which photons are detected on average."""
        return self.inner_radius + self.depth_of_interaction

    @property
    def centre(self) -> float:
        """The z of the scanner's middle; ring 0 is at z = 0."""
        return (self.rings - 1) * self.ring_distance / 2


@dataclass(frozen=True)
class Segment:
    """The sinogram planes that gather one range of ring differences.

    Attributes:
        min_ring_difference, max_ring_difference: the range, both ends included.
        planes: how many there are. They are centred on the scanner, one ring distance apart for
            a single ring difference and half of that otherwise.

    >>> Segment(2, 4, planes=27).mean_ring_difference
    3.0
    """

    min_ring_difference: int
    max_ring_difference: int
    planes: int

    @property
    def mean_ring_difference(self) -> float:
        return (self.min_ring_difference + self.max_ring_difference) / 2

    @property
    def plane_step(self) -> float:
        """The distance between planes, in ring distances."""
        return 1.0 if self.min_ring_difference == self.max_ring_difference else 0.5


@dataclass(frozen=True)
class CylindricalGeometry(SinogramGeometry):
    """A PET scanner's sinograms as STIR defines them, shaped `plane, view, bin`.

    The planes of all segments are stacked in the order of `segments`. `bin_size` is the width
    of arc-corrected bins in mm, and None for raw ones. `origin` is the patient coordinate
    (z, y, x) of the middle of ring 0.

    >>> scanner = Scanner(rings=4, detectors_per_ring=32, inner_radius=100.0, ring_distance=10.0)
    >>> geometry = CylindricalGeometry(scanner, (Segment(-1, 1, 7),), views=16, bins=9)
    >>> geometry.sinogram_shape(), geometry.default_grid().shape
    ((7, 16, 9), (7, 9, 9))
    """

    scanner: Scanner
    segments: tuple[Segment, ...]
    views: int
    bins: int
    bin_size: float | None = None
    patient_position: PatientPosition = "HFS"
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)

    @property
    def planes(self) -> int:
        return sum(segment.planes for segment in self.segments)

    def view_angles(self) -> NDArray[np.float64]:
        detectors = self.scanner.detectors_per_ring
        mashing, rest = divmod(detectors, 2 * self.views)
        # STIR centres a view on the raw ones that it gathers only if their number is whole.
        first = self.scanner.view_offset + (0 if rest else (mashing - 1) * math.pi / detectors)
        return first + np.arange(self.views) * math.pi / self.views

    def bin_positions(self) -> NDArray[np.float64]:
        """Return each bin's signed distance from the axis in mm."""
        index = np.arange(self.bins, dtype=np.float64) - self.bins // 2
        if self.bin_size is not None:
            return index * self.bin_size
        return self.scanner.radius * np.sin(index * math.pi / self.scanner.detectors_per_ring)

    def plane_positions(self, segment: Segment) -> NDArray[np.float64]:
        """Return the scanner z at which each plane's lines pass closest to the axis."""
        index = np.arange(segment.planes) - (segment.planes - 1) / 2
        return self.scanner.centre + index * segment.plane_step * self.scanner.ring_distance

    def sinogram_shape(self, grid: Grid | None = None) -> tuple[int, ...]:
        return (self.planes, self.views, self.bins)

    def projector(self, grid: Grid, **options: Any) -> LinearOperator:
        axis = -self.first_voxel(grid)[1:] / grid.spacing[1:]
        half_lengths = np.sqrt(np.maximum(self.scanner.radius**2 - self.bin_positions() ** 2, 0))
        rays = trace_rays(self, grid, axis, half_lengths)
        return CylindricalProjector(rays, grid.shape, axial_layout(self, grid))

    def visible(self, grid: Grid) -> Tensor:
        """Tell for each `(y, x)` whether it lies in the bore or within reach of the bins.

        Voxels among the detectors are grazed by the ends of a few lines, and would turn their
        randoms into the hottest spots of the image.
        """
        first = self.first_voxel(grid)
        y, x = (first[axis] + grid.spacing[axis] * np.arange(grid.shape[axis]) for axis in (1, 2))
        reach = np.abs(self.bin_positions()).max()
        radius = max(reach, (1 - _HOUSING) * self.scanner.inner_radius)
        return torch.from_numpy(np.hypot(y[:, None], x) <= radius)

    def default_grid(
        self,
        shape: Sequence[int] | None = None,
        spacing: Sequence[float] | None = None,
        slices: int | None = None,
    ) -> Grid:
        """Return a grid about the scanner's centre, by default over its field of view.

        The default is STIR's: planes half a ring apart, and voxels as wide as the scanner's default
        bin. Where that gives more than 256 across, they are a whole number of bins wide.
        """
        scanner = self.scanner
        radius = float(np.abs(self.bin_positions()).max())
        if spacing is None:
            width = scanner.default_bin_size or self.bin_size
            width = width or scanner.radius * math.pi / scanner.detectors_per_ring
            width *= max(1, math.ceil((2 * radius / width + 1) / _WIDEST_DEFAULT))
            spacing = (scanner.ring_distance / 2, width, width)
        if shape is None and len(spacing) == 3:
            across = [2 * math.ceil(radius / step - 1e-6) + 1 for step in spacing[1:]]
            shape = (round(2 * scanner.centre / spacing[0]) + 1, *across)
        return self.centred_grid(tuple(shape or ()), tuple(spacing))

    def centred_grid(self, shape: tuple[int, ...], spacing: tuple[float, ...]) -> Grid:
        """Return the grid with voxel `n // 2` on the axis and its planes centred on the rings."""
        if len(shape) != 3 or len(spacing) != 3:
            raise InputError("A cylindrical scanner needs a 3D image: give z, y and x.")
        first = np.array([(shape[0] - 1) / 2, shape[1] // 2, shape[2] // 2]) * -np.array(spacing)
        first[0] += self.scanner.centre
        signs = np.array(PATIENT_SIGNS[self.patient_position], float)
        direction = tuple(map(tuple, np.diag(signs)))
        return Grid(shape, spacing, tuple(self.origin + signs * first), direction)

    def first_voxel(self, grid: Grid) -> NDArray[np.float64]:
        """Return the scanner coordinates (z, y, x) of voxel 0 of a grid along its axes."""
        signs = np.array(PATIENT_SIGNS[self.patient_position], float)
        if grid.ndim != 3 or not np.allclose(grid.direction, np.diag(signs), atol=1e-4):
            raise InputError(
                "The image grid must be 3D and run along the scanner's axes; "
                "make it with CylindricalGeometry.centred_grid."
            )
        return signs * (np.array(grid.origin) - self.origin)
