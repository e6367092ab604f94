"""What a file or folder holds, in words."""

from pathlib import Path

import numpy as np

from learned_motion.core.errors import InputError
from learned_motion.core.motion import voxel_sizes
from learned_motion.core.sinogram import Sinogram
from learned_motion.deform.fields import jacobian_determinant
from learned_motion.io.formats.angles import read_angles
from learned_motion.io.formats.arrays import ARRAY_SUFFIXES, load_array
from learned_motion.io.formats.fields import field_on_grid, holds_field, read_field_file
from learned_motion.io.formats.image_file import ImageFile
from learned_motion.io.formats.images import is_interfile, load_image, read_image_file
from learned_motion.io.formats.interfile.gate_definitions import read_gate_definitions
from learned_motion.io.formats.interfile.header import Header
from learned_motion.io.formats.interfile.layout import read_layout
from learned_motion.io.formats.interfile.sinograms import load_sinogram
from learned_motion.io.formats.lazy_sinograms import statistics
from learned_motion.io.formats.listmode.files import is_list_mode_file
from learned_motion.io.formats.series import frames_in, read_series
from learned_motion.io.formats.signal import has_signal_header, load_signal
from learned_motion.io.paths import reading, require, split_part, suffix_of
from learned_motion.io.results.record import read_record
from learned_motion.io.study.any_study import load_study
from learned_motion.io.study.describe import describe_events, describe_study
from learned_motion.io.study.kinds import describe_geometry
from learned_motion.io.words import Rows, describe_grid, value_range, voxels_of

_LABELS = {
    "Modality": "Modality",
    "SeriesDescription": "Series",
    "PatientPosition": "Patient position",
    "FrameOfReferenceUID": "Frame of reference",
}


def describe(path: Path) -> Rows:
    """Yield labelled facts about any file that this package reads or writes."""
    file, suffix = require(split_part(path)[0], folder_allowed=True), suffix_of(path)
    folder = file.parent if file.name in ("result.json", "config.yaml", "report.html") else file
    if (folder / "result.json").is_file():
        return _result(folder)
    if (file / "study.yaml").is_file() or suffix in (".yaml", ".yml"):
        return describe_study(load_study(file))
    if file.is_dir():
        return _folder(file)
    if is_list_mode_file(file) or suffix in (".l", ".bf"):
        return describe_events(file)
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix](path)
    if suffix in (".s", ".v") and file.with_suffix(f".h{suffix[1]}").is_file():
        return describe(file.with_suffix(f".h{suffix[1]}"))
    if is_interfile(file) and suffix != ".hv" and Header(file).word("matrix axis label[1]") != "x":
        return _sinogram(path)
    if holds_field(file):
        return _field(file)
    return _image(read_image_file(file, missing=True))


def _sinogram(path: Path) -> Rows:
    file, part = split_part(path)
    header = Header(file)
    geometry = read_layout(header).geometry
    yield "Kind", "sinogram (Interfile)"
    yield from describe_geometry(geometry)
    yield "Default voxels", voxels_of(geometry.default_grid())
    if reason := header.why_template():
        yield "Data", f"none: {reason}, so this is a template"
        return
    several = part is None and header.frames() > 1
    for name in [f"{file}:{n + 1}" for n in range(header.frames())] if several else [str(path)]:
        found = load_sinogram(name)
        duration = f"{found.duration:g} s" if found.duration else "no duration"
        values = _values(found.data)
        yield Path(name).name if several else "Data", f"{values}; {duration}"


def _folder(folder: Path) -> Rows:
    from learned_motion.io.formats.dicom.files import find_series, label

    series = find_series(folder)
    if len(series) == 1:
        yield from _image(read_image_file(folder, missing=True))
    elif series:
        yield "Kind", f"folder of {len(series)} DICOM series; name one file to choose its series"
        yield from ((str(one[0].path.relative_to(folder)), label(one)) for one in series)
    elif frames := _frames(folder):
        yield from _image(read_series(frames, missing=True))
        yield "Files", ", ".join(frame.name for frame in frames)
    else:
        raise InputError(
            f"{folder} holds no study.yaml, result or series of images. Name a file in it, or "
            f"write a study for its sinograms with `learned-motion init {folder}`."
        )


