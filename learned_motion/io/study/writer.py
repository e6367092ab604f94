"""Writing a study as files that `load_study` reads back."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import yaml
from torch import Tensor

from learned_motion.acquisitions.validation import validate_study
from learned_motion.core.atomic import atomic_file
from learned_motion.core.errors import InputError
from learned_motion.core.image import Image
from learned_motion.core.measurements import Measurements
from learned_motion.core.sinogram import Sinogram
from learned_motion.core.study import Gate, Study
from learned_motion.io.formats.fields import save_field
from learned_motion.io.formats.nifti import save_image
from learned_motion.io.paths import PathLike
from learned_motion.io.study.kinds import kind_to_save
from learned_motion.io.study.schema import STUDY_VERSION


def save_study(study: Study, folder: PathLike) -> Path:
    """Write `study.yaml` and its files into `folder`, and return the former's path.

    A scanner's sinograms are written as Interfile, and those of parallel and fan beams as `.npy`
    in their own type. What several gates share is written once.

    Raises:
        InputError: the study is not sound, or has events or a geometry of your own. Nothing is
            written then.

    >>> import numpy as np, tempfile
    >>> import learned_motion as lm
    >>> gate = lm.Gate(np.ones((2, 5)), lm.ParallelGeometry((0.0, 1.0), 5, 2.0), duration=60)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = save_study(lm.Study((gate,), lm.Grid((5, 5), (2.0, 2.0))), folder)
    ...     lm.load_study(path).gates[0].duration
    60.0
    """
    if not isinstance(study, Study) or any(isinstance(it.data, Measurements) for it in study.gates):
        raise InputError(
            "save_study writes sinograms, but this study holds events or other measurements. "
            "Name a list-mode file under 'events:' in a study file instead."
        )
    files = _Files(Path(folder), study)
    validate_study(study)
    geometry, own = files.kind.save([gate.geometry for gate in study.gates], Path(folder))
    document: dict[str, Any] = {"version": STUDY_VERSION, "noise": study.noise}
    document |= {"geometry": geometry, "image": files.grid_keys()}
    document["mu_map"] = files.image(study.mu_map, "mu_map")
    if study.mu_map is not None or any(gate.mu_map is not None for gate in study.gates):
        document["mu_map_units"] = "1/cm"
    document["template"] = files.image(study.template, "template")
    document["tof_sign"] = -1 if getattr(study.gates[0].geometry, "tof_sign", 1) < 0 else None
    document["insist"] = list(study.insist) or None
    document["gates"] = []
    for index, gate in enumerate(study.gates):
        keys: dict[str, Any] = {
            "data": files.sinogram(gate.sinogram, gate, f"gate{index}", gate.duration),
            "duration": float(gate.duration),
            "time": None if gate.time is None else float(gate.time),
        }
        for key in ("multiplicative", "background", "weights"):
            keys[key] = files.sinogram(getattr(gate, key), gate, f"{key}{index}")
        keys["mu_map"] = files.image(gate.mu_map, f"mu_map{index}")
        keys["motion"] = files.field(gate.motion, f"motion{index}")
        document["gates"].append(keys | own[index])
    return write_study_file(document, Path(folder) / "study.yaml")


def write_study_file(document: dict[str, Any], path: Path, comment: str = "") -> Path:
    """Write the keys of a study, leaving out those that are None."""
    text = yaml.safe_dump(
        without_none(document),
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
        width=4096,
    )
    with atomic_file(path) as temporary:
        temporary.write_text(comment + text, encoding="utf-8")
    return path


def without_none(value: Any) -> Any:
    if isinstance(value, dict):
        items = {key: without_none(item) for key, item in value.items()}
        return {key: item for key, item in items.items() if item not in (None, {})}
    return [without_none(item) for item in value] if isinstance(value, list) else value


class _Files:
    """Writes each object once, and returns its file's name."""

    def __init__(self, folder: Path, study: Study) -> None:
        self.kind = kind_to_save([gate.geometry for gate in study.gates])
        self._folder, self._study, self._grid = folder, study, study.grid
        self._names: dict[int, str] = {}

    def _once(self, item: object, name: str, write: Callable[[Path], None]) -> str:
        if id(item) not in self._names:
            write(self._folder / name)
            self._names[id(item)] = name
        return self._names[id(item)]

    def sinogram(
        self, data: Sinogram | None, gate: Gate, stem: str, duration: float | None = None
    ) -> str | None:
        if data is None:
            return None
        save, metadata = self.kind.save_sinogram, self._study.metadata
        return self._once(
            data,
            stem + self.kind.suffix,
            lambda p: save(data, gate.geometry, p, duration, metadata),
        )

    def image(self, values: Tensor | None, stem: str) -> str | None:
        if values is None:
            return None
        return self._once(
            values, f"{stem}.nii.gz", lambda p: save_image(Image(values, self._grid), p)
        )

    def field(self, values: Tensor | None, stem: str) -> str | None:
        if values is None:
            return None
        return self._once(values, f"{stem}.nii.gz", lambda p: save_field(values, self._grid, p))

    def grid_keys(self) -> dict[str, Any]:
        grid = self._grid
        if self._study.gates[0].geometry.default_grid(grid.shape, grid.spacing).matches(grid):
            return {"shape": list(grid.shape), "spacing": list(grid.spacing)}
        save_image(Image(torch.zeros(grid.shape), grid), self._folder / "grid.nii.gz")
        return {"like": "grid.nii.gz"}
