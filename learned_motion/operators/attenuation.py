"""Attenuation: which mu-map a gate sees, and how many photon pairs get through it."""

from torch import Tensor

from learned_motion.core.study import Study
from learned_motion.operators.linear import LinearOperator
from learned_motion.operators.warp import Warp

_CM_PER_MM = 0.1


def gate_mu_map(study: Study, index: int, field: Tensor | None = None) -> Tensor | None:
    """Return a gate's own mu-map, or else the study's pulled by `field` (in voxels).

    Tissue keeps its attenuation coefficient as it moves, whatever the action on the activity.
    """
    own = study.gates[index].mu_map
    if own is not None:
        return own
    if study.mu_map is None or field is None:
        return study.mu_map
    return Warp(field).forward(study.mu_map.to(field.device))


def transmission(projector: LinearOperator, mu_map: Tensor) -> Tensor:
    """Return `exp(-integral of mu)` for each bin. `mu_map` is in 1/cm; below zero counts as 0."""
    return projector.forward(mu_map.clamp(min=0) * -_CM_PER_MM).exp_()
