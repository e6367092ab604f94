"""The gates and the grid that a study will have, to check options and paths against."""

import math

from learned_motion.acquisitions.events.geometry import EventGeometry
from learned_motion.acquisitions.events.measurements import EventMeasurements
from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.study import Gate, Study
from learned_motion.corrections.surroundings import axial_axis, map_on

_TISSUE_PER_CM, _ROUGH_MM, _MARGIN_MM = 0.02, 8.0, 16.0


def outline_of(study: Study | ListModeStudy) -> Study:
    """Return a gated study as it is, and of events the gated study to come, with empty gates."""
    if isinstance(study, Study):
        return study
    if not isinstance(study, ListModeStudy):
        raise InputError(f"Cannot reconstruct a {type(study).__name__}: give a study or its file.")
    scan, count = study.scan, 1 if study.gating.signal == "none" else study.gating.gates
    empty = Gate(EventMeasurements(scan.prompts.events[:0]), EventGeometry(scan.scanner))
    return Study(
        (empty,) * count, image_grid(study), sources=study.sources, metadata=study.metadata
    )


def image_grid(study: ListModeStudy, reach: float = 0) -> Grid:
    """Return the study's grid. Unless the user chose it, the air around the body is cut off.

    `reach` is how far in mm the body is known to move.
    """
    grid, margin = study.grid, _MARGIN_MM + reach
    if study.grid_given or study.mu_map is None:
        return grid
    rough = grid.coarsened(_ROUGH_MM)
    body = (map_on(study.mu_map, rough) > _TISSUE_PER_CM).nonzero()
    if not len(body):
        return grid
    spans = [(0, size) for size in grid.shape]
    for axis in set(range(3)) - {axial_axis(grid)}:
        first, last = map(int, body[:, axis].aminmax())
        low = (first * rough.spacing[axis] - margin) / grid.spacing[axis]
        high = ((last + 1) * rough.spacing[axis] + margin) / grid.spacing[axis]
        spans[axis] = max(math.floor(low), 0), min(math.ceil(high), grid.shape[axis])
    return grid.part(spans)
