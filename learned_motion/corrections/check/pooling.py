"""A coarse copy of any scan: its nearly transaxial lines, pooled into parallel sinograms."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry
from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.sampling import PairSample
from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.acquisitions.events.timing import TimeOfFlight
from learned_motion.acquisitions.events.tof_sinograms import TofGeometry
from learned_motion.acquisitions.fan.geometry import FanGeometry
from learned_motion.acquisitions.parallel.geometry import ParallelGeometry
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.core.sinogram import Sinogram, read_views
from learned_motion.core.study import Gate
from learned_motion.corrections.surroundings import axial_axis

Array = NDArray[Any]

# A subclass may have another projector, so only these themselves are known.
GEOMETRIES = (ParallelGeometry, FanGeometry, CylindricalGeometry, TofGeometry)
_SLABS, _TIMES, _VIEWS, _BINS = 8, 5, 32, 200
# At the side of a torso, a line with this slope has strayed by one slab.
_STEEPEST = 0.15
# Fewer say nothing of how they are spread.
_FEWEST_TRUES = 100
# These bound the time: a few tenths of a second each.
_MOST_BINS, _MOST_EVENTS, _MOST_PAIRS = 3e6, 1_500_000, 3e6


@dataclass(frozen=True, eq=False)
class Pooled:
    """Sums over the lines in each `(slab, time, view, bin)`, in mm from the scanner's axis.

    Attributes:
        flat: the shape of randoms.
        factors, inverses: the lines' factors and their reciprocals, with one time.
        angles: each view's mean.
        grid: the study's, unless it is sure to hold the body.
        inverse_gain: what the reciprocals gain in log-likelihood on detail that the sums lose.
        is_completed: whether the reconstruction adds the body that the map lacks.
    """

    counts: Array
    background: Array
    flat: Array
    factors: Array
    bins: "Bins"
    angles: Array
    grid: Grid | None
    mu_map: Image | None
    inverses: Array | None = None
    inverse_gain: float = 0.0
    is_completed: bool = False


def pool_gate(gate: Gate, grid: Grid, mu_map: Tensor | None, fewest_views: int) -> Pooled:
    """Pool a sinogram of one of the `GEOMETRIES`, or some views of a large one."""
    geometry, shape = gate.geometry, gate.sinogram.shape
    assert isinstance(geometry, GEOMETRIES)
    stride = math.ceil(min(math.prod(shape) / _MOST_BINS, shape[-2] / fewest_views))
    views = np.argsort(geometry.view_angles() % math.pi)[::stride]
    angle, place = geometry.view_angles()[views, None], geometry.bin_positions()
    if isinstance(geometry, FanGeometry):
        fanned = np.arctan(place / (geometry.source_distance + geometry.detector_distance))
        angle, place = angle - fanned, geometry.source_distance * np.sin(fanned)
    if isinstance(geometry, CylindricalGeometry):
        grid = Grid(grid.shape, grid.spacing, tuple(geometry.first_voxel(grid)))
        steepest = _STEEPEST * 2 * geometry.scanner.radius / geometry.scanner.ring_distance
        level = [it for it in geometry.segments if abs(it.mean_ring_difference) <= steepest]
        z = np.concatenate(
            [
                geometry.plane_positions(it) * (1 if it in level else np.nan)
                for it in geometry.segments
            ]
        )
    else:
        grid = Grid((1, *grid.shape)[-3:], (1.0, *grid.spacing)[-3:])
        z = grid.origin[0] + grid.spacing[0] * np.arange(grid.shape[0])
    tof = geometry.timing() if isinstance(geometry, TofGeometry) else None
    image = None if mu_map is None else Image(mu_map.cpu().reshape(grid.shape), grid)
    bins = Bins(z, grid, image, (0, 0, 0), float(np.abs(place).max()), tof)
    planes = np.flatnonzero(bins.slab(z) >= 0)
    # STIR's timing bins rise towards negative y in view 0.
    times = np.arange(bins.shape[1]) - bins.shape[1] // 2
    merging = (-getattr(geometry, "tof_sign", 1) * times[:, None] == bins.times).astype("f4")

    def read(sinogram: Sinogram | None, over_time: Array, absent: float = 0) -> Array:
        if sinogram is None:
            return np.full((len(over_time), len(planes), len(views), shape[-1]), absent, "f4")
        each = (read_views(sinogram, views[[at]]) for at in range(len(views)))
        rows = (it.reshape(-1, len(z), shape[-1])[:, planes].astype("f4") for it in each)
        return np.stack([np.tensordot(over_time, it, 1) for it in rows], 2)

    # Planes and times are summed first, since that is quick.
    stacking = (np.arange(bins.shape[0])[:, None] == bins.slab(z)[planes]).astype("f4")

    def pooled(values: Array) -> Array:
        slab, time = np.arange(len(stacking))[:, None, None], times[:, None, None, None]
        stacked = np.tensordot(stacking, values, (1, 1)).swapaxes(0, 1)
        return bins.sums(slab, angle, place, stacked, time if len(values) > 1 else None)

    factors = read(gate.multiplicative, np.full((1, merging.shape[1]), 1 / merging.shape[1]), 1)
    live = factors > 0
    counts, background = (read(it, merging) * live for it in (gate.sinogram, gate.background))
    inverses, gain = None, 0.0
    if gate.multiplicative is not None:
        inverses = live / np.where(live, factors, 1)
        gain = _inverse_gain(counts.sum(0), background.sum(0), factors[0])
    return Pooled(
        pooled(counts).clip(0),
        pooled(background).clip(0),
        pooled(live) * bins.shares,
        pooled(factors),
        bins,
        bins.angles(angle),
        grid,
        image,
        None if inverses is None else pooled(inverses),
        gain,
    )


def trues_beyond_ends(gate: Gate, grid: Grid) -> float:
    """Return the trues of a plane beyond the image's ends over those of one within, on average.

    It is 0 for a scanner whose lines stay in their planes, since those then do no harm.
    """
    geometry = gate.geometry
    if not isinstance(geometry, CylindricalGeometry):
        return 0.0
    if max(abs(it.max_ring_difference) for it in geometry.segments) <= 1:
        return 0.0
    low, high = Grid(grid.shape, grid.spacing, tuple(geometry.first_voxel(grid))).bounds
    z = np.concatenate([geometry.plane_positions(it) for it in geometry.segments])
    tilts = np.array([abs(it.mean_ring_difference) for it in geometry.segments])
    direct = np.repeat(tilts == tilts.min(), [it.planes for it in geometry.segments])
    gap = np.maximum(low[0] - z, z - high[0]) / geometry.scanner.ring_distance
    within, beyond = direct & (gap <= 0), direct & (gap > 0.5)
    if not within.any() or not beyond.any():
        return 0.0
    views = np.arange(0, geometry.views, math.ceil(geometry.views / 8))
    trues = read_views(gate.sinogram, views).astype(float)
    trues -= 0 if gate.background is None else read_views(gate.background, views)
    planes = trues.reshape(-1, len(z), len(views) * geometry.bins).sum((0, 2))
    if planes[within].sum() < _FEWEST_TRUES:
        return 0.0
    return float(planes[beyond].mean() / planes[within].mean())


def pool_events(study: ListModeStudy) -> Pooled:
    scanner, events = study.scan.scanner, study.scan.prompts.events
    crystals = (scanner.positions - scanner.centre).astype("f4").T.copy()
    ends = scanner.positions[:, 0].astype(float).round(1)
    bins = Bins(ends, study.grid, study.mu_map, scanner.centre, 0.85 * scanner.radius, scanner.tof)

    def lines(events: Events) -> tuple[Array, Array, Array]:
        start, end = crystals.take(events.first, 1), crystals.take(events.second, 1)
        dz, dy, dx = end - start
        length = np.hypot(dy, dx) + 1e-6
        level = np.abs(dz) <= _STEEPEST * length
        slab = np.where(level, bins.slab(start[0] + dz / 2 + scanner.centre[0]), -1)
        return slab, np.arctan2(-dx, dy), (start[2] * dy - start[1] * dx) / length

    events = events[:: math.ceil(len(events) / _MOST_EVENTS) or 1]
    live = scanner.efficiency(events.first, events.second) > 0
    counts = bins.sums(*lines(events), live, bins.times.take(events.tof))
    sample = PairSample(scanner, _MOST_PAIRS).whole()
    pairs = sample.events
    slab, angle, place = lines(pairs)
    singles = scanner.efficiencies.take(pairs.first) * scanner.efficiencies.take(pairs.second)
    return Pooled(
        counts,
        np.zeros_like(counts),
        bins.sums(slab, angle, place, singles) * bins.shares,
        bins.sums(slab, angle, place, np.asarray(sample.factors)),
        bins,
        bins.angles(angle[:: len(angle) // 100_000 + 1]),
        study.grid if study.grid_given else None,
        study.mu_map,
        is_completed=True,
    )


class Bins:
    """A line is `x cos(angle) + y sin(angle) = place`, and its time rises with y at angle 0.

    Attributes:
        places: each bin's middle.
        slabs: one voxel for each slab, in the coordinates of `grid` and `mu_map`.
        timing: the scanner's own bins, and the time that each goes into.
    """

    def __init__(
        self,
        z: Array,
        grid: Grid,
        mu_map: Image | None,
        axis: Any,
        radius: float,
        tof: TimeOfFlight | None,
    ) -> None:
        within = _along(grid, z)
        if mu_map is not None and (mapped := within & _along(_measured(mu_map), z)).any():
            within = mapped
        levels = np.unique(z[within]) if within.any() else np.array(grid.origin[:1])
        # Slabs hold whole planes, and the same number of them.
        gap, each = np.ptp(levels) / max(len(levels) - 1, 1) or 1.0, math.ceil(len(levels) / _SLABS)
        count, left = divmod(len(levels), each)
        first = levels.mean() - ((count - 1) * each - left % 2) * gap / 2
        self.slabs = Grid((count, 1, 1), (each * gap, 1, 1), (first, *axis[1:]))
        self.shape = count, 1 if tof is None else _TIMES, _VIEWS, _BINS + 1
        self.places = np.linspace(-1, 1, _BINS + 1) * max(radius, 1e-3)
        self.times, self.timing = np.zeros(1, int), None
        self.shares: Array = np.ones(1)
        if tof is not None:
            half = _TIMES // 2
            self.times = np.rint(tof.centres / radius * 3.5).clip(-half, half).astype(int)
            both = np.append(self.times, -self.times) + half
            self.shares = np.bincount(both, np.tile(tof.shares, 2), _TIMES)[:, None, None]
            self.timing = tof, self.times + half

    def slab(self, z: Array) -> Array:
        """Return -1 beyond the ends."""
        slab = np.floor((z - self.slabs.origin[0]) / self.slabs.spacing[0] + 0.5)
        return np.where((slab >= 0) & (slab < self.shape[0]), slab, -1).astype(int)

    def angles(self, angle: Array) -> Array:
        steps = angle.ravel() * (_VIEWS / math.pi)
        view = np.rint(steps).astype(int)
        off = np.bincount(view % _VIEWS, steps - view, _VIEWS)
        off = off / np.bincount(view % _VIEWS, None, _VIEWS).clip(1)
        return (np.arange(_VIEWS) + off) * (math.pi / _VIEWS)

    def sums(
        self, slab: Array, angle: Array, place: Array, values: Array, time: Array | None = None
    ) -> Array:
        """The arguments broadcast."""
        turns, view = np.divmod(np.rint(angle * (_VIEWS / math.pi)).astype(int), _VIEWS)
        sign, times = 1 - 2 * (turns & 1), 1 if time is None else self.shape[1]
        column = np.rint(sign * place * (_BINS / 2 / self.places[-1])).astype(int) + _BINS // 2
        row = slab * times + (0 if time is None else sign * time + times // 2)
        shape = self.shape[0], times, *self.shape[2:]
        kept = (slab >= 0) & (column >= 0) & (column <= _BINS)
        index = np.where(kept, (row * _VIEWS + view) * (_BINS + 1) + column, math.prod(shape))
        sums = np.bincount(index.ravel(), values.ravel(), math.prod(shape) + 1)
        return sums[:-1].reshape(shape)


def _along(grid: Grid, z: Array) -> Array:
    low, high = grid.bounds
    return np.asarray((z >= low[0]) & (z <= high[0]))


def _measured(mu_map: Image) -> Grid:
    """Return a map's box without the empty or repeated planes with which a short CT goes on."""
    grid, axis = mu_map.grid, axial_axis(mu_map.grid)
    sums = mu_map.values.movedim(axis, 0).flatten(1).sum(1).numpy()
    changes = np.flatnonzero((sums[1:] != sums[:-1]) & (sums[1:] * sums[:-1] > 0))
    return grid.planes(axis, changes[0], changes[-1] + 2) if len(changes) else grid


def _inverse_gain(counts: Array, background: Array, factors: Array) -> float:
    """Return to first order what reciprocals gain on each bin's difference from its neighbours."""
    counts, trues, factors = (
        np.stack([it[..., at : it.shape[-1] // 3 * 3 : 3] for at in range(3)])
        for it in (counts, counts - background, factors)
    )
    used = (factors > 0).all(0) & (trues.sum(0) > 0) & (counts.sum(0) > 0)
    counts, trues, logs = counts[:, used], trues[:, used], np.log(factors[:, used])
    rough = logs[1] - (logs[0] + logs[2]) / 2
    # Efficiencies are rough everywhere. Attenuation is so only at edges, as the activity is.
    limit = 2 * np.median(np.abs(rough)) if used.any() else 0
    surplus = (trues[1] - trues.mean(0)) * (trues.sum(0) / counts.sum(0)).clip(max=1)
    return -2 * float((rough.clip(-limit, limit) * surplus).sum(dtype=float))
