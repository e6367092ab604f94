"""STIR's Interfile images: a `.hv` header and its data.

Their coordinates are the scanner's. To place one in the patient takes the patient's position
and the scanner's origin, which come from the header or else from the study's `metadata`.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from learned_motion.acquisitions.cylindrical.geometry import PATIENT_SIGNS, PatientPosition
from learned_motion.core.errors import warn
from learned_motion.core.exam import Exam, TimeFrame, are_timed, positive
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.io.formats.image_file import ImageFile
from learned_motion.io.formats.interfile.header import ORIGIN_KEY, Header
from learned_motion.io.formats.interfile.layout import is_list_mode
from learned_motion.io.formats.interfile.writing import Lines, position_lines, write_pair
from learned_motion.io.limits import check_shape
from learned_motion.io.orientation import along_axes, as_volume, grid_along_axes, spelt
from learned_motion.io.paths import PathLike, about, reading
from learned_motion.io.text import parse_number

IMAGE_SUFFIXES = (".hv", ".ahv", ".h33")
# The limits in STIR's ray tracing, and in the symmetries that its projectors share.
_MOST_SHIFT_MM, _MOST_SHIFT_IN_PLANES = 0.05, 1e-3

Metadata = Mapping[str, str] | None


def frame_metadata(position: PatientPosition, origin: tuple[float, ...]) -> dict[str, str]:
    """Return the entries of a study's metadata that tie the scanner to the patient."""
    return {"PatientPosition": position, "ScannerOrigin": " ".join(map(str, origin))}


def scanner_frame(metadata: Metadata) -> tuple[PatientPosition, tuple[float, ...]]:
    """Return the patient's position and the scanner's origin: head first, supine and 0 if unset."""
    position = (metadata or {}).get("PatientPosition", "")
    origin = tuple(map(float, (metadata or {}).get("ScannerOrigin", "0 0 0").split()))
    return next((known for known in PATIENT_SIGNS if known == position), "HFS"), origin


def load_interfile_image(path: Path, metadata: Metadata = None) -> ImageFile:
    """Read an image, or a series if the header has several time frames."""
    header = Header(path)
    grid = read_grid(header, metadata)
    frames = header.frames() * header.count("number of image data types", 1)
    check_shape((frames, *grid.shape), path)
    data_file = header.checked_data_file(frames, grid.shape)
    values = np.empty((frames, *grid.shape), np.float32)
    for frame, offset in enumerate(header.offsets(frames, grid.shape)):
        scales = header.scales(frame + 1)
        if len(scales) not in (1, grid.shape[0]):
            raise header.error("'image scaling factor' must be one number, or one for each plane.")
        with reading(data_file, "raw voxels"), np.errstate(all="ignore"):
            stored = np.fromfile(data_file, header.dtype(), grid.size, offset=offset)
            header.refuse_zero_scale(not any(scales) and bool(stored.any()))
            values[frame] = stored.reshape(grid.shape) * np.array(scales)[:, None, None]
    exam = Exam(frames=_time_frames(header)) | {"PatientPosition": header.patient_position() or ""}
    image = Image(torch.from_numpy(values).squeeze(0), grid)
    return ImageFile(image, "Interfile", (path, data_file), exam)


def _time_frames(header: Header) -> tuple[TimeFrame, ...]:
    """Return the time frames. One that has a duration but no start follows the one before."""
    frames, end = [], 0.0
    for number in range(1, header.frames() + 1):
        start, duration = (
            parse_number(
                header.text(f"image {key} (sec)[{number}]") or header.text(f"image {key} (sec)")
            )
            for key in ("relative start time", "duration")
        )
        if not duration or not positive(duration):
            return (TimeFrame(),)
        start = end if start is None else start
        frames.append(TimeFrame(start, duration))
        end = start + duration
    return tuple(frames)


