"""Loading a study of sinograms, and checking everything that it names before any long work."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from learned_motion.acquisitions.events.tof_sinograms import TofGeometry
from learned_motion.acquisitions.validation import check_gates_alike
from learned_motion.core.errors import InputError, warn
from learned_motion.core.progress import track
from learned_motion.core.sinogram import Sinogram
from learned_motion.core.study import Gate, Study
from learned_motion.io.paths import about
from learned_motion.io.study.durations import counts_differ, header_durations, stated_durations
from learned_motion.io.study.images import StudyImages
from learned_motion.io.study.kinds import kind_to_load
from learned_motion.io.study.schema import GateKeys, StudyKeys
from learned_motion.io.study.sinograms import SinogramFile, SinogramStore, check_alike

_NEGATIVE_COUNTS = (
    "Counts cannot be negative: give the prompts as 'data' and the randoms as 'background', "
    "or set 'noise: gaussian'."
)


def build_sinogram_study(
    document: Mapping[str, Any], path: Path, gates: Collection[int] | None = None
) -> Study:
    """Load what the keys of the study file at `path` name."""
    with about(path):
        keys = StudyKeys.parse(document)
    used = [gates is None or index in gates for index in range(len(keys.gates))]
    store, images = SinogramStore(), StudyImages(keys, path)
    files = []
    for index, gate in enumerate(keys.gates):
        with about(f"{path}, gates[{index}]"):
            files.append(store.open(images.locate(gate.data), used[index]))
    with about(path):
        kind = kind_to_load(keys, files)
        geometries, grid = kind.load(keys, files, images)
        durations = _durations(keys, files, images.sources)
        if keys.noise == "poisson" and any(gate.weights for gate in keys.gates):
            raise InputError("'weights' need 'noise: gaussian'; counts carry their own variance.")
        if keys.tof_sign < 0 and not isinstance(geometries[0], TofGeometry):
            raise InputError("'tof_sign' needs sinograms with time of flight. Remove it.")
        mu_map, own_maps = images.mu_maps([gate.mu_map for gate in keys.gates], grid)
        template = images.template(keys.template, grid)

    loaded, totals = [], []
    for index in track(range(len(files)), "Checking the gates"):
        gate, file = keys.gates[index], files[index]
        with about(f"{path}, gates[{index}]"):
            if used[index]:
                advice = _NEGATIVE_COUNTS if keys.noise == "poisson" else None
                totals.append(store.check_values(file, advice).total)
            factors, background, weights = _corrections(
                keys, gate, file, store, images, used[index]
            )
            own = own_maps[index], images.motion(gate.motion, grid)
        measured = file.data, geometries[index], durations[index], gate.time
        loaded.append(Gate(*measured, factors, background, *own, weights))
    with about(path):
        fitted = kind.fitted(keys, geometries, loaded)
    loaded = [replace(gate, geometry=it) for gate, it in zip(loaded, fitted, strict=True)]
    if keys.noise == "poisson" and all(used):
        stated = any(header_durations(files)) or set(durations) != {1.0}
        _check_counts(keys, loaded, totals, path, stated)
    sources = images.all_sources(each for file in store.files.values() for each in file.sources)
    content = tuple(loaded), grid, keys.noise, mu_map, template
    study = Study(*content, sources, images.metadata, names=_mu_map_names(keys), insist=keys.insist)
    with about(path):
        check_gates_alike(study)
    return study


def _mu_map_names(keys: StudyKeys) -> dict[str, str]:
    own = {f"gates[{at}].mu_map": gate.mu_map or keys.mu_map for at, gate in enumerate(keys.gates)}
    return {key: name for key, name in {"mu_map": keys.mu_map, **own}.items() if name}


def _durations(keys: StudyKeys, files: Sequence[SinogramFile], sources: list[Path]) -> list[float]:
    durations = [gate.duration for gate in keys.gates]
    if None in durations:
        stated, definitions = stated_durations(files)
        sources += [definitions] if definitions else []
        durations = [own or other for own, other in zip(durations, stated, strict=True)]
    if any(durations) and None in durations:
        raise InputError(
            f"gates[{durations.index(None)}] has no 'duration', but other gates have. Add it."
        )
    return [duration or 1.0 for duration in durations]


def _corrections(
    keys: StudyKeys,
    gate: GateKeys,
    data: SinogramFile,
    store: SinogramStore,
    images: StudyImages,
    used: bool,
) -> tuple[Sinogram | None, ...]:
    """Return a gate's multiplicative factors, its background and its weights."""

    def opened(key: str, signed: bool = False) -> list[SinogramFile]:
        files = [store.open(images.locate(name), used) for name in getattr(gate, key)]
        files = [store.over_timing(file, data, key) for file in files]
        for file in files:
            check_alike(file, data)
            if used:
                found = store.check_values(file, None if signed else "Set those values to 0.")
                if key != "background" and found.largest == 0:
                    raise InputError(f"'{key}' {file.path} is zero everywhere. Check that file.")
        return files

    return (
        store.combine(np.multiply, opened("multiplicative"), opened("normalisation")),
        store.combine(np.add, opened("background", signed=keys.noise == "gaussian")),
        store.combine(np.multiply, opened("weights")),
    )


def _check_counts(
    keys: StudyKeys, gates: list[Gate], totals: list[float], path: Path, stated: bool
) -> None:
    least, most = min(totals), max(totals)
    if most == 0:
        raise InputError(f"{path}: none of its sinograms holds any counts. Check 'data'.")
    assumed = all(gate.duration is None for gate in keys.gates)
    alike = len({(gate.duration, gate.geometry, id(gate.multiplicative)) for gate in gates}) == 1
    if assumed and alike and counts_differ(totals):
        problem = (
            f"The gates of {path} are taken to last equally long, but hold from {least:,.0f} to "
            f"{most:,.0f} counts. Give each its 'duration'; `learned-motion init duration=counts` "
            "writes them in proportion to the counts."
        )
        if not stated and "gates" not in keys.insist:
            raise InputError(f"{problem} If they did last equally long, add 'insist: [gates]'.")
        warn(problem)
