"""Motion for the gates that move too little to pass the self-check."""

from collections.abc import Sequence
from dataclasses import replace

from learned_motion.core.grid import Grid
from learned_motion.motion.estimators.alignment import Alignment
from learned_motion.motion.stages import stage_notes
from learned_motion.solvers.em.motion_round import MotionEstimate


def with_shallow_gates(
    estimate: MotionEstimate, depths: Sequence[float], grid: Grid
) -> MotionEstimate:
    """Give each rejected gate the motion of the nearest deeper one, scaled down by amplitude.

    `depths` count from the reference's. If a rejected gate is deeper than all that passed, it was
    not too shallow, and the check's verdicts stand.
    """
    if not estimate.rejected or estimate.velocity is None:
        return estimate
    moving = [gate for gate, field in enumerate(estimate.fields) if field.any()]
    fields = estimate.fields.clone()
    for gate in estimate.rejected:
        deeper = [other for other in moving if abs(depths[other]) > abs(depths[gate])]
        if not deeper:
            return estimate
        nearest = min(deeper, key=lambda other: abs(depths[other] - depths[gate]))
        fields[gate] = depths[gate] / depths[nearest] * fields[nearest]
    scores = {gate: it for gate, it in estimate.scores.items() if gate not in estimate.rejected}
    found = Alignment.restore(grid, estimate.velocity, estimate.layout)
    notes = stage_notes("gate", found.poses is not None, found.contrast_changes)
    return replace(estimate, fields=fields, scores=scores, rejected=(), notes=notes)
