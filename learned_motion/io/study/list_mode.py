"""Reading a study file that names events."""

import warnings
from dataclasses import replace
from datetime import timedelta, timezone
from pathlib import Path
from typing import Literal

import numpy as np

from learned_motion.acquisitions.cylindrical.geometry import PATIENT_SIGNS
from learned_motion.acquisitions.events.geometry import EventGeometry
from learned_motion.acquisitions.events.isotopes import NAMES, Isotope, find_isotope, isotope_code
from learned_motion.acquisitions.events.scan import ListModeScan
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.study import Gating, ListModeStudy
from learned_motion.core.errors import InputError
from learned_motion.core.exam import DAY, ZONE, Exam, TimeFrame, offset_zone
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.io.formats.arrays import ARRAY_SUFFIXES
from learned_motion.io.formats.exams import joined
from learned_motion.io.formats.image_file import ImageFile
from learned_motion.io.formats.images import is_interfile, read_image_file
from learned_motion.io.formats.interfile.images import scanner_frame
from learned_motion.io.formats.listmode.files import load_events
from learned_motion.io.formats.listmode.frames import POSITIONS, axes_matrix
from learned_motion.io.limits import MAX_GRID_VOXELS, check_shape
from learned_motion.io.orientation import centre_of, spelt
from learned_motion.io.paths import about, locate, require, suffix_of
from learned_motion.io.study.list_mode_keys import ListModeKeys, time_zone
from learned_motion.io.study.mu_maps import to_mu_map, turned
from learned_motion.io.study.overlap import planes_covered

_PLACE_THE_SCANNER = (
    "Give 'scanner_centre:' in the study: the patient coordinates [z, y, x] of the scanner's "
    "centre, or an image that is centred there"
)


class _Images:
    """A study's images. Those in the patient's coordinates are read before the events."""

    def __init__(self, keys: ListModeKeys, folder: Path) -> None:
        names = (keys.mu_map, keys.image.like, keys.scanner_centre)
        self.paths = {name: locate(name, folder) for name in names if isinstance(name, str)}
        self.files = {
            name: read_image_file(path)
            for name, path in self.paths.items()
            if not is_interfile(path) and suffix_of(path) not in ARRAY_SUFFIXES
        }
        self.metadata = Exam()

    def stated(self, keyword: str) -> str | None:
        """Return what the first image that has an attribute says."""
        return next(filter(None, (it.metadata.get(keyword) for it in self.files.values())), None)

    def read(self, name: str, grid: Grid | None = None) -> ImageFile:
        """Only with a `grid` may the image be a bare array."""
        path = self.paths[name]
        if grid is None and suffix_of(path) in ARRAY_SUFFIXES:
            raise InputError(f"{path} is a bare array, which has no place. Name an image instead.")
        if name not in self.files:
            self.files[name] = read_image_file(path, grid, self.metadata)
        if self.files[name].image.grid.ndim != 3:
            raise InputError(f"{path} is one slice, but events need a 3D image.")
        return self.files[name]


def build_list_mode_study(keys: ListModeKeys, path: Path) -> ListModeStudy:
    """Load what the keys of the study file at `path` name."""
    with about(path):
        signal = _signal(keys, path.parent)
        images = _Images(keys, path.parent)
        scan = load_events(
            locate(keys.events, path.parent), keys.patient_position, keys.gantry_axes
        )
        if (tof := scan.scanner.tof) is not None and keys.tof_sign < 0:
            scanner = replace(scan.scanner, tof=replace(tof, centres=-tof.centres))
            scan = replace(scan, scanner=scanner)
        scan = replace(
            _placed(scan, keys, images),
            isotope=_isotope(keys, scan.isotope),
            calibration=keys.calibration or scan.calibration,
        )
        if signal == "recorded" and scan.breathing is None:
            raise InputError(f"{keys.events} holds no breathing trace. Use 'signal: data'.")
        with about("image"):
            grid = _grid(keys, scan.scanner, images)
        mu_map = _mu_map(keys.mu_map, keys, scan.scanner, grid, images) if keys.mu_map else None
    read = [path, *scan.sources, *(each for f in images.files.values() for each in f.sources)]
    read += [signal] if isinstance(signal, Path) else []
    return ListModeStudy(
        scan,
        grid,
        bool(keys.image.like or keys.image.shape),
        mu_map,
        keys.mu_map_matches,
        Gating(signal, keys.gating.by, keys.gating.gates),
        tuple(dict.fromkeys(source.absolute() for source in read)),
        images.metadata,
        insist=keys.insist,
    )


