"""A series that is stored as one file, or one DICOM series, for each frame."""

import os
import re
from collections.abc import Sequence
from itertools import islice, pairwise
from pathlib import Path

import torch

from learned_motion.core.errors import InputError, warn
from learned_motion.core.exam import PATIENT_KEYWORDS
from learned_motion.core.image import Image
from learned_motion.core.progress import track
from learned_motion.io.formats import analyze
from learned_motion.io.formats.arrays import ARRAY_SUFFIXES
from learned_motion.io.formats.dicom import is_dicom
from learned_motion.io.formats.exams import stacked
from learned_motion.io.formats.image_file import ImageFile
from learned_motion.io.formats.images import read_image_file
from learned_motion.io.formats.metaimage import METAIMAGE_SUFFIXES
from learned_motion.io.formats.nifti import NIFTI_SUFFIXES
from learned_motion.io.limits import MAX_FOLDER_FILES, MAX_GATES, check_shape
from learned_motion.io.orientation import reordered_like, spelt
from learned_motion.io.paths import PathLike, natural_order, suffix_of
from learned_motion.io.patterns import expand, families
from learned_motion.io.words import voxels_of

Sources = PathLike | Sequence[PathLike]

_FRAME_SUFFIXES = (*NIFTI_SUFFIXES, *METAIMAGE_SUFFIXES, *ARRAY_SUFFIXES, ".hv", ".h33")


def read_series(source: Sources, missing: bool = False) -> ImageFile:
    """Read a file or folder, a pattern, or a list of those, as one series.

    A list keeps its order; the files of a folder or pattern go by the numbers in their names.
    With `missing`, NaN is let through.
    """
    paths = _named(source)
    if len(paths) == 1 and paths[0].is_dir():
        paths = frames_in(paths[0]) or paths
    if len(paths) == 1:
        return read_image_file(paths[0], missing=missing, join=True)
    if len(paths) > MAX_GATES:
        raise InputError(f"{len(paths):,} files are more than the limit of {MAX_GATES:,} frames.")
    files: list[ImageFile] = []
    read: set[Path] = set()
    for path in track(paths, "Reading the frames"):
        # A pattern over DICOM slices names each series many times.
        if path not in read or files[-1].format != "DICOM":
            files.append(read_image_file(path, missing=missing))
            read.update(files[-1].sources)
    return files[0] if len(files) == 1 else _stacked(files)


def series_name(source: Sources) -> str:
    """Return a text that names the same files from any folder."""
    return ",".join(str(path.absolute()) for path in _named(source))


def frames_in(folder: Path) -> list[Path]:
    """Return a folder's numbered images in order, or none if it is to be read as DICOM."""
    entries = [path for path in folder.iterdir() if path.name[0] != "." and path.is_file()]
    files = [
        path
        for path in entries
        if suffix_of(path) in _FRAME_SUFFIXES or analyze.header_of(path) == path
    ]
    groups = families(sorted(files, key=natural_order))
    series = [group for group in groups if len(group) > 1]
    if not files or any(map(is_dicom, islice(folder.rglob("*"), MAX_FOLDER_FILES))):
        return []
    if len(files) > 1 and len(series) != 1:
        names = ", ".join(group[0].name for group in (series or groups)[:8])
        raise InputError(
            f"{folder} holds {'several series' if series else 'images'} ({names}) whose names "
            "give no single order. Name the frames with a pattern such as "
            f"'{folder / 'frame_*.nii.gz'}', or in order with commas between them."
        )
    frames = _by_numbers(series[0] if series else files)
    if left := [path.name for path in files if path not in frames]:
        warn(
            f"These images in {folder} are not numbered like the frames, and are left out: "
            f"{', '.join(left)}."
        )
    return frames


def _named(source: Sources) -> list[Path]:
    if not isinstance(source, str | os.PathLike):
        if not source:
            raise InputError("The list of frames is empty. Name their files.")
        return [path for one in source for path in _named(one)]
    paths = expand(os.fspath(source))
    return paths if "," in os.fspath(source) else _by_numbers(paths)


def _by_numbers(paths: list[Path]) -> list[Path]:
    """Return files that are in natural order, unless their numbers may as well be decimals."""

    def as_decimals(path: Path) -> list[float]:
        return [float(word) for word in re.findall(r"[0-9]+(?:\.[0-9]+)?", path.name)]

    if len({path.parent for path in paths}) > 1 or len(families(paths)) > 1:
        return paths
    ordered = sorted(paths, key=as_decimals)
    for first, second in pairwise(ordered):
        if as_decimals(first) == as_decimals(second):
            raise InputError(
                f"{first} and {second.name} have the same number. Name the frames in order, with "
                "commas between them."
            )
    if ordered != paths:
        warn(
            f"The numbers in names such as {ordered[0].name} are read as decimals. For another "
            "order, name the frames with commas between them."
        )
    return ordered


def _stacked(files: list[ImageFile]) -> ImageFile:
    first, grid = files[0], files[0].image.grid
    parts, exams = [], []
    for file in files:
        image = reordered_like(file.image, grid)
        if not image.grid.matches(grid):
            raise InputError(
                f"The frames lie on different grids: {file.sources[0]} has "
                f"{voxels_of(image.grid)} from {spelt(image.grid.origin)}, but "
                f"{first.sources[0].name} has {voxels_of(grid)} from {spelt(grid.origin)}. "
                "Resample them onto one, or register them in pairs with moving= and fixed=."
            )
        for key in ("Modality", "Units"):
            if len({one.metadata.get(key) for one in (first, file)} - {None}) > 1:
                raise InputError(
                    f"{file.sources[0]} and {first.sources[0]} differ in {key}, so they are not "
                    "frames of one series. Register them with moving= and fixed=."
                )
        parts.append(image.values.reshape(-1, *grid.shape))
        exams += [file.metadata.of_frame(at, len(parts[-1])) for at in range(len(parts[-1]))]
    check_shape((sum(map(len, parts)), *grid.shape), first.sources[0].parent)
    exam, factors = stacked(exams)
    if any(exam.differs_from(file.metadata) for file in files):  # As for an atlas.
        exam |= dict.fromkeys(PATIENT_KEYWORDS, "")
    values = torch.cat(parts).mul_(torch.tensor(factors).view(-1, *[1] * grid.ndim))
    sources = tuple(dict.fromkeys(source for file in files for source in file.sources))
    return ImageFile(Image(values, grid), first.format, sources, exam)
