"""Projecting one image along the lines of a sinogram, of a study, or of a geometry's keys."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from learned_motion.acquisitions.cylindrical.geometry import PATIENT_SIGNS, CylindricalGeometry
from learned_motion.core.errors import InputError
from learned_motion.core.geometry import Geometry
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.deform.resampling import resample
from learned_motion.io.formats.angles import check_units, read_angles, to_radians
from learned_motion.io.formats.arrays import save_array
from learned_motion.io.formats.images import is_interfile, read_image_file
from learned_motion.io.formats.interfile.header import Header
from learned_motion.io.formats.interfile.images import frame_metadata
from learned_motion.io.formats.interfile.layout import read_layout
from learned_motion.io.formats.interfile.sinograms import save_sinogram
from learned_motion.io.limits import MAX_BINS, check_shape
from learned_motion.io.orientation import along_axes, reordered_like, spelt
from learned_motion.io.paths import about, suffix_of
from learned_motion.io.study import placement
from learned_motion.io.study.file import build_sinogram_study
from learned_motion.io.study.kinds import BEAMS
from learned_motion.io.study.schema import GeometryKeys, read_document
from learned_motion.operators.projector import make_projector


@dataclass(frozen=True, eq=False)
class Projection:
    """Line integrals in mm, and how to write them into a folder as `name`."""

    name: str
    values: Tensor
    save: Callable[[Path], None]


def project_like(image: Path, like: Path, centre: bool) -> Iterator[Projection]:
    """Project for an Interfile header, or for each gate of a study of parallel or fan beams."""
    if like.is_dir() or suffix_of(like) in (".yaml", ".yml"):
        yield from _like_study(image, like, centre)
        return
    header = Header(like)
    layout = read_layout(header)
    found, placed = _in_scanner(image, header, layout.geometry, centre)
    values = make_projector(placed, found.grid)(found.values)
    yield Projection("projection.hs", values, partial(save_sinogram, values, placed, like=layout))


def project_beams(image: Path, geometry: Mapping[str, Any], bins: int) -> Iterator[Projection]:
    """Project for the keys of a study's `geometry`, about the image's centre."""
    keys = GeometryKeys.parse(
        {k: str(v) if isinstance(v, Path) else v for k, v in geometry.items()}
    )
    if keys.angles is None or keys.detector_offset == "auto":
        raise InputError("project needs angles_deg= or angles_rad=, and any offset in mm.")
    unit, given = keys.angles
    angles = read_angles(Path(given), views=0) if isinstance(given, str) else given
    check_units([(unit, angles)])
    beams = BEAMS[keys.type].build(keys, to_radians(unit, angles), bins)
    found = read_image_file(image).image
    if found.is_series:
        raise InputError(f"{image} is a series. Give one image, or a study as like=.")
    check_shape(beams.sinogram_shape(found.grid), "The projection", MAX_BINS)
    yield _as_array("projection.npy", beams, found.values, found.grid)


def _in_scanner(
    path: Path, sinogram: Header, geometry: CylindricalGeometry, centre: bool
) -> tuple[Image, CylindricalGeometry]:
    """Return the image and the scanner around it; with `centre`, around the image's middle.

    A bare array must have the shape of the scanner's default grid.
    """
    metadata = frame_metadata(geometry.patient_position, geometry.origin)
    file = read_image_file(path, geometry.default_grid(), metadata)
    if file.image.is_series or file.image.grid.ndim != 3:
        raise InputError(f"{path} must hold one 3D image to be projected.")
    stated = {
        sinogram.path: sinogram.patient_position(),
        path: file.metadata.get("PatientPosition"),
    }
    geometry = replace(geometry, patient_position=placement.agreed_position(stated))
    with about(path):
        image = along_axes(file.image, PATIENT_SIGNS[geometry.patient_position])
    if centre:
        geometry = placement.centred_on(geometry, image.grid.centre)
    elif is_interfile(path):
        header = Header(path)
        geometry = replace(geometry, origin=header.scanner_origin() or geometry.origin)
        geometry = placement.placed_as_in_stir(geometry, header)
    if not placement.in_view(image.grid, geometry):
        raise InputError(
            f"{path} is centred on {spelt(image.grid.centre)}, outside the scanner at "
            f"{spelt(placement.scanner_centre(geometry))} (z, y, x in LPS mm). "
            "Add centre=true to put it in the middle of the scanner."
        )
    return image, geometry


def _like_study(path: Path, like: Path, centre: bool) -> Iterator[Projection]:
    document, like = read_document(like)
    if "events" in document:
        raise InputError(f"{like} names list-mode events, but a study of sinograms is needed here.")
    if not document.get("geometry"):
        raise InputError(f"{like} has no 'geometry'. Name one of its Interfile headers as like=.")
    study = build_sinogram_study(document, like)
    image = _about_the_axis(read_image_file(path, study.grid).image, study.grid, centre, path)
    frames = image.values.reshape(-1, *image.grid.shape)
    if len(frames) not in (1, len(study.gates)):
        raise InputError(f"{path} holds {len(frames)} frames for {len(study.gates)} gates.")
    for index, gate in enumerate(study.gates):
        name = f"projection{index if len(study.gates) > 1 else ''}.npy"
        yield _as_array(name, gate.geometry, frames[index % len(frames)], image.grid)


def _about_the_axis(image: Image, grid: Grid, centre: bool, path: Path) -> Image:
    """Place an image as the study places its own, keeping its voxels where that is possible."""
    if image.grid.ndim != grid.ndim:
        raise InputError(f"{path} is {image.grid.ndim}D, but the study is {grid.ndim}D.")
    image = reordered_like(image, grid)
    shift = grid.centre - image.grid.centre
    own = replace(image.grid, origin=tuple(image.grid.origin + shift * centre))
    same_slices = own.shape[:-2] == grid.shape[:-2] and np.allclose(
        own.spacing[:-2], grid.spacing[:-2], rtol=1e-3
    )
    concentric = np.allclose(own.centre, grid.centre, atol=0.01 * min(own.spacing))
    if concentric and same_slices and np.allclose(own.direction, grid.direction, atol=1e-4):
        return Image(image.values, own)
    with about(path):
        values = resample(image.values, own, grid)
    kept = values.abs().sum() * math.prod(grid.spacing) / math.prod(own.spacing)
    if kept < 0.5 * image.values.abs().sum() and not centre:
        raise InputError(
            f"{path} is centred on {spelt(own.centre)}, mostly outside the study's grid at "
            f"{spelt(grid.centre)}. Add centre=true to put it on the axis."
        )
    return Image(values, grid)


def _as_array(name: str, geometry: Geometry, image: Tensor, grid: Grid) -> Projection:
    values = make_projector(geometry, grid)(image)
    return Projection(name, values, partial(save_array, values.numpy()))
