"""A scanner of crystals as the geometry of list-mode gates."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.projector import EventProjector
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.core.errors import InputError
from learned_motion.core.geometry import Geometry
from learned_motion.core.grid import Grid
from learned_motion.core.linear import LinearOperator

# Covers and end shields take about this share of the radius inside the crystals.
_HOUSING = 0.15
# Finer voxels gain small lesions little, and cost time with the cube of their number.
_VOXEL_PER_CRYSTAL = 0.6
_WIDEST_DEFAULT = 256


@dataclass(frozen=True, repr=False)
class EventGeometry(Geometry):
    """The geometry of gates whose data are `EventMeasurements`.

    With `positron_mm`, the FWHM of the positrons' range, they model the scanner's resolution. With
    `finer`, a grid over the image's box, they take the sensitivity from the one on that grid.

    >>> ring = [(0, 100 * math.sin(k / 25), 100 * math.cos(k / 25)) for k in range(157)]
    >>> EventGeometry(CrystalScanner.of(ring)).default_grid().spacing
    (2.5, 2.5, 2.5)
    """

    scanner: CrystalScanner
    positron_mm: float | None = None
    finer: Grid | None = None

    def __repr__(self) -> str:
        """Saved states tell studies apart by this text."""
        scanner, digest = self.scanner, hashlib.sha256()
        timing = () if scanner.tof is None else (scanner.tof.centres, scanner.tof.sigmas)
        for values in (scanner.positions, scanner.efficiencies, *scanner.pairs.arrays, *timing):
            digest.update(values.tobytes())
        for image in scanner.hardware:
            digest.update(image.values.numpy().tobytes() + repr(image.grid).encode())
        if self.positron_mm is not None:
            blur = self.positron_mm, scanner.crystal_width, scanner.crystal_depth
            digest.update(repr(blur).encode())
        return f"EventGeometry({len(scanner)} crystals, {digest.hexdigest()[:16]})"

    def projector(self, grid: Grid, **options: Any) -> LinearOperator:
        """Return the projector along the lines of `events=`, with their time of flight."""
        return EventProjector(self.scanner, _events(options), grid)

    def attenuation_projector(self, grid: Grid, **options: Any) -> LinearOperator:
        return EventProjector(self.scanner, _events(options), grid, tof=False)

    def visible(self, grid: Grid) -> Tensor:
        """Tell for each `(y, x)` whether it keeps clear of the crystals.

        Voxels among them are grazed by the ends of a few lines, and would turn their randoms into
        the hottest spots of the image.
        """
        from scipy.spatial import KDTree

        y, x = np.indices(grid.shape[1:])
        voxels = np.stack([np.full(y.shape, (grid.shape[0] - 1) / 2), y, x, np.ones(y.shape)], -1)
        outline = KDTree(np.unique(self.scanner.positions[:, 1:].round(1), axis=0))
        clearance = _HOUSING * self.scanner.radius
        distances, _ = outline.query(voxels @ grid.affine[1:3].T, distance_upper_bound=clearance)
        return torch.from_numpy(distances >= clearance)

    def default_grid(
        self,
        shape: Sequence[int] | None = None,
        spacing: Sequence[float] | None = None,
        slices: int | None = None,
    ) -> Grid:
        """Return a grid about the scanner's centre and along the patient's axes.

        By default it fills the bore, with cubes of about 0.6 crystals. One of them lies on the
        scanner's centre, where lines crowd and the sensitivity peaks. A given `shape` has voxel
        `n // 2` on the axis in y and x, as for a scanner's sinograms.
        """
        if any(given is not None and len(given) != 3 for given in (shape, spacing)):
            raise InputError("Events need a 3D image: give its shape and spacing as z, y and x.")
        scanner = self.scanner
        extent = np.ptp(scanner.positions, axis=0) * (1, 1 - _HOUSING, 1 - _HOUSING)
        extent = np.maximum(extent + np.array([scanner.pitch, 0, 0]), scanner.pitch)
        if spacing is None:
            size = max(_VOXEL_PER_CRYSTAL * scanner.pitch, extent[1:].max() / _WIDEST_DEFAULT)
            unit = 2.0 ** math.floor(math.log2(size) - 2)
            spacing = (round(size / unit) * unit,) * 3
        shift = np.zeros(3)
        if shape is not None:
            shift[1:] = (np.array(shape[1:]) % 2 - 1) * np.array(spacing[1:]) / 2
        else:
            shape = (np.ceil(extent / spacing - 1e-3).astype(int) | 1).tolist()
        centred = Grid(tuple(shape or ()), tuple(spacing))
        return Grid(centred.shape, centred.spacing, tuple(scanner.centre + shift + centred.origin))


def _events(options: dict[str, Any]) -> Events:
    if not isinstance(events := options.get("events"), Events):
        raise InputError(
            "Events have no sinogram, so only the methods mlem and mmlem can use them. Their "
            "projector needs the lines: geometry.projector(grid, events=events)."
        )
    return events
