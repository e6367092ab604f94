"""DICOM series: slices ordered by position, frames by their phase or time."""

from pathlib import Path

import torch

from learned_motion.core.errors import warn
from learned_motion.core.image import Image
from learned_motion.io.formats.dicom.exam import read_exam
from learned_motion.io.formats.dicom.files import (
    Slice,
    choose_series,
    find_series,
    label,
    reading_dicom,
)
from learned_motion.io.formats.dicom.frames import has_phase, in_frame_order
from learned_motion.io.formats.dicom.positions import arrange
from learned_motion.io.formats.dicom.values import read_values
from learned_motion.io.formats.image_file import ImageFile
from learned_motion.io.limits import check_shape
from learned_motion.io.paths import about


def load_dicom(path: Path, join: bool = False) -> ImageFile:
    """Read the series in a folder, or the one that a file is part of.

    Several slices at each position make frames. With `join`, so do a folder's several series of
    one volume, in which 4D CT is usually stored.
    """
    found = find_series(path) if join and path.is_dir() else None
    slices = _joined(found, path) if found else []
    slices = slices or choose_series(path, found)
    with reading_dicom(path), about(path):
        stacks, grid = arrange(slices)
        stacks = in_frame_order(stacks, path)
        exam, factors = read_exam(stacks)
    check_shape((len(stacks[0]), *grid.shape), path)
    values = read_values(stacks, grid.shape[1:], path)
    values *= factors[..., None, None]
    image = Image(torch.from_numpy(values).squeeze(0), grid)
    return ImageFile(image, "DICOM", tuple(dict.fromkeys(one.path for one in slices)), exam)


def _joined(found: list[list[Slice]], folder: Path) -> list[Slice]:
    """Return the slices of all series that are frames of one volume, or none if they are not."""
    with reading_dicom(folder):
        phased = [series for series in found if has_phase(series[0])]
        frames = phased if len(phased) > 1 else found
        keywords = ("Modality", "Units", "PatientID", "Rows", "Columns")
        kinds = {(len(series), *map(series[0].text, keywords)) for series in frames}
        slices = [one for series in frames for one in series]
        if len(frames) < 2 or len(kinds) > 1:
            return []
        with about(folder):
            if len(arrange(slices)[0][0]) < len(frames):  # They lie one after another.
                return []
    if frames is found and len(phased) < len(found):
        warn(
            f"The {len(found)} DICOM series in {folder} name no phase, and are taken as frames in "
            "the order of their times or numbers. To choose, name them with commas between them."
        )
    if left := [label(series) for series in found if series not in frames]:
        warn(f"These series in {folder} name no phase, and are left out: {'; '.join(left)}.")
    return slices
