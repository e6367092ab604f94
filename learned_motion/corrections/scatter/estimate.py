"""All scatter of a scan: simulated parts, each scaled to the events that miss the body."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.projector import EventProjector
from learned_motion.acquisitions.events.sampling import random_lines
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.core.grid import Grid
from learned_motion.corrections.randoms import Randoms
from learned_motion.corrections.scatter.compton import EnergyWindow
from learned_motion.corrections.scatter.fit import fit_scales
from learned_motion.corrections.scatter.lattice import Lattice
from learned_motion.corrections.scatter.single import single_scatter
from learned_motion.corrections.scatter.table import ScatterTable
from learned_motion.corrections.surroundings import axial_axis, continued, plane_numbers

_TISSUE_PER_CM = 0.01
_MARGIN_MM = 16.0
# An event is in the tails if its timing leaves it no more than this chance to lie in the body.
_OUTSIDE = 0.005
_FEWEST_LINES, _MOST_LINES = 1 << 18, 1 << 20
# A second turn takes a pair about as far again from its line.
_MULTIPLE_SIGMA_MM = 50.0
# What physics expects of each part's scale, and the most that it allows. An unknown energy window
# can double the scatter, and a bladder or a brain may lie just beyond an end.
_SCALES = {
    "single": (1.0, 2.0),
    "multiple": (0.2, 1.0),
    "from_below": (1.0, 10.0),
    "from_above": (1.0, 10.0),
    "randoms": (1.0, math.inf),
}


@dataclass(frozen=True, eq=False)
class Scatter:
    """The scatter for unit exposure.

    Attributes:
        values, bin_mm: those of a `ScatterTable` on the scanner's lattice.
        scales: the factor that was fitted to each simulated part.
        total: the sum over all lines, times their efficiencies.
        randoms_scale: the factor that was fitted to randoms that no delayeds measured.
    """

    values: Tensor
    bin_mm: float | None
    scales: dict[str, float]
    total: float
    randoms_scale: float = 1.0

    def at(self, scanner: CrystalScanner, lattice: Lattice, events: Events) -> NDArray[np.float32]:
        """Return the scatter expected in each event's line and time-of-flight bin."""
        return _counts(ScatterTable(lattice, self.values, self.bin_mm), scanner, 1.0, events)


def estimate_scatter(
    scanner: CrystalScanner,
    lattice: Lattice,
    events: Events,
    exposure: float,
    randoms: Randoms,
    activity: Tensor,
    mu_map: Tensor,
    grid: Grid,
    fit_randoms: bool,
) -> Scatter:
    """Simulate the scatter, and find the scales that make the tails' events likeliest.

    `mu_map` lies on `grid`, and `activity` on its middle planes. Beyond those, the activity is
    taken to go on as it ends, times a fitted factor for each end. `randoms` are those expected
    among `events`, which may be a sample with an `exposure` to match. With `fit_randoms`
    only their shape is known, and their level is fitted too.
    """
    parts = _simulated_parts(scanner, lattice, activity, mu_map, grid)
    reach = [round(_MARGIN_MM / step) for step in grid.spacing]
    tissue = (mu_map > _TISSUE_PER_CM).float()[None]
    body = functional.max_pool3d(tissue, [2 * it + 1 for it in reach], 1, reach)[0]

    lines, weights = random_lines(scanner, min(max(len(events), _FEWEST_LINES), _MOST_LINES))
    lines = lines.posed_like(events)
    tails = events[_in_tails(scanner, lattice, events, body, grid)]
    shapes: dict[str, Callable[[Events], NDArray[np.float32]]] = {
        name: partial(_counts, part, scanner, exposure) for name, part in parts.items()
    }
    if fit_randoms:
        shapes["randoms"] = randoms.at
    sampled = np.stack([shape(lines) * weights for shape in shapes.values()], dtype=float)
    fitted = fit_scales(
        np.stack([shape(tails) for shape in shapes.values()], dtype=float),
        np.zeros(len(tails)) if fit_randoms else randoms.at(tails),
        sampled[:, _in_tails(scanner, lattice, lines, body, grid)].sum(1),
        *np.array([_SCALES[name] for name in shapes]).T,
    )
    scales = dict(zip(shapes, fitted.tolist(), strict=True))
    randoms_scale = scales.pop("randoms", 1.0)
    return Scatter(
        torch.stack([scales[name] * part.values for name, part in parts.items()]).sum(0),
        parts["single"].bin_mm,
        scales,
        float((fitted * sampled.sum(1))[: len(parts)].sum()) / exposure,
        randoms_scale,
    )


def _simulated_parts(
    scanner: CrystalScanner, lattice: Lattice, activity: Tensor, mu_map: Tensor, grid: Grid
) -> dict[str, ScatterTable]:
    limits = scanner.energy_window or (EnergyWindow.low, EnergyWindow.high)
    window = EnergyWindow(*limits, scanner.energy_resolution or EnergyWindow.resolution)
    timing = None if scanner.tof is None else scanner.tof.fwhm
    axis = axial_axis(grid)
    beyond = (grid.shape[axis] - activity.shape[axis]) // 2
    planes = plane_numbers(grid)
    low, high = planes < beyond, planes >= grid.shape[axis] - beyond
    below, above = (low, high) if grid.direction[0][axis] > 0 else (high, low)
    everywhere = continued(activity, axis, beyond) * (~(low | high) | (mu_map > _TISSUE_PER_CM))

    def simulated(sources: Tensor, within: Tensor | None = None) -> ScatterTable:
        return single_scatter(lattice, everywhere * sources, mu_map, grid, window, timing, within)

    single = simulated(~(low | high))
    # A decay beyond an end is only seen if the photon that flies further out turns back.
    return {
        "single": single,
        "multiple": single.spread(_MULTIPLE_SIGMA_MM),
        "from_below": simulated(below, below),
        "from_above": simulated(above, above),
    }


def _counts(
    table: ScatterTable, scanner: CrystalScanner, exposure: float, events: Events
) -> NDArray[np.float32]:
    efficiency = exposure * scanner.efficiency(events.first, events.second)
    ends = None if events.poses is None else events.ends(scanner.positions)
    if scanner.tof is None:
        return efficiency * table.at(events.first, events.second, ends=ends)
    centres, widths = (it.astype(np.float32) for it in (scanner.tof.centres, scanner.tof.widths))
    density = table.at(events.first, events.second, centres.take(events.tof), ends)
    return efficiency * density * widths.take(events.tof)


def _in_tails(
    scanner: CrystalScanner, lattice: Lattice, events: Events, body: Tensor, grid: Grid
) -> NDArray[np.bool_]:
    inside = EventProjector(scanner, events, grid).forward(body).numpy()
    widths = 1.0 if scanner.tof is None else scanner.tof.widths.take(events.tof)
    return (inside < _OUTSIDE * widths) & lattice.far_apart(events.first, events.second)
