"""Displacement fields: the single files of ITK, ANTs and NiftyReg, and STIR's three.

All are pull fields in mm. In memory their components run along the grid's axes, in ITK's files
along the patient's (LPS), and in STIR's along the scanner's.
"""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions.cylindrical.geometry import PATIENT_SIGNS
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.deform.resampling import resample
from learned_motion.io.formats import nifti
from learned_motion.io.formats.arrays import ARRAY_SUFFIXES
from learned_motion.io.formats.image_file import ImageFile
from learned_motion.io.formats.images import ANY_VOLUME, read_image_file
from learned_motion.io.formats.interfile.images import Metadata, save_interfile_image, scanner_frame
from learned_motion.io.formats.metaimage import METAIMAGE_SUFFIXES, holds_vectors, load_metaimage
from learned_motion.io.formats.nifti_fields import load_vectors, refuse_positions
from learned_motion.io.limits import check_lengths
from learned_motion.io.orientation import as_plane, as_volume, rotate_vectors
from learned_motion.io.paths import PathLike, about, suffix_of

_STIR_COMPONENT = re.compile(r".*d[123]\.hv", re.IGNORECASE)


def save_field(displacement_mm: Tensor, grid: Grid, path: PathLike) -> None:
    """Write a `(component, [z,] y, x)` field as an ITK displacement field in NIfTI."""
    nifti.save_vectors(_in_patient_axes(displacement_mm, grid), path)


def save_stir_field(
    displacement_mm: Tensor, grid: Grid, stem: PathLike, metadata: Metadata = None
) -> None:
    """Write the scanner's z, y and x components to `{stem}d1.hv`, `d2.hv` and `d3.hv`."""
    field = as_volume(_in_patient_axes(displacement_mm, grid))
    components = [torch.zeros(field.grid.shape), *field.values][-3:]
    signs = PATIENT_SIGNS[scanner_frame(metadata)[0]]
    for number, (sign, component) in enumerate(zip(signs, components, strict=True), 1):
        save_interfile_image(Image(sign * component, field.grid), f"{stem}d{number}.hv", metadata)


def load_field(path: PathLike, grid: Grid, metadata: Metadata = None) -> Tensor:
    """Read a field onto `grid`, as `(component, [z,] y, x)` in mm along the grid's axes.

    For STIR's fields name any one of the three files. A bare array must already be in the form
    that is returned.
    """
    return field_on_grid(read_field_file(Path(path), grid, metadata), grid)


def read_field_file(path: Path, grid: Grid | None = None, metadata: Metadata = None) -> ImageFile:
    """Read a field on its own grid, as a series of its patient components [z,] y, x."""
    suffix = suffix_of(path)
    if nifti.is_nifti(path):
        found = load_vectors(path)
    elif suffix in METAIMAGE_SUFFIXES:
        found = load_metaimage(path, vectors=True)
        refuse_positions(found.image.values.numpy(), found.image.grid, path)
    elif suffix in ARRAY_SUFFIXES:
        bare = read_image_file(path, grid)
        if not bare.image.is_series or len(bare.image.values) != bare.image.grid.ndim:
            raise InputError(f"{path} must be shaped (component, [z,] y, x) to be a field.")
        found = ImageFile(_in_patient_axes(bare.image.values, bare.image.grid), "array", (path,))
    else:
        found = _read_stir_field(path, metadata)
    field = found.image
    check_lengths(field.grid, path)
    if len(field.values) == 2 or (grid is not None and grid.ndim == 2):
        field = as_plane(field)
    if len(field.values) < field.grid.ndim or not field.values.isfinite().all():
        raise InputError(f"{path} must hold a finite {field.grid.ndim}D vector at every voxel.")
    return replace(found, image=Image(field.values[-field.grid.ndim :], field.grid))


def holds_field(path: Path) -> bool:
    if nifti.is_nifti(path):
        return math.prod(nifti.NiftiFile(path).shape[4:]) > 1
    if suffix_of(path) in METAIMAGE_SUFFIXES:
        return holds_vectors(path)
    return bool(_STIR_COMPONENT.fullmatch(path.name)) and all(map(Path.is_file, _components(path)))


def field_on_grid(file: ImageFile, grid: Grid) -> Tensor:
    """Resample a field; as in ITK, nothing moves outside the field's own grid."""
    field = file.image
    with about(file.sources[0]):
        covered = resample(torch.ones(field.grid.shape), field.grid, grid, antialias=False)
    if not covered[tuple(size // 2 for size in grid.shape)]:
        raise InputError(
            f"The field {file.sources[0]} does not cover the middle of the image. Estimate it "
            "from images in the same patient coordinates; `learned-motion info` shows them."
        )
    values = resample(field.values, field.grid, grid, antialias=False)
    return rotate_vectors(np.linalg.inv(grid.direction), values)


def _in_patient_axes(field: Tensor, grid: Grid) -> Image:
    return Image(rotate_vectors(np.array(grid.direction), field.detach().cpu().float()), grid)


def _components(path: Path) -> list[Path]:
    return [path.with_name(f"{path.stem[:-1]}{axis}{path.suffix}") for axis in (1, 2, 3)]


def _read_stir_field(path: Path, metadata: Metadata) -> ImageFile:
    if not _STIR_COMPONENT.fullmatch(path.name):
        raise InputError(
            f"{path} is not a displacement field. Name an ITK or NiftyReg field (.nii, .nii.gz, "
            ".mha, .mhd) or the first of STIR's three files, as in motion_g1d1.hv."
        )
    parts = [read_image_file(component, ANY_VOLUME, metadata) for component in _components(path)]
    grid = parts[0].image.grid
    if any(part.image.is_series or not part.image.grid.matches(grid) for part in parts):
        raise InputError(f"The three files of {path} must be single images on the same grid.")
    field = _in_patient_axes(torch.stack([part.image.values for part in parts]), grid)
    return ImageFile(field, "STIR", tuple(source for part in parts for source in part.sources))
