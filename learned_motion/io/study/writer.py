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
from learned_motion.core.study import Study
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
    folder, grid, geometries = Path(folder), study.grid, [gate.geometry for gate in study.gates]
    kind = kind_to_save(geometries)
    validate_study(study)
    names: dict[int, str] = {}

    def once(item: Any, name: str, write: Callable[..., None], *details: Any) -> str | None:
        """Return the name of an object's file, which is written when it is first asked for."""
        if item is not None and id(item) not in names:
            write(item, *details, folder / name)
            names[id(item)] = name
        return names.get(id(item))

    def image(values: Tensor, path: Path) -> None:
        save_image(Image(values, grid), path)

    geometry, own = kind.save(geometries, folder)
    document: dict[str, Any] = {"version": STUDY_VERSION, "noise": study.noise}
    document["geometry"] = geometry
    if geometries[0].default_grid(grid.shape, grid.spacing).matches(grid):
        document["image"] = {"shape": list(grid.shape), "spacing": list(grid.spacing)}
    else:
        image(torch.zeros(grid.shape), folder / "grid.nii.gz")
        document["image"] = {"like": "grid.nii.gz"}
    document["mu_map"] = once(study.mu_map, "mu_map.nii.gz", image)
    if study.mu_map is not None or any(gate.mu_map is not None for gate in study.gates):
        document["mu_map_units"] = "1/cm"
    document["template"] = once(study.template, "template.nii.gz", image)
    document["insist"] = list(study.insist) or None
    document["tof_sign"] = -1 if getattr(geometries[0], "tof_sign", 1) < 0 else None
    document["gates"] = []
    for index, gate in enumerate(study.gates):
        sinogram = kind.save_sinogram, gate, study
        keys: dict[str, Any] = {
            "data": once(gate.sinogram, f"gate{index}{kind.suffix}", *sinogram),
            "duration": float(gate.duration),
            "time": None if gate.time is None else float(gate.time),
        }
        for key in ("multiplicative", "background", "weights"):
            keys[key] = once(getattr(gate, key), f"{key}{index}{kind.suffix}", *sinogram)
        keys["mu_map"] = once(gate.mu_map, f"mu_map{index}.nii.gz", image)
        keys["motion"] = once(gate.motion, f"motion{index}.nii.gz", save_field, grid)
        document["gates"].append(keys | own[index])
    return write_study_file(document, folder / "study.yaml")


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
