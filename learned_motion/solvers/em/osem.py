"""Plain ML-EM and M-ML-EM with ordered subsets, for the images that a run makes on its way."""

from torch import Tensor

from learned_motion.core.progress import track
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.plan import Plan


def osem(
    model: JointModel, updates: int, start: Tensor | None = None, per_pass: int | None = None
) -> Tensor:
    """Return the template after `updates` updates, by default from a uniform one."""
    return Plan(updates, per_pass or model.data.subsets).run(model, start)[0]


def gate_images(data: GatedData, updates: int, per_pass: int | None = None) -> dict[int, Tensor]:
    """Reconstruct each of this rank's gates from its own counts alone."""
    return {
        index: osem(JointModel(data.alone(index)), updates, per_pass=per_pass)
        for index in track(data.parts, "Reconstructing each gate")
    }
