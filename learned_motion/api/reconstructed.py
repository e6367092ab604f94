"""A finished reconstruction, which can be saved."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from learned_motion.api.listmode.heartbeat import save_contraction
from learned_motion.core.errors import InputError
from learned_motion.core.exam import Exam
from learned_motion.core.result import Result
from learned_motion.core.study import BQ_PER_ML
from learned_motion.core.suv import suv_factors
from learned_motion.io.formats.poses import save_poses
from learned_motion.io.results.breathing import save_breathing
from learned_motion.io.results.folder import output_folder
from learned_motion.io.results.frames import complete_sidecar, in_frames
from learned_motion.io.results.images import ImageWriter, check_formats, field_names
from learned_motion.io.results.record import Provenance, recorded_exam, write_record
from learned_motion.quantification.lesions import hottest_lesions
from learned_motion.report.content import Content
from learned_motion.report.page import write_report
from learned_motion.report.timeline import moves_besides
from learned_motion.report.wording import describe_tracer

_OF_EMISSION = ("mmlem", "mlem", "unrolled")  # The other methods reconstruct CT too.
_CONTRACTION_MM = 4.0  # It is found on about such voxels.


@dataclass(frozen=True, eq=False)
class Reconstruction(Result):
    """A `Result` that knows how it was made, and can be saved.

    Attributes:
        provenance: the options, inputs, weights and versions of the run.
        scores: figures against a truth, where the caller had one.
        metadata: the record of the exam: its patient, times and dose.
        durations: of the gates.
        from_stir: whether the study came from STIR, whose users get its layout of fields too.

    >>> import learned_motion as lm
    >>> study = lm.simulate("derenzo", size=16, gates=2).study
    >>> result = lm.reconstruct(study, "mlem", iterations=2)
    >>> result.provenance.config["iterations"], result.unit
    (2, 'arbitrary')
    """

    provenance: Provenance = field(default_factory=Provenance)
    scores: Mapping[str, float] = field(default_factory=dict)
    metadata: Mapping[str, str] = field(default_factory=dict)
    durations: tuple[float, ...] = ()
    from_stir: bool = False

    def save(
        self, out: Path | str, overwrite: bool = False, format: str | Iterable[str] = ()
    ) -> Path:
        """Write the result folder, whole or not at all. `format` adds `interfile` or `dicom`."""
        formats = check_formats(format)
        with output_folder(out, overwrite, self.provenance.paths) as folder:
            self.write(folder, formats)
        return Path(out)

    def write(self, folder: Path, formats: tuple[str, ...] = ()) -> None:
        """Write the files into a folder that the caller looks after."""
        content = self.report_content()
        with ImageWriter(
            folder, self.grid, formats, self._exam, self.unit, self.durations
        ) as writer:
            exported = {"image": self.image, "gates": self.gates, "on_ct": self.on_ct}
            for name, values in exported.items():
                if values is not None:
                    overlays = self.on_ct is None or bool((values == self.on_ct).all())
                    writer.image(name, values, export=True, overlays=overlays)
            if self.frames is not None:
                overlays = self.on_ct is None or self.image.equal(self.on_ct)
                timed = in_frames(writer.exam, self.frame_times)
                writer.image("frames", self.frames, True, overlays, timed)
            still = writer.exam.uncorrected("PMOT")
            for name, values in self.uncorrected.items():
                overlays = self.on_ct is None or values.equal(self.on_ct)
                writer.image(f"uncorrected/{name}", values, name == "ungated", overlays, still)
            for name, values in self.extras.items():
                writer.image(f"extras/{name}", values)
            for name, mu_map in (
                ("mu_map", self.mu_map),
                ("uncorrected/mu_map", self.given_mu_map),
            ):
                if mu_map is not None:
                    writer.image(name, mu_map)
            writer.beside(write_report, content, folder / "report.html")
            if self.motion is not None:
                writer.fields(self.motion, field_names(len(self.gates)), for_stir=self.from_stir)
        if self.frames is not None:
            complete_sidecar(folder / "frames.json", writer.exam)
        if self.breathing is not None:
            save_breathing(self.breathing, folder)
        if self.poses is not None:
            save_poses(self.poses, folder / "poses.csv")
        found = {key: getattr(content, key) for key in ("suv_factor", "lesions", "motions")}
        beds = [it for it in (self.details, *self.details.values()) if isinstance(it, dict)]
        if self.motion_model is not None and any(it.get("heart", {}).get("max_mm") for it in beds):
            found["contraction"] = self.grid.coarsened(_CONTRACTION_MM)
            save_contraction(self.motion_model, found["contraction"], self.reference, folder)
        write_record(folder, "reconstruction", self._record() | found, self.provenance, formats)

    def report_content(self) -> Content:
        """Return what the report shows."""
        facts = {"Chosen and measured": self.details, **self.provenance.tables()}
        content = replace(Content.of_result(self, facts), scores=self.scores)
        if self.unit != BQ_PER_ML and self.method not in _OF_EMISSION:
            return content
        exam, factor = self._exam.in_unit(self.unit), None
        tracer = describe_tracer(exam)
        try:
            (factor,) = suv_factors(exam)
        except InputError as cause:
            tracer += [f"no SUV, since {cause}"] if tracer or self.unit == BQ_PER_ML else []
        return replace(content, tracer=tracer, suv_factor=factor, lesions=hottest_lesions(self))

    @property
    def _exam(self) -> Exam:
        moved = moves_besides(self) or any(check.max_displacement_mm > 0 for check in self.checks)
        return Exam.of(self.metadata).corrected(ATTN=self.on_ct is not None, PMOT=moved)

    def _record(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "unit": self.unit,
            "reference": self.reference,
            "gates": len(self.gates),
            "durations": self.durations,
            "action": self.motion and self.motion.action,
            "grid": self.grid,
            **recorded_exam(self._exam),
            "self_check": self.checks,
            "notes": self.notes,
            "scores": self.scores,
            "details": self.details,
            "uncorrected": list(self.uncorrected),
            "extras": {name: list(values.shape) for name, values in self.extras.items()},
            "mu_map": self.mu_map is not None,
            "on_ct": self.on_ct is not None,
            "breathing": self.breathing and {"ct_amplitude": self.breathing.ct_amplitude},
            "poses": self.poses is not None,
            "frame_times": self.frame_times,
            "convergence": self.convergence,
        }
