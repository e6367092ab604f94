"""Writing a study file for the sinograms or events that a user already has."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.core.errors import InputError, warn
from learned_motion.core.study import Study
from learned_motion.io.formats.arrays import ARRAY_SUFFIXES
from learned_motion.io.formats.images import is_interfile, read_image_file
from learned_motion.io.formats.listmode.files import is_list_mode_file
from learned_motion.io.paths import locate, natural_order, split_part, suffix_of
from learned_motion.io.patterns import expand
from learned_motion.io.study import folders, gate_files, placement
from learned_motion.io.study.any_study import build_study
from learned_motion.io.study.durations import durations_to_write
from learned_motion.io.study.overlap import planes_covered
from learned_motion.io.study.schema import STUDY_VERSION
from learned_motion.io.study.sinograms import SinogramFile, open_sinogram
from learned_motion.io.study.values import as_numbers
from learned_motion.io.study.writer import without_none, write_study_file
from learned_motion.io.text import parse_number

_CORRECTIONS = ("multiplicative", "normalisation", "background", "weights")
_ANGLES = ("angles_deg", "angles_rad")
_COPIED = ("mu_map_units", "mu_map_offset", "patient_position")
_FOR_EVENTS = ("signal", "gates", "mu_map_matches")
_FOR_BOTH = (*_COPIED, "mu_map", "like", "shape", "spacing", "scanner_centre")
_COMMENT = "# Paths are relative to this file. `learned-motion info` on it shows how it is read.\n"
# A CT of one bed position is about as long as the scanner. A longer one could lie anywhere.
_ONE_BED = (0.7, 1.4)

Options = Mapping[str, Any]


def init_study(data: Sequence[Path], options: Options, path: Path) -> Study | ListModeStudy:
    """Write a study file for the gates or events in `data`, or in the one folder that it names.

    `options` are the keys of `learned-motion init`. Nothing is written unless the study loads.
    """
    events = _events_among(data)
    document = {
        "version": STUDY_VERSION,
        "events": events,
        "image": {key: _typed_value(options.get(key)) for key in ("shape", "spacing", "like")},
        "scanner_centre": _typed_value(options.get("scanner_centre")),
        **{key: options.get(key) for key in _COPIED},
    }
    if events:
        document |= _event_keys(events, options)
    else:
        _add_gates(document, data, options)
    try:
        study = build_study(_with_names(without_none(document), None), path)
    except InputError as error:
        raise InputError(f"{error} Nothing was written; init takes keys as key=value.") from None
    write_study_file(_with_names(document, path.resolve().parent), path, _COMMENT)
    return study


def _events_among(data: Sequence[Path]) -> Path | None:
    """Return the list-mode file that is named, or that a folder without sinograms holds."""
    in_folder = len(data) == 1 and data[0].is_dir()
    files = sorted(data[0].iterdir(), key=natural_order) if in_folder else data
    found = [file for file in files if is_list_mode_file(file)]
    if not found or (in_folder and any(suffix_of(file) == ".hs" for file in files)):
        return None
    if len(found if in_folder else files) > 1:
        names = ", ".join(file.name for file in (found if in_folder else files)[:4])
        raise InputError(f"A study of events has one file, not several ({names}). Name one.")
    return found[0]


def _event_keys(events: Path, options: Options) -> dict[str, Any]:
    given = {key: value for key, value in options.items() if value is not None}
    for key in sorted(given.keys() - {*_FOR_BOTH, *_FOR_EVENTS, "data", "out", "overwrite"}):
        if (key, given[key]) != ("noise", "poisson"):
            raise InputError(f"{key}= is for sinograms, and {events} holds events. Leave it out.")
    mu_maps = expand(given["mu_map"]) if "mu_map" in given else []
    if len(mu_maps) > 1 and not _are_slices(mu_maps):
        raise InputError("A study of events has one mu_map. Name one image or DICOM series.")
    signal = given.get("signal")
    if signal is not None and signal.lower() not in ("data", "recorded", "none"):
        signal = locate(signal, Path())
    return {
        "mu_map": next(iter(mu_maps), None),
        "mu_map_matches": given.get("mu_map_matches"),
        "gating": {"signal": signal, "gates": given.get("gates")},
    }


def _add_gates(document: dict[str, Any], data: Sequence[Path], options: Options) -> None:
    if idle := [key for key in _FOR_EVENTS if options.get(key) is not None]:
        raise InputError(f"{idle[0]}= is for a list-mode file, not for sinograms. Leave it out.")
    given = {key: expand(options[key]) for key in _CORRECTIONS if options.get(key)}
    if len(data) == 1 and data[0].is_dir():
        data, given = folders.from_folder(data[0], given, options.get("noise"))
    elif len(data) == 1 and suffix_of(data[0]) == ".gdef":
        data = folders.gates_listed_in(data[0])
    data = gate_files.with_frames(data)
    if len({file.resolve() for file in data}) < len(data):
        raise InputError("data= names a sinogram twice. Name each gate once.")
    files = [open_sinogram(file) for file in data]
    gates: list[dict[str, Any]] = [{"data": file} for file in data]
    durations = durations_to_write(files, options.get("duration"), options.get("noise"))
    for gate, duration in zip(gates, durations, strict=True):
        gate["duration"] = duration
    given = {key: gate_files.with_frames(found) for key, found in given.items()}
    given |= {key: expand(options[key]) for key in ("mu_map", "motion") if options.get(key)}
    document |= {"noise": options.get("noise"), "geometry": geometry_keys(options)}
    document["template"] = _typed_value(options.get("template"))
    for key in _ANGLES:
        if isinstance((document["geometry"] or {}).get(key), tuple):
            given[key] = list(document["geometry"].pop(key))
    mu_maps = given.get("mu_map", [])
    if len(mu_maps) == 1 or _are_slices(mu_maps):
        given.pop("mu_map", None)
    for key, found in given.items():
        for gate, share in zip(gates, gate_files.for_each_gate(found, data, key), strict=True):
            gate[key] = share[0] if len(share) == 1 else share
    document["mu_map"] = mu_maps[0] if mu_maps and "mu_map" not in given else None
    if document["scanner_centre"] is None:
        anchor = document["image"]["like"] or next(iter(mu_maps), None)
        if isinstance(anchor, Path):
            document["scanner_centre"] = _centre_if_clear(anchor, files[0], options)
    document["gates"] = gates


def _are_slices(files: Sequence[Path]) -> bool:
    return all(suffix_of(file) in (".dcm", ".ima") for file in files)


def geometry_keys(options: Options) -> dict[str, Any] | None:
    """Return a study's `geometry` from a command's keys. Several files of angles are a tuple."""
    fan = {key: options.get(key) for key in ("source_distance", "detector_distance")}
    offset = options.get("detector_offset")
    number = parse_number(str(offset))
    fan["detector_offset"] = offset if number is None else number
    keys = {key: _typed_value(options.get(key)) for key in _ANGLES}
    keys |= {"bin_size": options.get("bin_size"), **fan}
    keys = {key: value for key, value in keys.items() if value is not None}
    return {"type": "fan" if keys.keys() & fan else "parallel", **keys} if keys else None


def _typed_value(text: Any) -> Any:
    """Return a list of numbers, a file, a tuple of files, or None."""
    if text is None:
        return None
    words = as_numbers(str(text).strip("[]").replace(",", " "))
    if isinstance(words, list) and not os.path.lexists(str(text)):
        return [int(word) if word.isdecimal() else parse_number(word) for word in words]
    files = expand(str(text))
    return files[0] if len(files) == 1 else tuple(files)


def _centre_if_clear(image: Path, first: SinogramFile, options: Options) -> Path | None:
    """Return `image` if it lies off the scanner but is as long as it, as one bed's CT is."""
    if not first.interfile or is_interfile(image) or suffix_of(image) in ARRAY_SUFFIXES:
        return None
    file = read_image_file(image)
    header, grid = first.interfile.header, file.image.grid
    position = options.get("patient_position") or header.patient_position()
    stated = {image: str(position or file.metadata.get("PatientPosition", "")).upper()}
    geometry = replace(first.interfile.geometry, patient_position=placement.agreed_position(stated))
    default = geometry.default_grid()
    if grid.ndim != 3 or planes_covered(grid, default) >= 0.5:
        return None
    length = grid.bounds[1][0] - grid.bounds[0][0]
    if not _ONE_BED[0] <= length / default.extent[0] <= _ONE_BED[1]:
        return None
    warn(
        f"{image} is in other coordinates than the sinograms but is about as long as the "
        "scanner, so 'scanner_centre' is set to its middle. Check the result over that image."
    )
    return image


def _with_names(value: Any, folder: Path | None) -> Any:
    """Replace paths by their names from `folder`; by full names if they have nothing in common."""
    if isinstance(value, dict):
        return {key: _with_names(item, folder) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_names(item, folder) for item in value]
    if not isinstance(value, Path):
        return value
    file, part = split_part(value)
    file = file.resolve() if file.is_dir() else file.parent.resolve() / file.name
    if folder is not None and folder.parts[:2] == file.parts[:2]:
        file = Path(os.path.relpath(file, folder))
    return file.as_posix() + (f":{part}" if part else "")
