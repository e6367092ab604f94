"""Images, fields, arrays and lists in words."""

from pathlib import Path

import numpy as np

from learned_motion.core.motion import voxel_sizes
from learned_motion.core.sinogram import Sinogram
from learned_motion.deform.fields import jacobian_determinant
from learned_motion.io.formats.angles import read_angles
from learned_motion.io.formats.arrays import load_array
from learned_motion.io.formats.fields import field_on_grid, read_field_file
from learned_motion.io.formats.image_file import ImageFile
from learned_motion.io.formats.interfile.gate_definitions import read_gate_definitions
from learned_motion.io.formats.lazy_sinograms import statistics
from learned_motion.io.formats.signal import has_signal_header, load_signal
from learned_motion.io.words import Rows, describe_grid, value_range

_LABELS = {
    "Modality": "Modality",
    "SeriesDescription": "Series",
    "PatientPosition": "Patient position",
    "FrameOfReferenceUID": "Frame of reference",
}


def describe_values(data: Sinogram) -> str:
    found = statistics(data)
    return f"{data.dtype.name}, {found.smallest:.6g} to {found.largest:.6g}, sum {found.total:.8g}"


def describe_image(file: ImageFile) -> Rows:
    image, known = file.image, ~file.image.values.isnan()
    frames = f"series of {len(image.values)} images" if image.is_series else "image"
    yield "Kind", f"{image.grid.ndim}D {frames} ({file.format})"
    yield from describe_grid(image.grid)
    units = "Hounsfield units" if file.is_ct else file.metadata.get("Units", "")
    values = image.values if known.all() else image.values[known]
    yield "Values", f"{value_range(values)} {units}".strip()
    if not known.all():
        yield "Missing", f"{int((~known).sum()):,} voxels are NaN"
    yield from ((it, file.metadata[key]) for key, it in _LABELS.items() if key in file.metadata)


def describe_field(path: Path) -> Rows:
    file = read_field_file(path)
    grid = file.image.grid
    field = field_on_grid(file, grid)
    lengths = field.norm(dim=0)
    jacobian = jacobian_determinant((field / voxel_sizes(grid, field))[None])
    yield "Kind", f"{grid.ndim}D displacement field ({file.format})"
    yield from describe_grid(grid)
    yield "Displacement", f"up to {lengths.max():.3g} mm, {lengths.mean():.3g} mm on average"
    yield "Jacobian", f"{value_range(jacobian)}, {int((jacobian <= 0).sum())} folded voxels"


def describe_array(path: Path) -> Rows:
    array = load_array(path)
    yield "Kind", "array, with no geometry of its own"
    yield "Shape", " x ".join(map(str, array.shape))
    yield "Values", describe_values(np.atleast_2d(array))


def describe_table(path: Path) -> Rows:
    if has_signal_header(path):
        times, values = load_signal(path)
        yield "Kind", "breathing signal"
        yield "Samples", f"{len(times):,}, from {times[0]:g} to {times[-1]:g} s"
        yield "Values", f"{values.min():.6g} to {values.max():.6g}"
        return
    angles = read_angles(path, views=0)
    yield "Kind", "list of angles; a study gives their unit"
    yield "Values", f"{len(angles)}, from {angles[0]:.6g} to {angles[-1]:.6g}"


def describe_gate_definitions(path: Path) -> Rows:
    durations = read_gate_definitions(path)
    yield "Kind", "STIR's gate definitions"
    yield from ((f"Gate {gate}", f"{duration:g} s") for gate, duration in durations.items())
