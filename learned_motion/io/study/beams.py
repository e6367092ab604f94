"""Parallel and fan beams in a study file: arrays, with their geometry in keys."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from learned_motion.acquisitions.fan.geometry import FanGeometry
from learned_motion.acquisitions.parallel.geometry import ParallelGeometry
from learned_motion.core.atomic import atomic_file
from learned_motion.core.errors import InputError, warn
from learned_motion.core.grid import Grid
from learned_motion.core.sinogram import Sinogram
from learned_motion.core.study import Gate, Study
from learned_motion.io.formats.angles import check_units, read_angles, to_radians
from learned_motion.io.formats.arrays import save_array
from learned_motion.io.formats.images import ANY_VOLUME
from learned_motion.io.limits import MAX_GRID_VOXELS, check_shape
from learned_motion.io.paths import about, split_part
from learned_motion.io.study.images import StudyImages
from learned_motion.io.study.kind import GeometryKind, Keys
from learned_motion.io.study.schema import GeometryKeys, ImageKeys, StudyKeys
from learned_motion.io.study.sinograms import SinogramFile, check_alike
from learned_motion.io.words import Rows

B = TypeVar("B", ParallelGeometry, FanGeometry)


class Beams(GeometryKind[B]):
    """`lengths` are the fields of the geometry that are keys of the same name."""

    suffix = ".npy"
    name: str
    lengths: tuple[str, ...]

    @abstractmethod
    def build(self, keys: GeometryKeys, angles: tuple[float, ...], bins: int) -> B: ...

    def load(
        self, keys: StudyKeys, files: Sequence[SinogramFile], images: StudyImages
    ) -> tuple[Sequence[B], Grid]:
        beam = keys.geometry
        assert beam is not None
        if keys.scanner_centre or keys.patient_position:
            raise InputError(
                f"'scanner_centre' and 'patient_position' are for scanners. {self.name.title()} "
                "beams turn about the image's centre: place the image with 'image: {like: ...}'."
            )
        lists = [
            _angles(gate.angles or beam.angles, file, images)
            for gate, file in zip(keys.gates, files, strict=True)
        ]
        if beam.check_angles:
            check_units(lists)
        for file in files:
            check_alike(file, files[0], same_views=False)
        beams = [self.build(beam, to_radians(*it), files[0].data.shape[-1]) for it in lists]
        with about("image"):
            return beams, _grid(keys.image, beams[0], files[0], images)

    def save(self, geometries: Sequence[B], folder: Path) -> tuple[Keys | None, list[Keys]]:
        if len({replace(geometry, angles=(0,)) for geometry in geometries}) > 1:
            raise InputError("A study file cannot hold gates whose bins or distances differ.")
        keys: Keys = {"type": self.name}
        keys |= {key: float(getattr(geometries[0], key)) for key in self.lengths}
        own: list[Keys] = [{} for _ in geometries]
        if len(set(geometries)) == 1:
            keys |= _save_angles(geometries[0].angles, folder / "angles.txt")
        else:
            for index, geometry in enumerate(geometries):
                own[index] = _save_angles(geometry.angles, folder / f"angles{index}.txt")
        if any(abs(angle) > 2 * math.pi for geometry in geometries for angle in geometry.angles):
            keys["check_angles"] = False
        return keys, own

    def save_sinogram(self, data: Sinogram, gate: Gate, study: Study, path: Path) -> None:
        save_array(np.asarray(data), path)

    def describe(self, geometry: B) -> Rows:
        first, last = (math.degrees(geometry.angles[end]) for end in (0, -1))
        views = f"{len(geometry.angles)} views from {first:.4g} to {last:.4g} degrees"
        bins = f"{geometry.bins} bins of {geometry.bin_size:g} mm"
        yield f"{self.name.title()} beam", f"{views}, {bins}"


class ParallelBeams(Beams[ParallelGeometry]):
    name, lengths = "parallel", ("bin_size",)

    def build(self, keys: GeometryKeys, angles: tuple[float, ...], bins: int) -> ParallelGeometry:
        return ParallelGeometry(angles, bins, keys.bin_size)


class FanBeams(Beams[FanGeometry]):
    name, lengths = "fan", ("bin_size", "source_distance", "detector_distance", "detector_offset")

    def build(self, keys: GeometryKeys, angles: tuple[float, ...], bins: int) -> FanGeometry:
        offset = 0.0 if keys.detector_offset == "auto" else keys.detector_offset or 0.0
        distances = keys.source_distance or 0.0, keys.detector_distance or 0.0
        return FanGeometry(angles, bins, keys.bin_size, *distances, offset)

    def fitted(
        self, keys: StudyKeys, geometries: Sequence[FanGeometry], gates: Sequence[Gate]
    ) -> Sequence[FanGeometry]:
        if keys.geometry is None or keys.geometry.detector_offset != "auto":
            return geometries
        from learned_motion.acquisitions.fan.offset import find_detector_offset

        weights = [None if gate.weights is None else np.asarray(gate.weights) for gate in gates]
        with about("detector_offset"):
            offset = find_detector_offset(geometries, list(map(_line_integrals, gates)), weights)
        warn(
            f"'detector_offset: auto' finds {offset:.4g} mm, or "
            f"{offset / geometries[0].bin_size:.2f} bins. Write that in the study to keep it."
        )
        return [replace(geometry, detector_offset=offset) for geometry in geometries]

    def describe(self, geometry: FanGeometry) -> Rows:
        yield from super().describe(geometry)
        source, detector = geometry.source_distance, geometry.detector_distance
        yield "From the axis", f"source {source:g} mm, detector {detector:g} mm"
        yield "Magnification", f"{(source + detector) / source:.4g}"
        yield "Detector offset", f"{geometry.detector_offset:.4g} mm"


def _line_integrals(gate: Gate) -> np.ndarray:
    values = np.asarray(gate.sinogram, np.float32)
    values = values if gate.background is None else values - np.asarray(gate.background)
    factors = gate.duration * np.asarray(1 if gate.multiplicative is None else gate.multiplicative)
    return np.divide(values, factors, out=np.zeros(values.shape), where=factors > 0)


def _angles(
    given: tuple[str, str | list[float]] | None, file: SinogramFile, images: StudyImages
) -> tuple[str, list[float]]:
    if given is None:
        raise InputError(f"{file.path} has no angles. Give angles_deg or angles_rad.")
    key, values = given
    views, bins = file.data.shape[-2:]
    source = key
    if isinstance(values, str):
        path = images.locate(values)
        source, values = str(path), read_angles(path, views)
        images.sources.append(split_part(path)[0])
    if len(values) != views:
        advice = (
            "Its views and bins look swapped: transpose it to [z,] view, bin."
            if len(values) in file.data.shape
            else "Give one angle for each view."
        )
        raise InputError(
            f"{file.path} has {views} views of {bins} bins, but {source} has {len(values)} "
            f"angles. {advice}"
        )
    return key, values


def _save_angles(angles: Sequence[float], path: Path) -> Keys:
    with atomic_file(path) as temporary:
        temporary.write_text("".join(f"{angle!r}\n" for angle in angles))
    return {"angles_rad": path.name}


def _grid(keys: ImageKeys, geometry: B, file: SinogramFile, images: StudyImages) -> Grid:
    slices = tuple(file.data.shape[:-2])
    shape, spacing = images.sizes(len(slices) + 2)
    if keys.like and shape is None:
        grid = images.read(keys.like, ANY_VOLUME if slices else None).image.grid
    else:
        grid = geometry.default_grid(shape, spacing, slices[0] if slices else None)
    check_shape(grid.shape, "the grid", MAX_GRID_VOXELS)
    if grid.shape[:-2] != slices:
        raise InputError(
            f"an image of shape {grid.shape} cannot be made from {file.path.name}, of shape "
            f"{tuple(file.data.shape)}. Both are 2D, or both have the same number of slices first."
        )
    return grid