def corrected_exam(study: ListModeStudy, randoms: bool) -> Exam:
    """Return the record of a study's image, which says what was corrected."""
    scan, isotope, has_map = study.scan, study.scan.isotope, study.mu_map is not None
    exam = Exam.of(study.metadata or scan.metadata).corrected(
        DECY=isotope is not None,
        ATTN=has_map,
        SCAT=has_map,
        RAN=randoms,
        DCAL=bool(scan.calibration and isotope and has_map),
    )
    exam = replace(exam, frames=(TimeFrame(float(scan.blocks[0, 0]), scan.duration),))
    if isotope is None:
        return exam | {"DecayCorrection": "NONE"}
    return replace(exam, half_life=isotope.half_life) | {
        "DecayCorrection": "START",
        "RadionuclidePositronFraction": f"{isotope.positron_fraction:.8g}",
        "RadionuclideCode": "\\".join(isotope_code(isotope) if isotope.name in NAMES else ()),
    }


def _isotope(keys: ListModeKeys, stated: Isotope | None) -> Isotope | None:
    known = find_isotope(keys.isotope) if keys.isotope else stated
    numbers = keys.model_dump(include={"half_life", "positron_fraction"}, exclude_none=True)
    if known is None and len(numbers) == 1:
        raise InputError(
            f"{keys.events} names no known isotope. Give 'isotope', or both 'half_life' and "
            "'positron_fraction'."
        )
    return replace(known or Isotope("unnamed", 0, 0), **numbers) if numbers else known


def _in_local_time(exam: Exam, zone: str | None, seconds: float) -> Exam:
    """Without a zone, take this computer's, or the nearest in which the exam is on one day.

    Viewers that compute SUV from the times of day fail across midnight.
    """
    if zone and (named := time_zone(zone)):
        return exam.in_zone(named)
    local = exam.in_zone(None)
    own, since = offset_zone(local.get(ZONE)), min(exam.injection or 0, 0)
    if own is None or seconds - since >= DAY:
        return local
    for hours in sorted(range(-12, 13), key=abs):
        offset = own.utcoffset(None) + timedelta(hours=hours)
        if abs(offset) <= timedelta(hours=12) or not hours:
            tried = exam.in_zone(timezone(offset))
            if len({tried.counted_from(at).get("SeriesDate") for at in (since, seconds)}) == 1:
                return tried
    return local


def _signal(keys: ListModeKeys, folder: Path) -> Literal["data", "none", "recorded"] | Path:
    match keys.gating.signal:
        case "data" | "none" | "recorded" as word:
            return word
        case name:
            with about("'signal' must be data, recorded, none or a CSV file"):
                return require(locate(name, folder))


