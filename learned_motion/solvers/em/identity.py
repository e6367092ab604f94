"""What tells one run from another, so that no saved state is resumed by the wrong one."""

import zlib
from pathlib import Path
from typing import Any

from learned_motion.acquisitions.sinograms.measurements import measurements_of
from learned_motion.core.motion import MotionModel
from learned_motion.motion.settings import MotionSettings
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.settings import UNLESS_EVENTS, Context, SolverSettings

_WITHOUT_EFFECT = {"device", "memory_gb", "uncorrected"}


class Identity:
    """A run's settings, and a checksum of its study and weights. All ranks make it together."""

    def __init__(self, data: GatedData, context: Context, method: str) -> None:
        self.settings = _described(method, data.settings, context.motion)
        self.defaults = _described(method, type(data.settings)(), MotionSettings())
        if context.prior is not None:
            self.settings["prior"] = repr(context.prior)
        if context.own_motion is not None:
            self.settings["motion.kind"] = context.own_motion
        self._study = _study_checksum(data, context.model)
        weights = context.estimator.weights if context.estimator else None
        self.checksum = self.with_weights(weights)
        self.has_default_weights = weights is not None and context.motion.weights is None

    def with_weights(self, weights: Path | None) -> int:
        return self._study + (zlib.crc32(weights.read_bytes()) if weights else 0)

    def objection(self, header: dict[str, Any]) -> str | None:
        """Say why a saved header is not this run's, as the end of a sentence about its file."""
        for key, value in self.settings.items():
            if (saved := header["settings"].get(key)) != value:
                return f"was saved with {key}={saved}, not {key}={value}"
        if header["study"] != self.checksum:
            return "belongs to another study, other weights or another motion"
        return None


def _described(method: str, settings: SolverSettings, motion: MotionSettings) -> dict[str, Any]:
    moving = motion.model_dump(mode="json", exclude={"weights"})
    own = settings.model_dump(mode="json", exclude=_WITHOUT_EFFECT)
    return {
        "method": method,
        **{key: UNLESS_EVENTS.get(key) if it is None else it for key, it in own.items()},
        **{f"motion.{key}": value for key, value in moving.items()},
    }


def _study_checksum(data: GatedData, model: MotionModel | None) -> int:
    """Tell studies apart by all but their data, of which the totals and a sample do."""
    study, total = data.study, 0
    probes = study.grid.with_shape((8,) * study.grid.ndim)
    for index in filter(data.ranks.owns, data.parts):
        gate = study.gates[index]
        field = None if model is None else model.field_on(probes, data.states[index])
        images = gate.mu_map, gate.motion, study.mu_map, field
        samples = [
            *measurements_of(gate).fingerprint(gate),
            *(values.cpu().numpy().tobytes() for values in images if values is not None),
        ]
        facts = (
            index,
            len(study.gates),
            study.grid,
            gate.geometry,
            gate.duration,
            data.counts[index],
        )
        checksum = zlib.crc32(repr(facts).encode())
        for sample in samples:
            checksum = zlib.crc32(sample, checksum)
        total += checksum
    return round(data.ranks.sum_number(total))
