"""Finding the slices of one DICOM series among the files of a folder."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import pydicom
from pydicom import Dataset
from pydicom.multival import MultiValue
from pydicom.uid import CTImageStorage, PositronEmissionTomographyImageStorage

from learned_motion.core.errors import InputError, warn
from learned_motion.core.progress import track
from learned_motion.io.formats.dicom import is_dicom
from learned_motion.io.limits import MAX_FOLDER_FILES
from learned_motion.io.paths import natural_order, reading

_SLICE_CLASSES = (CTImageStorage, PositronEmissionTomographyImageStorage)
# Copies of a file agree in all these. An anonymiser may give different slices the same UID.
_SAME_IN_COPIES = ("ImagePositionPatient", "InstanceNumber", "AcquisitionTime", "TriggerTime")


@dataclass(frozen=True, eq=False)
class Slice:
    """One file, or one `frame` of an enhanced file, without its pixels."""

    path: Path
    header: Dataset
    frame: int | None = None

    def get(self, keyword: str, default: Any = None) -> Any:
        """Return an attribute, looking in a frame's own and shared groups first."""
        values = (group.get(keyword) for group in self._groups)
        return next((value for value in values if value not in (None, "")), default)

    def text(self, keyword: str) -> str:
        """Return an attribute as a file spells it, or "" if there is none."""
        value = self.get(keyword, "")
        return "\\".join(map(str, value)) if isinstance(value, MultiValue) else str(value)

    def acquisition_stamp(self) -> str:
        """Return the DateTime that stands in place of an AcquisitionTime, if there is one."""
        stamps = [self.text(f"Frame{key}DateTime") for key in ("Acquisition", "Reference")]
        stamps += [] if self.get("AcquisitionTime") else [self.text("AcquisitionDateTime")]
        return next(filter(None, stamps), "")

    @cached_property
    def _groups(self) -> list[Dataset]:
        groups = []
        if self.frame is not None:
            own = self.header.PerFrameFunctionalGroupsSequence[self.frame]
            for group in (own, *self.header.get("SharedFunctionalGroupsSequence", ())):
                groups += [item for macro in group if macro.VR == "SQ" for item in macro.value]
        return [*groups, self.header]


@contextmanager
def reading_dicom(path: Path) -> Iterator[None]:
    """Name the file in errors, and keep quiet about values that only bend the standard."""
    with reading(path, "DICOM"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")
        yield


def find_series(folder: Path, recursive: bool = True) -> list[list[Slice]]:
    """Return each series of placed slices. Copies, localizers and other files are passed over."""
    found = islice(folder.rglob("*") if recursive else folder.iterdir(), MAX_FOLDER_FILES + 1)
    paths = sorted(found, key=natural_order)
    if len(paths) > MAX_FOLDER_FILES:
        raise InputError(f"{folder} holds over {MAX_FOLDER_FILES:,} files. Name the series' own.")
    series: dict[str, dict[object, Slice]] = defaultdict(dict)
    for path in track(paths, "Finding DICOM slices"):
        if is_dicom(path):
            with reading_dicom(path):
                for one in _slices_in(path):
                    uid = one.get("SOPInstanceUID", path)
                    identity = (uid, one.frame, *map(one.text, _SAME_IN_COPIES))
                    series[one.get("SeriesInstanceUID", "")].setdefault(identity, one)
    return [list(slices.values()) for slices in series.values()]


def choose_series(path: Path, found: list[list[Slice]] | None = None) -> list[Slice]:
    """Return the only series in a folder, which may be `found` already, or a file's series."""
    if path.is_file():
        with reading_dicom(path):
            wanted = [one.get("SeriesInstanceUID") for one in _slices_in(path)][:1]
        beside = find_series(path.parent, recursive=False) if wanted else []
        found = [series for series in beside if [series[0].get("SeriesInstanceUID")] == wanted]
    elif found is None:
        found = find_series(path)
    if not found:
        raise InputError(
            f"{path} holds no DICOM slices with a position. Name an image file, or the folder "
            "of a PET, CT or MR series."
        )
    if len(found) > 1:
        listed = "; ".join(f"{series[0].path} ({label(series)})" for series in found[:8])
        raise InputError(
            f"{path} holds {len(found)} DICOM series. Name one file of the one you want: {listed}."
        )
    return found[0]


def label(series: list[Slice]) -> str:
    with reading_dicom(series[0].path):
        words = [series[0].get(keyword) for keyword in ("Modality", "SeriesDescription")]
    return ", ".join([*map(str, filter(None, words)), f"{len(series)} slices"])


def _slices_in(path: Path) -> list[Slice]:
    header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    if "LOCALIZER" in (header.get("ImageType") or ()) or header.get("SamplesPerPixel", 1) != 1:
        return []
    frames = len(header.get("PerFrameFunctionalGroupsSequence", ()))
    slices = [Slice(path, header, frame) for frame in range(frames)] or [Slice(path, header)]
    placed = [one for one in slices if one.get("ImagePositionPatient") and one.get("Rows")]
    if not placed and header.file_meta.get("MediaStorageSOPClassUID") in _SLICE_CLASSES:
        # Passing over it could shorten the series without leaving a gap.
        warn(f"{path} is left out: it is cut short or has no position.")
    return placed if frames or int(header.get("NumberOfFrames") or 1) == 1 else []
