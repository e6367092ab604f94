"""How far a mu-map lies aside, from the pooled counts of any scan.

Without time of flight, the views tell that only weakly. So the likelihood also has a price for
activity in the map's air. Half of the counts are fitted, and the other half must confirm it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from learned_motion.core.poses import Matrices, rigid
from learned_motion.corrections.check.fitting import CoarseScan, Fit
from learned_motion.corrections.check.pooling import Array, Pooled
from learned_motion.corrections.check.verdict import coarse_scan, weight_of
from learned_motion.corrections.surroundings import map_on
from learned_motion.deform.resampling import resample
from learned_motion.motion.models.rigid import placed

# In nats for each true. It outweighs the views from a shift of about one coarse voxel.
_AIR = 0.1
# In coarse voxels: the reach of a difference, and twice what their own coarseness feigns.
_PROBE, _LEAST = 0.7, 0.5
# In nats, beside the coarse model's own errors: five standard deviations, in unseen counts.
_SURE = 12.5
_ROUNDS, _UPDATES = 6, 24


def find_aside(pooled: Pooled, along: bool = True) -> Matrices | None:
    """Return the shift and the turn about the axis that take the map to the counts, if sure.

    Without `along`, the map keeps its height.
    """
    some = np.random.default_rng(0).binomial(pooled.counts.astype(int), 0.5)
    halves = (
        replace(pooled, counts=it, background=pooled.background / 2)
        for it in (some, pooled.counts - some)
    )
    if pooled.mu_map is None or (scan := coarse_scan(next(halves))) is None:
        return None
    grid = scan.box.with_shape(tuple(2 * size for size in scan.box.shape))
    fine = map_on(pooled.mu_map, grid).clamp(min=0)
    # A turn counts by how far it moves the skin.
    units = scan.step * np.array([1, 1, 1, 1.5 / scan.radius, 0, 0])

    def fits(scan: CoarseScan, moves: Sequence[Array], near: Fit | None = None) -> list[Fit]:
        poses = rigid(units * moves, grid.centre)
        maps = (resample(fine, placed(grid, pose), scan.box) for pose in poses)
        readings = [replace(scan.given, mu_map=it, air=_AIR) for it in maps]
        return scan.fit(readings, _UPDATES if near else 2 * _UPDATES, near)

    ways = np.eye(6)[0 if along and len(scan.slabs) > 1 else 1 : 4]
    move, (fit,) = np.zeros(6), fits(scan, [np.zeros(6)])
    for _ in range(_ROUNDS):
        fit, *sides = fits(scan, [move, *(move + _PROBE * np.vstack([ways, -ways]))], fit)
        up, down = np.reshape([it.log_likelihood - fit.log_likelihood for it in sides], (2, -1))
        # The top of each way's parabola, but no further than it was probed. One nat is noise.
        step = _PROBE * (up - down) / np.maximum(-2 * (up + down), np.abs(up - down) + 1) @ ways
        move = move + step
        if np.linalg.norm(move) < _LEAST:
            return None
        if np.linalg.norm(step) < _LEAST / 8:
            break
    other, level = CoarseScan(next(halves)), np.append(0, move[1:])
    given, across, found = fits(other, [0 * move, level, move])
    # Scatter that the study leaves out feigns another height more readily than another side.
    if weight_of(other, found, across) < 1:
        move, found = level, across
    is_sure = weight_of(other, found, given, _SURE) >= 1 and np.linalg.norm(move) >= _LEAST
    return rigid(units * move, grid.centre) if is_sure else None
