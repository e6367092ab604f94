"""Every reconstruction method by name."""

from learned_motion.solvers.settings import Method
from learned_motion.solvers.variational.methods import VARIATIONAL_METHODS

METHODS: dict[str, Method] = {**VARIATIONAL_METHODS}
