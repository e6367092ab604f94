"""Images in a binary `.hdr` and an `.img`: Analyze 7.5, and NIfTI's pairs."""

import os
import re
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from numpy.typing import NDArray

from learned_motion.core.errors import InputError, warn
from learned_motion.io.paths import PathLike, first_bytes, locate, reading

_PAIR = re.compile(r"(.*)\.(hdr|img)(\.gz)?", re.IGNORECASE)
_HEADER_BYTES, _NIFTI2_BYTES = 348, 540
_MM_PER_UNIT = {b"m": 1000.0, b"cm": 10.0, b"um": 0.001}


def header_of(path: PathLike) -> Path | None:
    """Return the binary header of a pair, given either file; None for anything else.

    Interfile has text in a `.hdr`, and DICOM files may end in `.img`.
    """
    path = Path(path)
    name = _PAIR.fullmatch(path.name)
    if name is None:
        return None
    header = path if name[2].lower() == "hdr" else _beside(path, "hdr")
    return header if header and _header_size(_start(header)) else None


def open_pair(header: Path) -> tuple[Any, tuple[Path, ...]]:
    """Return nibabel's image, without its values, and its files with the data last."""
    data, matrix, start = _beside(header, "img"), _beside(header, "mat"), _start(header)
    if data is None:
        raise InputError(f"{header} is an Analyze or NIfTI header, but its .img file is missing.")
    with reading(header, "Analyze or NIfTI"):
        kind: Any
        if _header_size(start) == _NIFTI2_BYTES:
            kind, matrix = nibabel.Nifti2Pair, None
        elif start[344:347] in (b"ni1", b"n+1"):
            kind, matrix = nibabel.Nifti1Pair, None
        else:
            # Without a scale, SPM2's class would stretch the values to the display range.
            scale = nibabel.Spm2AnalyzeHeader(start, check=False)["scl_slope"]
            is_scaled = np.isfinite(scale) and scale != 0
            kind = nibabel.Spm2AnalyzeImage if is_scaled else nibabel.Spm99AnalyzeImage
        names = {"header": header, "image": data, "mat": matrix or header.with_suffix(".mat")}
        files = kind.make_file_map({key: os.fspath(name) for key, name in names.items()})
        image = kind.from_file_map(files, mmap=False)
    return image, (header, *([matrix] if matrix else []), data)


def analyze_affine(image: Any, files: tuple[Path, ...]) -> NDArray[np.float64]:
    """Return the matrix from voxels to RAS mm, as SPM takes it."""
    if len(files) < 3:
        warn(
            f"{files[0]} is Analyze 7.5, which does not say which way its axes run. They are "
            "taken to run left, anterior and superior, as in SPM. Check left against right, or "
            "use NIfTI."
        )
    unit = bytes(image.header["vox_units"]).strip(b"\0 .").lower()
    scale = _MM_PER_UNIT.get(unit, 1.0) if len(files) < 3 else 1.0
    return np.diag([scale, scale, scale, 1]) @ image.affine


def _beside(path: Path, suffix: str) -> Path | None:
    stem = _PAIR.sub(r"\1", path.name)
    found = (locate(f"{stem}.{suffix}{packed}", path.parent) for packed in ("", ".gz"))
    return next((file for file in found if os.path.isfile(file)), None)  # noqa: PTH113


def _start(path: Path) -> bytes:
    return first_bytes(path, _HEADER_BYTES, unpack=path.suffix.lower() == ".gz")


def _header_size(start: bytes) -> int | None:
    sizes = {int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big")}
    return next(iter(sizes & {_HEADER_BYTES, _NIFTI2_BYTES}), None)