def read_grid(header: Header, metadata: Metadata = None) -> Grid:
    labels = [header.word(f"matrix axis label[{axis}]") for axis in (1, 2, 3)]
    if is_list_mode(header) or "coordinate" in labels[0] or labels[0] == "bin":
        raise header.error("this is a sinogram or list-mode file, where an image is needed.")
    if any(label not in ("", axis) for label, axis in zip(labels, "xyz", strict=True)):
        raise header.error("'matrix axis label' [1] to [3] must be x, y and z.")
    if not header.text("matrix size[3]") and header.text("total number of images"):
        raise header.error("this is an Interfile 3.3 header. Name STIR's own .hv file instead.")
    shape = np.array([header.count(f"matrix size[{axis}]") for axis in (3, 2, 1)])
    check_shape(shape.tolist(), header.path)
    spacing = np.array([header.number(f"scaling factor (mm/pixel)[{axis}]") for axis in (3, 2, 1)])
    centred = -(shape // 2) * spacing * (0, 1, 1)
    first = [header.number(f"first pixel offset (mm)[{3 - at}]", centred[at]) for at in range(3)]
    # STIR rounds offsets to six digits, which would leave a centred image slightly off the axis.
    first = np.where(np.abs(first - centred) < 1e-5 * np.abs(centred), centred, first).tolist()
    position, origin = scanner_frame(metadata)
    signs = np.array(PATIENT_SIGNS[header.patient_position() or position], float)
    start = (header.scanner_origin() or origin) + signs * first
    with about(header.path):
        return Grid(tuple(shape), tuple(spacing), tuple(start), tuple(map(tuple, np.diag(signs))))


def save_interfile_image(image: Image, path: PathLike, metadata: Metadata = None) -> None:
    """Write `path` and its `.v` file of floats, along the scanner's axes as STIR expects.

    Pass the study's `metadata`, so that the image lies in the frame of its sinograms. A series
    is written as time frames, and a 2D image as one plane.
    """
    position, origin = scanner_frame(metadata)
    signs = PATIENT_SIGNS[position]
    with about(f"Cannot write {path} as Interfile"):
        image = along_axes(as_volume(image), signs)
    grid = image.grid
    first = signs * (np.array(grid.origin) - origin)
    frames = image.values.detach().cpu().reshape(-1, *grid.shape).numpy()
    lines: Lines = [
        *position_lines(position),
        ("process status", "Reconstructed"),
        ("number of dimensions", 3),
    ]
    for axis, label in enumerate("xyz", 1):
        lines += [
            (f"matrix axis label [{axis}]", label),
            (f"!matrix size [{axis}]", grid.shape[-axis]),
            (f"scaling factor (mm/pixel) [{axis}]", grid.spacing[-axis]),
            (f"first pixel offset (mm) [{axis}]", round(float(first[-axis]), 7)),
        ]
    lines.append(("number of time frames", len(frames)))
    times = Exam.of(metadata).frames
    if not are_timed(times, len(frames)):
        # STIR drops frames that have no duration, so each is given one second.
        times = tuple(TimeFrame(index, 1) for index in range(len(frames)) if len(frames) > 1)
    for index, frame in enumerate(times):
        lines += [
            (f"image duration (sec)[{index + 1}]", frame.duration),
            (f"image relative start time (sec)[{index + 1}]", frame.start or 0),
            (f"data offset in bytes[{index + 1}]", 4 * grid.size * index),
        ]
    if any(origin):
        lines.append((ORIGIN_KEY, origin))
    write_pair(Path(path), ".v", "Image", lines, frames)


def question_centring(grid: Grid, metadata: Mapping[str, str]) -> None:
    """Warn unless voxel `n // 2` is on the axis, and the planes whole steps from ring 0."""
    if grid.ndim < 3:
        return
    position, origin = scanner_frame(metadata)
    signs = PATIENT_SIGNS[position]
    grid = grid_along_axes(grid, signs)
    middle = np.array(grid.shape) // 2 * grid.spacing * (0, 1, 1)
    z, y, x = signs * (np.array(grid.origin) - origin) + middle
    planes = z / grid.spacing[0]
    faults = []
    if max(abs(x), abs(y)) > _MOST_SHIFT_MM:
        faults.append(f"an origin of x = {x:.3g} and y = {y:.3g} mm, where it needs 0")
    if abs(planes - round(planes)) > _MOST_SHIFT_IN_PLANES:
        faults.append(f"a z origin of {planes:.4g} planes, where it needs a whole number")
    if not faults:
        return
    mend = "Move them onto its grid with STIR's zoom_image."
    if "ScannerOrigin" in metadata:
        mend = (
            "For STIR's own centring, with voxel n // 2 on the axis, put 'image: {shape: "
            f"{list(grid.shape)}, spacing: {spelt(grid.spacing, 6)}}}' in the study, with "
            "an odd number of planes half a ring apart."
        )
    warn(
        f"STIR can read the Interfile images, but its ray tracing will refuse them: they have "
        f"{', and '.join(faults)}. {mend}"
    )
