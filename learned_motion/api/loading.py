"""Opening a result folder again."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from learned_motion.api.listmode.heartbeat import Heartbeat
from learned_motion.api.reconstructed import Reconstruction
from learned_motion.api.registered import Registered
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.core.motion import GateCheck, Motion
from learned_motion.core.study import ARBITRARY
from learned_motion.io.formats.fields import load_field
from learned_motion.io.formats.images import load_image
from learned_motion.io.formats.poses import load_poses
from learned_motion.io.results.breathing import load_breathing
from learned_motion.io.results.images import field_names
from learned_motion.io.results.record import Provenance, exam_of_record, read_record


def load_result(folder: Path | str) -> Reconstruction | Registered:
    """Return what `reconstruct` or `register` saved: images, motion, self-check and record.

    >>> import tempfile, learned_motion as lm
    >>> study = lm.simulate("derenzo", size=16, gates=2).study
    >>> result = lm.reconstruct(study, "mlem", iterations=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     load_result(result.save(f"{folder}/result")).image.equal(result.image)
    True
    """
    folder = Path(folder)
    record = read_record(folder)
    try:
        saved = _Saved(folder, record)
        return saved.registered() if record["kind"] == "registration" else saved.reconstruction()
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / 'result.json'} is damaged, at {error}.") from None


class _Saved:
    def __init__(self, folder: Path, record: dict[str, Any]) -> None:
        self.folder, self.record = folder, record
        self.grid = Grid(**record["grid"])
        self.series = [record["gates"], *self.grid.shape]
        self.fields = [name.format("") for name in field_names(record["gates"])]
        self.shared = {
            "reference": record["reference"],
            "checks": tuple(GateCheck(**check) for check in record["self_check"]),
            "uncorrected": {it: self.values(f"uncorrected/{it}") for it in record["uncorrected"]},
            "metadata": exam_of_record(record),
            "provenance": Provenance.of_record(record),
        }

    def reconstruction(self) -> Reconstruction:
        record = self.record
        breathing, aligned = record.get("breathing"), record.get("mu_map")
        times = tuple(map(tuple, record.get("frame_times", ())))
        motion, heart = self.motion(self.fields) if record["action"] else None, None
        if own := record.get("contraction"):
            heart = Heartbeat.load(self.folder, Grid(**own), motion)
        return Reconstruction(
            self.grid,
            record["method"],
            self.values("image"),
            self.values("gates", self.series),
            motion=motion,
            motion_model=heart,
            extras={it: self.values(f"extras/{it}", size) for it, size in record["extras"].items()},
            convergence=record["convergence"],
            details=record["details"],
            notes=tuple(record["notes"]),
            unit=record.get("unit", ARBITRARY),
            scores=record["scores"],
            durations=tuple(record["durations"]),
            breathing=breathing and load_breathing(self.folder, breathing["ct_amplitude"]),
            mu_map=self.values("mu_map") if aligned else None,
            given_mu_map=self.values("uncorrected/mu_map") if aligned else None,
            on_ct=self.values("on_ct") if record.get("on_ct") else None,
            frames=self.values("frames", [len(times), *self.grid.shape]) if times else None,
            frame_times=times,
            poses=load_poses(self.folder / "poses.csv") if record.get("poses") else None,
            from_stir=(self.folder / "motion_stir").is_dir(),
            **self.shared,
        )

    def registered(self) -> Registered:
        is_pair = self.record["gates"] == 1
        inverse = None
        if own := self.record.get("inverse_grid"):
            names = [name.format("_inverse") for name in field_names(self.record["gates"])]
            inverse = self.motion(["displacement_inverse"] if is_pair else names, Grid(**own))
        return Registered(
            Image(self.values("warped", None if is_pair else self.series), self.grid),
            self.motion(["displacement"] if is_pair else self.fields),
            average=None if is_pair else Image(self.values("average"), self.grid),
            notes=tuple(self.record.get("notes", ())),
            inverse=inverse,
            moving_grid=Grid(**grid) if (grid := self.record.get("moving_grid")) else None,
            **self.shared,
        )

    def values(self, name: str, shape: list[int] | None = None) -> Tensor:
        path, wanted = self.folder / f"{name}.nii.gz", torch.Size(shape or self.grid.shape)
        values = load_image(path, self.grid).values
        if values.numel() != wanted.numel():
            raise InputError(f"{path} does not have the shape that result.json gives it.")
        return values.reshape(wanted)  # NIfTI readers drop axes of length one.

    def motion(self, names: list[str], grid: Grid | None = None) -> Motion:
        grid = grid or self.grid
        fields = [load_field(self.folder / f"{name}.nii.gz", grid) for name in names]
        return Motion(grid, torch.stack(fields), self.record["action"])