def _placed(scan: ListModeScan, keys: ListModeKeys, images: _Images) -> ListModeScan:
    """Turn and shift the scanner as the images and keys say, and note its place for `images`."""
    of_images, position = images.stated("PatientPosition"), scan.patient_position
    if position is None and of_images in POSITIONS:
        position = of_images
        scan = replace(scan, scanner=scan.scanner.moved(axes_matrix(POSITIONS[of_images])))
    elif of_images not in (None, "", position) and not keys.patient_position:
        raise InputError(
            f"The patient's position is {position} in the events but {of_images} in the images. "
            "State the right one as 'patient_position'."
        )
    elif position is None and images.files and not keys.gantry_axes:
        warnings.warn(
            f"No file says how the patient lay, so {next(iter(images.paths.values()))} is placed "
            "as for head first and supine. Set 'patient_position' to correct or confirm that.",
            stacklevel=2,
        )
    frames = {scan.metadata.get("FrameOfReferenceUID"), images.stated("FrameOfReferenceUID")}
    if len(frames - {None}) > 1 and keys.scanner_centre is None:
        warnings.warn(
            "The events and the images have different frames of reference, so their coordinates "
            f"may not agree. {_PLACE_THE_SCANNER}.",
            stacklevel=2,
        )
    exam = _in_local_time(
        Exam.of(scan.metadata), keys.time_zone or images.stated(ZONE), scan.blocks[-1, 1]
    )
    for file in reversed(images.files.values()):  # The mu-map has the last word.
        exam = joined(exam, file, keys.insist)
    images.metadata = exam | {"PatientPosition": position or "HFS"}
    _note_origin(scan.scanner, images)
    if (centre := keys.scanner_centre) is not None:
        with about("scanner_centre"):
            if isinstance(centre, list) and len(centre) != 3:
                raise InputError("give three numbers [z, y, x], or an image with a header.")
            place = centre_of(images.read(centre).image.grid) if isinstance(centre, str) else centre
        shift = np.column_stack([np.eye(3), place - scan.scanner.centre])
        scan = replace(scan, scanner=scan.scanner.moved(shift))
        if not (isinstance(centre, str) and is_interfile(images.paths[centre])):
            _note_origin(scan.scanner, images)
    return replace(scan, patient_position=position)


def _note_origin(scanner: CrystalScanner, images: _Images) -> None:
    """Interfile images count from the middle of the first ring."""
    sign = PATIENT_SIGNS[scanner_frame(images.metadata)[0]][0]
    origin = scanner.centre - np.array([sign * np.ptp(scanner.positions[:, 0]) / 2, 0, 0])
    images.metadata |= {"ScannerOrigin": " ".join(map(str, origin.round(3) + 0.0))}


def _grid(keys: ListModeKeys, scanner: CrystalScanner, images: _Images) -> Grid:
    like, shape, spacing = keys.image.like, keys.image.shape, keys.image.spacing
    if like and spacing:
        raise InputError(f"{like} has its own voxel size. Remove 'spacing' or 'like'.")
    if like:
        grid = images.read(like).image.grid
        halves = np.array([np.abs(grid.direction) @ grid.extent, np.ptp(scanner.positions, 0)]) / 2
        reach = halves.sum(0) if "coverage" in keys.insist else halves.max(0)
        if (np.abs(centre_of(grid) - scanner.centre) > reach).any():
            raise InputError(
                f"Half or more of {like} lies outside the scanner. {_PLACE_THE_SCANNER}; check "
                "'gantry_axes'; or add 'insist: [coverage]'."
            )
    else:
        sizes = spacing * 3 if spacing and len(spacing) == 1 else spacing
        grid = EventGeometry(scanner).default_grid(shape, sizes)
    check_shape(grid.shape, "the grid", MAX_GRID_VOXELS)
    return grid


def _mu_map(
    name: str, keys: ListModeKeys, scanner: CrystalScanner, grid: Grid, images: _Images
) -> Image:
    path, file = images.paths[name], images.read(name, grid)
    if file.image.is_series:
        raise InputError(f"The mu-map {path} holds {len(file.image.values)} frames. Give one.")
    values = to_mu_map(file, path, keys)
    # A map beside the axis, as of an arm or an animal, is judged by its length alone.
    own, rings = turned(file.image, keys.mu_map_axes).grid, EventGeometry(scanner).default_grid()
    aside = (centre_of(own) - scanner.centre) * (0, 1, 1)
    covered = planes_covered(own, replace(rings, origin=tuple(rings.origin + aside)))
    if np.linalg.norm(aside) > scanner.radius or max(covered, planes_covered(own, grid)) < 0.25:
        raise InputError(
            f"The mu-map {path} overlaps too little of the scanner. It is centred on "
            f"{spelt(centre_of(own))} and the scanner on {spelt(scanner.centre)} (z, y, x in LPS "
            f"mm). {_PLACE_THE_SCANNER}."
        )
    return Image(values, own)
