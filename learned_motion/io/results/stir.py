"""Whether STIR's projectors will take the images that are written for it."""

import warnings
from collections.abc import Mapping

import numpy as np

from learned_motion.acquisitions.cylindrical.geometry import PATIENT_SIGNS
from learned_motion.core.grid import Grid
from learned_motion.io.formats.interfile.images import scanner_frame
from learned_motion.io.orientation import grid_along_axes, spelt

# The limits in STIR's ray tracing, and in the symmetries that its projectors share.
_MOST_SHIFT_MM, _MOST_SHIFT_IN_PLANES = 0.05, 1e-3


def question_centring(grid: Grid, metadata: Mapping[str, str]) -> None:
    """Warn unless voxel `n // 2` is on the axis, and the planes whole steps from ring 0."""
    if grid.ndim < 3:
        return
    position, origin = scanner_frame(metadata)
    signs = PATIENT_SIGNS[position]
    grid = grid_along_axes(grid, signs)
    middle = np.array(grid.shape) // 2 * grid.spacing * (0, 1, 1)
    z, y, x = signs * (np.array(grid.origin) - origin) + middle
    planes = z / grid.spacing[0]
    faults = []
    if max(abs(x), abs(y)) > _MOST_SHIFT_MM:
        faults.append(f"an origin of x = {x:.3g} and y = {y:.3g} mm, where it needs 0")
    if abs(planes - round(planes)) > _MOST_SHIFT_IN_PLANES:
        faults.append(f"a z origin of {planes:.4g} planes, where it needs a whole number")
    if not faults:
        return
    mend = "Move them onto its grid with STIR's zoom_image."
    if "ScannerOrigin" in metadata:
        mend = (
            "For STIR's own centring, with voxel n // 2 on the axis, put 'image: {shape: "
            f"{list(grid.shape)}, spacing: {spelt(grid.spacing, 6)}}}' in the study, with "
            "an odd number of planes half a ring apart."
        )
    warnings.warn(
        f"STIR can read the Interfile images, but its ray tracing will refuse them: they have "
        f"{', and '.join(faults)}. {mend}",
        stacklevel=2,
    )
