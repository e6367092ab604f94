"""Displacement fields in NIfTI, whose meaning depends on the tool that wrote them."""

from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from learned_motion.core.errors import InputError, warn
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.core.motion import voxel_centres
from learned_motion.io.formats.image_file import ImageFile
from learned_motion.io.formats.nifti import NiftiFile

_RAS_DISPLACEMENT_INTENT, _VECTOR_INTENT = 1006, 1007
_FSL_INTENTS = range(2005, 2010)
# NiftyReg's kinds of transformation, by `intent_p1`.
_POSITIONS, _SHIFTS = 0, 1
_NOT_DENSE: dict[float, str] = {
    2: "control point grid",
    3: "velocity field",
    4: "velocity field",
    5: "velocity grid",
    6: "control point grid",
}


def load_vectors(path: Path) -> ImageFile:
    """Read a field as a series of its LPS components in mm, in the order [z,] y, x."""
    file = NiftiFile(path)
    header = file.header
    intent = int(header.get("intent_code", 0))
    if intent in _FSL_INTENTS:
        raise InputError(
            f"{path} is one of FSL's warps, whose axes and origin depend on the images that were "
            "registered. Convert it to an ITK displacement field."
        )
    if (*file.shape, 1, 1, 1, 1)[3:5] not in ((1, 2), (1, 3)):
        raise InputError(
            f"{path} is not an ITK or ANTs displacement field, nor NiftyReg's, which have their "
            "components on the fifth axis. Other tools' fields differ in units and signs: convert "
            "it to ITK's."
        )
    is_niftyreg = bytes(header.get("intent_name", b"")).partition(b"\0")[0] == b"NREG_TRANS"
    kind = float(header["intent_p1"]) if is_niftyreg else _SHIFTS
    if kind not in (_POSITIONS, _SHIFTS):
        what = _NOT_DENSE.get(kind, "unknown transformation")
        raise InputError(
            f"{path} is a NiftyReg {what} (intent_p1 = {kind:g}), not a displacement field. "
            f"Convert it: reg_transform -ref REFERENCE -disp {path.name} field.nii.gz"
        )
    values, grid = file.read(as_niftyreg=is_niftyreg)
    vectors = values[:, 0]
    if is_niftyreg or intent == _RAS_DISPLACEMENT_INTENT:
        vectors[:2] *= -1
    vectors = vectors[::-1] * np.float32(file.mm_per_unit if is_niftyreg else 1)
    if kind == _POSITIONS:
        vectors -= voxel_centres(grid).T.reshape(-1, *grid.shape)[-len(vectors) :].numpy()
    else:
        refuse_positions(vectors, grid, path)
    if not is_niftyreg and intent not in (_RAS_DISPLACEMENT_INTENT, _VECTOR_INTENT):
        warn(
            f"The header of {path} does not say what its vectors are. They are taken as ITK's: "
            "displacements in LPS mm."
        )
    image = Image(torch.from_numpy(vectors), grid)
    return ImageFile(image, "NiftyReg" if is_niftyreg else "ITK", file.sources)


def refuse_positions(vectors: NDArray[np.float32], grid: Grid, path: Path) -> None:
    """Refuse supposed shifts that follow the voxels' own coordinates, as positions do."""
    steps = [max(1, size // 16) for size in grid.shape]
    indices = np.indices([-(-size // step) for size, step in zip(grid.shape, steps, strict=True)])
    indices = indices.reshape(grid.ndim, -1) * np.array(steps)[:, None]
    sampled = vectors[(slice(None), *indices)].astype(float)
    lps = grid.affine[:-1, :-1] @ indices
    ras = lps * np.array([1, -1, -1])[-grid.ndim :, None]
    with np.errstate(all="ignore"):
        spread = sampled.var(1).sum()
        rest = [(sampled - it[-len(vectors) :]).var(1).sum() for it in (lps, ras, indices)]
    if min(rest) < 0.1 * spread:
        raise InputError(
            f"{path} seems to hold positions, as a deformation field does, where displacements "
            "are needed. Subtract each voxel's own position, and save the shifts in LPS mm."
        )
