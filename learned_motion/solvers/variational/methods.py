"""The variational methods and their baselines by name."""

from learned_motion.core.result import Result
from learned_motion.core.study import Study
from learned_motion.solvers.settings import Context, Method
from learned_motion.solvers.variational.settings import FbpSettings


def _fbp(study: Study, settings: FbpSettings, context: Context) -> Result:
    from learned_motion.solvers.variational.fbp import solve

    return solve(study, settings, context)


VARIATIONAL_METHODS: dict[str, Method] = {
    "fbp": Method(FbpSettings, _fbp, "filtered back projection, gate by gate"),
}
