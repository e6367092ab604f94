"""What a file or folder holds, in words."""

from pathlib import Path

from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.core.errors import InputError
from learned_motion.io.formats import describe as formats
from learned_motion.io.formats import metaimage, nifti, nifti_fields
from learned_motion.io.formats.arrays import ARRAY_SUFFIXES
from learned_motion.io.formats.fields import is_stir_field
from learned_motion.io.formats.images import is_interfile, read_image_file
from learned_motion.io.formats.interfile.header import Header
from learned_motion.io.formats.interfile.layout import read_layout
from learned_motion.io.formats.interfile.sinograms import load_sinogram
from learned_motion.io.formats.listmode.files import is_list_mode_file
from learned_motion.io.formats.series import frames_in, read_series
from learned_motion.io.paths import require, split_part, suffix_of
from learned_motion.io.results.describe import describe_result
from learned_motion.io.study.any_study import load_study
from learned_motion.io.study.describe import describe_study
from learned_motion.io.study.kinds import describe_geometry
from learned_motion.io.study.list_mode_words import describe_events, describe_list_mode_study
from learned_motion.io.words import Rows, describe_grid


def describe(path: Path) -> Rows:
    """Yield labelled facts about any file that this package reads or writes."""
    file, suffix = require(split_part(path)[0], folder_allowed=True), suffix_of(path)
    folder = file.parent if file.name in ("result.json", "config.yaml", "report.html") else file
    if (folder / "result.json").is_file():
        return describe_result(folder)
    if (file / "study.yaml").is_file() or suffix in (".yaml", ".yml"):
        study = load_study(file)
        if isinstance(study, ListModeStudy):
            return describe_list_mode_study(study)
        return describe_study(study)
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
    is_field = (
        is_stir_field(file)
        or (nifti.is_nifti(file) and nifti_fields.holds_vectors(file))
        or (suffix in metaimage.METAIMAGE_SUFFIXES and metaimage.holds_vectors(file))
    )
    if is_field:
        return formats.describe_field(file)
    return formats.describe_image(read_image_file(file, missing=True))


def _sinogram(path: Path) -> Rows:
    file, part = split_part(path)
    header = Header(file)
    geometry = read_layout(header).geometry
    yield "Kind", "sinogram (Interfile)"
    yield from describe_geometry(geometry)
    yield "Default voxels", next(describe_grid(geometry.default_grid()))[1]
    if reason := header.why_template():
        yield "Data", f"none: {reason}, so this is a template"
        return
    several = part is None and header.frames() > 1
    for name in [f"{file}:{n + 1}" for n in range(header.frames())] if several else [str(path)]:
        found = load_sinogram(name)
        duration = f"{found.duration:g} s" if found.duration else "no duration"
        values = formats.describe_values(found.data)
        yield Path(name).name if several else "Data", f"{values}; {duration}"


def _folder(folder: Path) -> Rows:
    from learned_motion.io.formats.dicom.files import find_series, label

    series = find_series(folder)
    if len(series) == 1:
        yield from formats.describe_image(read_image_file(folder, missing=True))
    elif series:
        yield "Kind", f"folder of {len(series)} DICOM series; name one file to choose its series"
        yield from ((str(one[0].path.relative_to(folder)), label(one)) for one in series)
    elif frames := _frames(folder):
        yield from formats.describe_image(read_series(frames, missing=True))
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


_BY_SUFFIX = {
    ".safetensors": _weights,
    ".gdef": formats.describe_gate_definitions,
    **dict.fromkeys(ARRAY_SUFFIXES, formats.describe_array),
    **dict.fromkeys((".txt", ".csv", ".tsv"), formats.describe_table),
}
