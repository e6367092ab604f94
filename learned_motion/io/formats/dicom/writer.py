"""Writing an image as a DICOM series."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pydicom import Dataset
from pydicom.uid import generate_uid
from pydicom.valuerep import format_number_as_ds

from learned_motion.core.atomic import atomic_file
from learned_motion.core.errors import InputError, warn
from learned_motion.core.exam import NO_DATE, PATIENT_KEYWORDS, ZONE, Exam
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.io.formats.dicom.attributes import carry, carry_if_known, decimals
from learned_motion.io.formats.dicom.modalities import add_storage_class
from learned_motion.io.orientation import as_volume
from learned_motion.io.paths import PathLike

_LARGEST_PIXEL = 32767
_MOST_SLICES = 65535


def save_dicom(
    image: Image,
    folder: PathLike,
    metadata: Mapping[str, str] | None = None,
    description: str = "learned-motion",
) -> None:
    """Write one file for each slice, as a new series.

    `metadata` gives the patient, study and frame of reference to join, and the modality and
    units; by default PET, in proportion to counts per second.
    """
    folder, image, exam = Path(folder), as_volume(image), Exam.of(metadata)
    if any(folder.glob("*.dcm")):
        raise InputError(f"{folder} already holds DICOM files. Choose another folder.")
    grid, modality = image.grid, exam.get("Modality", "PT")
    frames = image.values.detach().cpu().float().reshape(-1, *grid.shape).numpy()
    if len(frames) * grid.shape[0] > _MOST_SLICES or np.isinf(frames).any():
        raise InputError(f"A DICOM series holds up to {_MOST_SLICES} slices of finite values.")
    if np.isnan(frames).any():
        nothing = -1000 if modality == "CT" else 0
        warn(f"DICOM has no NaN, so missing voxels are {nothing} there.")
        frames = np.nan_to_num(frames, nan=nothing)
    # PET scales each slice by itself, and the others all alike.
    slope, stored = (None, "<i2") if modality == "PT" else _common_slope(frames)
    headers = _headers(exam | {"Modality": modality}, len(frames))
    common = _series(grid, len(frames), headers[0], description)

    direction = np.array(grid.direction)[::-1]
    normal = np.cross(direction[:, 2], direction[:, 1])
    planes = np.arange(grid.shape[0])
    corners = grid.origin[::-1] + np.outer(planes * grid.spacing[0], direction[:, 0])
    order = np.argsort(corners @ normal)  # PET counts its slices along their normal.
    for index, volume in enumerate(frames):
        dataset = Dataset()
        dataset.update(common)
        add_storage_class(dataset, headers[index], index, len(frames))
        for number, plane in enumerate(order, index * len(order) + 1):
            dataset.SOPInstanceUID, dataset.InstanceNumber = generate_uid(prefix=None), number
            if modality == "PT":
                dataset.ImageIndex, dataset.NumberOfSlices = number, len(order)
            dataset.ImagePositionPatient = decimals(corners[plane])
            dataset.SliceLocation = decimals([corners[plane] @ normal])
            _add_pixels(dataset, volume[plane], slope or _own_slope(volume[plane]), stored)
            with atomic_file(folder / f"{number:05d}.dcm") as temporary:
                dataset.save_as(temporary, enforce_file_format=True)


def _series(grid: Grid, frames: int, metadata: Mapping[str, str], description: str) -> Dataset:
    dataset = Dataset()
    dataset.SpecificCharacterSet = "ISO_IR 192"
    carry(dataset, metadata, dict.fromkeys((*PATIENT_KEYWORDS, "PositionReferenceIndicator")))
    uids = {key: generate_uid(prefix=None) for key in ("StudyInstanceUID", "FrameOfReferenceUID")}
    carry(dataset, metadata, {**uids, "Modality": "OT"})
    known = ("SeriesDate", "SeriesTime", ZONE, "PatientWeight", "PatientSize")
    carry_if_known(dataset, metadata, known)
    direction = np.array(grid.direction)[::-1]
    dataset.Manufacturer, dataset.Laterality = None, None
    dataset.SeriesInstanceUID = generate_uid(prefix=None)
    dataset.SeriesNumber = 9001 if frames == 1 else 9002
    dataset.SeriesDescription = description[:64]
    dataset.DerivationDescription = "Made by research software. Not for diagnosis."
    dataset.ImageOrientationPatient = decimals([*direction[:, 2], *direction[:, 1]])
    dataset.PixelSpacing = decimals(grid.spacing[1:])
    dataset.SliceThickness = decimals(grid.spacing[:1])
    return dataset


def _headers(exam: Exam, count: int) -> list[dict[str, str]]:
    """Return what each frame says of itself."""
    starts = [frame.start for frame in exam.frames if frame.start is not None]
    if exam["Modality"] == "PT":
        in_turn = len(set(starts)) == count > 1 and starts == sorted(starts)
        if in_turn and "GATED" not in exam.get("SeriesType", ""):
            exam |= {"SeriesType": "DYNAMIC"}
        return [dict(exam.of_frame(index, count)) for index in range(count)]
    # Times that contradict the phases would reorder the series when it is read.
    wrong = () if starts == sorted(starts) else ("AcquisitionDate", "AcquisitionTime")
    headers = [exam.of_frame(index, count).items() for index in range(count)]
    return [{k: v for k, v in it if v != NO_DATE and k not in wrong} for it in headers]


def _common_slope(values: NDArray[np.float32]) -> tuple[str, str]:
    """Return a slope that keeps whole numbers exact, and the type to store them in."""
    largest, whole = float(np.abs(values).max()), np.abs(values - np.rint(values)).max() < 1e-3
    if largest == 0 or (whole and 1 <= largest <= _LARGEST_PIXEL):
        return "1", "<i2"
    if whole and values.min() >= 0 and 1 <= largest <= 2 * _LARGEST_PIXEL + 1:
        return "1", "<u2"
    return format_number_as_ds(2.0 ** math.ceil(math.log2(largest / (_LARGEST_PIXEL - 1)))), "<i2"


def _own_slope(values: NDArray[np.float32]) -> str:
    slope = f"{float(np.abs(values).max()) / _LARGEST_PIXEL:.8e}"
    if float(slope).is_integer():
        # ITK would then read the whole series as integers, if this slice came first.
        return f"{float(slope) * (1 + 1e-7) + 1e-6:.8e}"
    return slope


def _add_pixels(dataset: Dataset, values: NDArray[np.float32], slope: str, stored: str) -> None:
    # MR's storage class has no slope, though scanners add one and readers apply it.
    if dataset.Modality != "MR" or slope != "1":
        dataset.RescaleSlope, dataset.RescaleIntercept = slope, 0
    if dataset.Modality == "MR" and slope != "1":
        dataset.RescaleType = "US"
    pixels = np.rint(values.astype(float) / float(slope)).astype(stored)
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
