"""Every reconstruction method by name."""

from typing import TYPE_CHECKING

from learned_motion.solvers.em.settings import MlemSettings, MmlemSettings
from learned_motion.solvers.settings import Context, Method
from learned_motion.solvers.unrolled.settings import UNROLLED
from learned_motion.solvers.variational.methods import VARIATIONAL_METHODS

if TYPE_CHECKING:
    from learned_motion.core.result import Result
    from learned_motion.core.study import Study


def _em(study: "Study", settings: MlemSettings, context: Context) -> "Result":
    from learned_motion.solvers.em.driver import drive
    from learned_motion.solvers.em.source import GateSource

    return drive(GateSource(study, settings, context))


METHODS: dict[str, Method] = {
    "mmlem": Method(MmlemSettings, _em, "one motion-corrected image from all gates", scales=True),
    "mlem": Method(MlemSettings, _em, "ML-EM, gate by gate", scales=True),
    "unrolled": UNROLLED,
    **VARIATIONAL_METHODS,
}
