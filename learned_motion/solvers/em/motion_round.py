"""The motion step of Algorithm 1."""

from dataclasses import dataclass, field

from torch import Tensor

from learned_motion.core.progress import track
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.osem import gate_images, osem
from learned_motion.solvers.em.settings import MmlemSettings
from learned_motion.solvers.settings import Context

_INNER_UPDATES = 24


@dataclass(frozen=True, eq=False)
class MotionEstimate:
    """The motion after a round, the same on every rank.

    Attributes:
        fields: pull fields in voxels, shaped `(gate, component, [z,] y, x)`. They are exactly
            zero for gates that are taken as still.
        scores: the self-check's score of each gate that it tested.
        rejected: the gates whose motion it turned down.
        notes: sentences for the user.
    """

    fields: Tensor
    scores: dict[int, float] = field(default_factory=dict)
    rejected: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()


def motion_round(
    data: GatedData, previous: MotionEstimate | None, settings: MmlemSettings, context: Context
) -> MotionEstimate:
    """Estimate the motion, or improve on the `previous` round's.

    With `motion=given` there is one round, and `previous` holds the study's fields. A round
    depends on its arguments alone, so a resumed run repeats it exactly.
    """
    if context.estimator is None:
        assert previous is not None
        return previous
    grid = data.study.grid
    starts = None
    if previous is not None:
        data.move_mu_maps(previous.fields)
        model = JointModel(data, previous.fields)
        template = osem(model, settings.n_inner or _INNER_UPDATES)
        starts = {index: model.in_gate(template, index) for index in data.parts}
    images = data.gather(gate_images(data, settings.n_init, starts))[:, None, None]
    fields = {
        index: context.estimator.register(
            images[settings.reference], images[index], grid.spacing, settings.action
        )[0]
        for index in track(data.parts, "Registering the gates")
        if index != settings.reference
    }
    return MotionEstimate(data.gather(fields, grid.ndim))
