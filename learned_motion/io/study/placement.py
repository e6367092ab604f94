"""Placing a scanner and its image grid in the patient.

STIR's files are in the scanner's coordinates, and NIfTI and DICOM files in the patient's. The
patient's position gives the signs between the two, and the scanner's centre the shift.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from learned_motion.acquisitions.cylindrical.geometry import (
    PATIENT_SIGNS,
    CylindricalGeometry,
    PatientPosition,
)
from learned_motion.core.errors import InputError, warn
from learned_motion.core.grid import Grid
from learned_motion.io.formats.interfile.header import Header
from learned_motion.io.formats.interfile.images import frame_metadata, read_grid


def agreed_position(stated: Mapping[Path, str | None]) -> PatientPosition:
    """Return the one position that the files state, or head first and supine if none does."""
    files = {position: path for path, position in stated.items() if position}
    if len(files) > 1 or not files.keys() <= PATIENT_SIGNS.keys():
        found = " but ".join(f"{position} in {path}" for position, path in files.items())
        raise InputError(
            f"The patient's position is {found}. All files must agree on one of "
            f"{', '.join(PATIENT_SIGNS)}: correct the header that is wrong."
        )
    return cast(PatientPosition, next(iter(files), "HFS"))


def scanner_centre(geometry: CylindricalGeometry) -> tuple[float, float, float]:
    z, y, x = geometry.origin
    return z + PATIENT_SIGNS[geometry.patient_position][0] * geometry.scanner.centre, y, x


def centred_on(geometry: CylindricalGeometry, centre: ArrayLike) -> CylindricalGeometry:
    """Move the scanner's centre to the given patient coordinates."""
    z, y, x = (np.asarray(centre, float) - scanner_centre(geometry) + geometry.origin).tolist()
    return replace(geometry, origin=(z, y, x))


def placed_as_in_stir(geometry: CylindricalGeometry, header: Header) -> CylindricalGeometry:
    """Place the scanner about an Interfile image, as STIR's projectors do.

    They centre an image with no z offset on the rings, whatever its length. That moves nothing
    for an image of the usual length. An offset is taken from ring 0, as `zoom_image` means it.
    """
    if header.scanner_origin():
        return geometry
    grid = read_grid(header, frame_metadata(geometry.patient_position, geometry.origin))
    shift = abs((grid.shape[0] - 1) * grid.spacing[0] / 2 - geometry.scanner.centre)
    if shift < 0.01 * grid.spacing[0]:
        return geometry
    if offset := header.number("first pixel offset (mm)[3]", 0):
        warn(
            f"{header.path} is not as long as the scanner. Its first plane is put {offset:.3g} mm "
            f"from ring 0, as its header says; STIR's projectors would shift it by {shift:.3g} mm."
        )
        return geometry
    warn(
        f"{header.path} is not as long as the scanner and has no z offset, so it is centred on "
        f"the rings, as in STIR. Its first plane is then {shift:.3g} mm from ring 0."
    )
    return centred_on(geometry, (grid.centre[0], *scanner_centre(geometry)[1:]))


def in_view(grid: Grid, geometry: CylindricalGeometry) -> bool:
    """Tell whether a grid along the scanner's axes reaches into its field of view."""
    first = geometry.first_voxel(grid) - np.array(grid.spacing) / 2
    radius = float(np.abs(geometry.bin_positions()).max())
    low, high = (0, -radius, -radius), (2 * geometry.scanner.centre, radius, radius)
    return bool((first < high).all() and (first + grid.extent > low).all())
