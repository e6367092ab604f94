"""The grid of the image, and the coarser ones on which everything else is found."""

import math

import numpy as np

from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.corrections.surroundings import axial_axis, map_on

_TISSUE_PER_CM = 0.02
_MARGIN_MM = 16.0
# The activity is off by about as much as the attenuation that is left out.
_MOST_OUTSIDE = 0.05
_INSIST = "To go on regardless, add 'insist: [coverage]' to the study."


def image_grid(study: ListModeStudy, reach: float = 0) -> Grid:
    """Return the study's grid. Unless the user chose it, the air around the body is cut off.

    `reach` is how far in mm the body is known to move.
    """
    grid, margin = study.grid, _MARGIN_MM + reach
    if study.grid_given or study.mu_map is None:
        return grid
    rough = coarsened(grid, 8.0)
    body = map_on(study.mu_map, rough) > _TISSUE_PER_CM
    if not body.any():
        return grid
    first, shape = np.zeros(3), list(grid.shape)
    for axis in set(range(3)) - {axial_axis(grid)}:
        ends = body.movedim(axis, 0).flatten(1).any(1).nonzero()[[0, -1], 0].numpy() + np.arange(2)
        low, high = (ends * rough.spacing[axis] + (-margin, margin)) / grid.spacing[axis]
        first[axis] = max(math.floor(low), 0)
        shape[axis] = min(math.ceil(high), grid.shape[axis]) - int(first[axis])
    return Grid(tuple(shape), grid.spacing, tuple((grid.affine @ (*first, 1))[:3]), grid.direction)


def coarsened(grid: Grid, least_mm: float, most_voxels: float = math.inf) -> Grid:
    """Divide the same box into voxels of at least `least_mm`, and no more than `most_voxels`."""
    step = max(least_mm, (math.prod(grid.extent) / most_voxels) ** (1 / 3))
    sizes = zip(grid.shape, grid.extent, strict=True)
    return grid.with_shape(tuple(min(size, max(round(mm / step), 2)) for size, mm in sizes))


def check_coverage(study: ListModeStudy) -> None:
    """Refuse a mu-map that the events cannot complete, or that the image cuts off."""
    if study.mu_map is None or "coverage" in study.insist:
        return
    grid = study.grid
    (low, high), (start, stop) = _bounds(study.mu_map.grid), _bounds(grid)
    lacking = max(low[0] - start[0], stop[0] - high[0])
    if study.scan.scanner.tof is None and lacking > _MARGIN_MM + grid.spacing[axial_axis(grid)]:
        raise InputError(
            f"The mu-map lacks {lacking:.0f} mm of the image's length, and without time of flight "
            f"the events cannot show what lies there. Give a longer 'mu_map'. {_INSIST}"
        )
    rough = coarsened(grid, 8.0)
    body = map_on(study.mu_map, rough)
    wider = Grid(
        (len(body.movedim(axial_axis(grid), 0)), *np.ceil((high - low)[1:] / 8).astype(int)),
        (rough.spacing[axial_axis(grid)], 8.0, 8.0),
        (start[0] + rough.spacing[axial_axis(grid)] / 2, *(low[1:] + 4)),
    )
    everything = float(map_on(study.mu_map, wider).sum()) * math.prod(wider.spacing)
    outside = 1 - float(body.sum()) * math.prod(rough.spacing) / max(everything, 1e-30)
    if study.grid_given and everything and outside > _MOST_OUTSIDE:
        raise InputError(
            f"The image is narrower than the mu-map: {outside:.0%} of the attenuation lies outside "
            f"it, and would go uncorrected. Widen the study's 'image', or leave it out. {_INSIST}"
        )


def _bounds(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    middle = (grid.affine @ (*((np.array(grid.shape) - 1) / 2), 1))[:3]
    half = np.abs(grid.direction) @ grid.extent / 2
    return middle - half, middle + half
