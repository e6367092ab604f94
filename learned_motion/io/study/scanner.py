"""A cylindrical PET scanner in a study file: Interfile sinograms, placed in the patient."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from learned_motion.acquisitions.cylindrical.geometry import PATIENT_SIGNS, CylindricalGeometry
from learned_motion.acquisitions.events.tof_sinograms import TofGeometry
from learned_motion.core.errors import InputError, warn
from learned_motion.core.grid import Grid
from learned_motion.core.sinogram import Sinogram
from learned_motion.core.study import Gate, Study
from learned_motion.io.formats.image_file import ImageFile
from learned_motion.io.formats.images import is_interfile
from learned_motion.io.formats.interfile.header import Header
from learned_motion.io.formats.interfile.images import frame_metadata
from learned_motion.io.formats.interfile.kept_keys import BED_KEYS, read_kept_keys
from learned_motion.io.formats.interfile.sinograms import InterfileSinogram, save_sinogram
from learned_motion.io.formats.interfile.timing import describe_timing
from learned_motion.io.limits import MAX_GRID_VOXELS, check_shape
from learned_motion.io.orientation import as_volume, grid_along_axes, spelt
from learned_motion.io.paths import about
from learned_motion.io.study import placement
from learned_motion.io.study.images import StudyImages, question_position
from learned_motion.io.study.kind import GeometryKind, Keys
from learned_motion.io.study.schema import ImageKeys, StudyKeys
from learned_motion.io.study.sinograms import SinogramFile, check_alike
from learned_motion.io.words import Rows


class Scanners(GeometryKind[CylindricalGeometry]):
    suffix = ".hs"

    def load(
        self, keys: StudyKeys, files: Sequence[SinogramFile], images: StudyImages
    ) -> tuple[Sequence[CylindricalGeometry], Grid]:
        for file in files:
            check_alike(file, files[0])
        if keys.geometry or any(gate.angles for gate in keys.gates):
            raise InputError("Interfile headers hold the geometry. Remove 'geometry' and angles.")
        sinograms = [file.interfile for file in files if file.interfile]
        geometry = _placed(keys, sinograms, images)
        images.metadata |= read_kept_keys(sinograms[0].header)
        with about("image"):
            return [geometry] * len(files), _grid(keys.image, geometry, images)

    def save(
        self, geometries: Sequence[CylindricalGeometry], folder: Path
    ) -> tuple[Keys | None, list[Keys]]:
        if len(set(geometries)) > 1:
            raise InputError("A study file cannot hold gates whose scanners or sinograms differ.")
        return None, [{} for _ in geometries]

    def save_sinogram(self, data: Sinogram, gate: Gate, study: Study, path: Path) -> None:
        assert isinstance(gate.geometry, CylindricalGeometry)
        duration = gate.duration if data is gate.sinogram else None
        save_sinogram(data, gate.geometry, path, duration, kept=study.metadata)

    def describe(self, geometry: CylindricalGeometry) -> Rows:
        scanner, segments = geometry.scanner, geometry.segments
        yield "Scanner", f"{scanner.name}, radius {scanner.radius:g} mm"
        rings = f"{scanner.rings} of {scanner.detectors_per_ring} detectors"
        yield "Rings", f"{rings}, {scanner.ring_distance:g} mm apart"
        bins = "raw bins" if geometry.bin_size is None else f"bins of {geometry.bin_size:g} mm"
        views = f"{geometry.planes} planes, {geometry.views} views"
        yield "Sinogram", f"{views}, {geometry.bins} {bins}"
        differences = f"{segments[0].min_ring_difference} to {segments[-1].max_ring_difference}"
        yield "Segments", f"{len(segments)}, ring differences {differences}"
        yield from describe_timing(geometry)
        yield "View offset", f"{math.degrees(scanner.view_offset):g} degrees"
        yield "Patient position", geometry.patient_position
        centre = spelt(placement.scanner_centre(geometry))
        yield "Scanner's centre", f"{centre} (z, y, x in LPS mm)"


def _placed(
    keys: StudyKeys, sinograms: Sequence[InterfileSinogram], images: StudyImages
) -> CylindricalGeometry:
    """Return the sinograms' geometry in patient coordinates, and tell `images` of its place."""
    _check_one_bed(sinograms)
    names = [keys.image.like, keys.mu_map, *(gate.mu_map for gate in keys.gates), keys.template]
    named = [name for name in [*names, keys.scanner_centre] if isinstance(name, str)]
    headers = [Header(path) for path in map(images.locate, named) if is_interfile(path)]
    in_patient = images.in_patient(named)
    stated: dict[Path, str | None] = {Path("the study"): keys.patient_position}
    for header in [*(sinogram.header for sinogram in sinograms), *headers]:
        stated[header.path] = header.patient_position()
    if keys.patient_position is None:
        stated |= {path: file.metadata.get("PatientPosition") for path, file in in_patient.items()}
    if in_patient and not any(stated.values()):
        question_position(next(iter(in_patient)))
    origins = [header.scanner_origin() for header in (sinograms[0].header, *headers)]
    geometry = replace(
        sinograms[0].geometry,
        patient_position=placement.agreed_position(stated),
        origin=next(filter(None, origins), (0.0, 0.0, 0.0)),
    )
    images.metadata |= frame_metadata(geometry.patient_position, geometry.origin)
    if isinstance(geometry, TofGeometry):
        geometry = replace(geometry, tof_sign=int(keys.tof_sign))

    if keys.scanner_centre is None:
        _question_the_bed(geometry, in_patient)
        return placement.placed_as_in_stir(geometry, headers[0]) if headers else geometry
    centre, of_interfile = images.scanner_centre()
    geometry = placement.centred_on(geometry, centre)
    if not of_interfile:
        images.metadata |= frame_metadata(geometry.patient_position, geometry.origin)
    return geometry