def _frames(folder: Path) -> list[Path]:
    """Return a folder's frames, unless they may as well be sinograms."""
    sinograms = (".hs", *ARRAY_SUFFIXES)
    return [] if any(suffix_of(it) in sinograms for it in folder.iterdir()) else frames_in(folder)


def _weights(path: Path) -> Rows:
    from learned_motion.networks.weights import describe_weights

    facts = describe_weights(path)
    yield "Kind", f"weights of a {facts['ndim']}D network ({facts['architecture']})"
    yield "Parameters", f"{facts['parameters']:,}"
    for section in ("options", "training"):
        listed = ", ".join(f"{key}={value}" for key, value in (facts[section] or {}).items())
        yield section.title(), listed or "none"


def _result(folder: Path) -> Rows:
    record = read_record(folder)
    with reading(folder / "result.json", "a result"):
        yield "Kind", f"result of a {record['kind']}"
        options = {key: value for key, value in record["config"].items() if value is not None}
        yield "Options", ", ".join(f"{key}={value}" for key, value in options.items())
        yield "Made by", f"learned-motion {record['versions']['learned-motion']}"
        if "unit" in record:
            yield "Unit", str(record["unit"])
        for check in record["self_check"]:
            moved = f"moves up to {check['max_displacement_mm']:.3g} mm"
            yield f"Gate {check['gate']}", f"{check['verdict']}, {moved}"
        yield from (("Note", str(note)) for note in record.get("notes", ()))
    for name in ("image.nii.gz", "warped.nii.gz"):
        if (folder / name).is_file():
            yield from describe_grid(load_image(folder / name, missing=True).grid)
    shown = sorted(entry.name for entry in folder.iterdir() if not entry.name.startswith("."))
    yield "Files", ", ".join(shown)


def _values(data: Sinogram) -> str:
    found = statistics(data)
    return f"{data.dtype.name}, {found.smallest:.6g} to {found.largest:.6g}, sum {found.total:.8g}"


def _image(file: ImageFile) -> Rows:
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


def _field(path: Path) -> Rows:
    file = read_field_file(path)
    grid = file.image.grid
    field = field_on_grid(file, grid)
    lengths = field.norm(dim=0)
    jacobian = jacobian_determinant((field / voxel_sizes(grid, field))[None])
    yield "Kind", f"{grid.ndim}D displacement field ({file.format})"
    yield from describe_grid(grid)
    yield "Displacement", f"up to {lengths.max():.3g} mm, {lengths.mean():.3g} mm on average"
    yield "Jacobian", f"{value_range(jacobian)}, {int((jacobian <= 0).sum())} folded voxels"


def _array(path: Path) -> Rows:
    array = load_array(path)
    yield "Kind", "array, with no geometry of its own"
    yield "Shape", " x ".join(map(str, array.shape))
    yield "Values", _values(np.atleast_2d(array))


def _table(path: Path) -> Rows:
    if has_signal_header(path):
        times, values = load_signal(path)
        yield "Kind", "breathing signal"
        yield "Samples", f"{len(times):,}, from {times[0]:g} to {times[-1]:g} s"
        yield "Values", f"{values.min():.6g} to {values.max():.6g}"
        return
    angles = read_angles(path, views=0)
    yield "Kind", "list of angles; a study gives their unit"
    yield "Values", f"{len(angles)}, from {angles[0]:.6g} to {angles[-1]:.6g}"


def _gate_definitions(path: Path) -> Rows:
    durations = read_gate_definitions(path)
    yield "Kind", "STIR's gate definitions"
    yield from ((f"Gate {gate}", f"{duration:g} s") for gate, duration in durations.items())


_BY_SUFFIX = {
    ".safetensors": _weights,
    ".gdef": _gate_definitions,
    **dict.fromkeys(ARRAY_SUFFIXES, _array),
    **dict.fromkeys((".txt", ".csv", ".tsv"), _table),
}