def _question_the_bed(geometry: CylindricalGeometry, files: Mapping[Path, ImageFile]) -> None:
    """Warn of an image in the patient's coordinates, unless it is centred on the scanner."""
    centre = placement.scanner_centre(geometry)
    for path, file in files.items():
        grid = as_volume(file.image).grid
        centred = math.dist(grid.centre, centre) < max(grid.spacing)
        if not any(geometry.origin) and (file.format == "DICOM" or not centred):
            warn(
                f"Sinograms do not say where the bed was, so {path} is taken to have the "
                f"scanner's centre at z = {centre[0]:g}, y = x = 0. "
                "Set 'scanner_centre' in the study to correct or confirm that."
            )
            return


def _grid(keys: ImageKeys, geometry: CylindricalGeometry, images: StudyImages) -> Grid:
    shape, spacing = images.sizes(3)
    if not keys.like or shape is not None:
        grid = geometry.default_grid(shape, spacing)
        check_shape(grid.shape, "the grid", MAX_GRID_VOXELS)
        return grid
    like = images.read(keys.like).image.grid
    with about(images.locate(keys.like)):
        grid = grid_along_axes(like, PATIENT_SIGNS[geometry.patient_position])
        if not placement.in_view(grid, geometry):
            raise InputError(
                "it lies outside the scanner's field of view. If it is centred on the scanner, "
                f"add 'scanner_centre: {keys.like}' to the study."
            )
    return grid


def _check_one_bed(sinograms: Sequence[InterfileSinogram]) -> None:
    for key in BED_KEYS:
        stated = [(s.header.number(key), s.header.path) for s in sinograms if s.header.text(key)]
        if stated and max(stated)[0] - min(stated)[0] > 0.1:
            raise InputError(
                f"{min(stated)[1]} and {max(stated)[1].name} differ in '{key}'. "
                "Make one study for each bed position."
            )
