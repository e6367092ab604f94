"""A breathing torso in a time-of-flight scanner, with a CT and the truth."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from data_synth.torso import Torso
from learned_motion.acquisitions.events.events import Events, TimedEvents
from learned_motion.acquisitions.events.isotopes import find_isotope
from learned_motion.acquisitions.events.scan import ListModeScan
from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.core.progress import track
from learned_motion.experiments.listmode._photons import STEEPEST, track_pairs
from learned_motion.experiments.listmode.breathing import breathe
from learned_motion.experiments.listmode.ring import LENGTH, TOF_BINS, Ring
from learned_motion.experiments.simulation_settings import SimulationSettings

TRUE, SCATTERED, RANDOM = range(3)
_BODY = (340.0, 240.0, 352.0)
_BLOCK_MS = 20
_BQ_PER_ML = 2000.0
# The torso is frozen at amplitudes that move its diaphragm by half a voxel from one to the next.
_DIAPHRAGM = 25.0
_PILOT_DECAYS, _DECAYS_AT_ONCE = 3e5, 2e7

Rows = NDArray[np.uint32]


@dataclass(frozen=True, eq=False)
class ListModeSimulation:
    """A study of events and what it was made from.

    Attributes:
        study: its mu-map is the CT's, at the settings' `ct_amplitude`.
        truth: Bq/ml at the start of the scan and the end of exhalation, on the study's grid.
        true_mu_map: 1/cm at the end of exhalation, on the same grid.
        amplitudes: the breathing during each of the scan's blocks; 1 is a usual breath in.
        origins: for each prompt, 0 if it is a true, 1 if scattered and 2 if random.
        phantom: its gate 0 is the end of exhalation, and gate 1 has the amplitude 1.
    """

    settings: SimulationSettings
    study: ListModeStudy
    truth: Tensor
    true_mu_map: Tensor
    amplitudes: NDArray[np.float64]
    origins: NDArray[np.uint8]
    phantom: Torso
    ring: Ring

    def summary(self) -> str:
        """Describe the events, the image and the motion in one phrase."""
        scan, shares = self.study.scan, np.bincount(self.origins, minlength=3) / len(self.origins)
        motion = _DIAPHRAGM * self.settings.motion_scale * self.amplitudes.max()
        return (
            f"{len(scan.prompts):,} prompts in {scan.duration:g} s, {shares[SCATTERED]:.0%} "
            f"scattered and {shares[RANDOM]:.0%} random, "
            f"{' x '.join(map(str, self.study.grid.shape))} voxels, motion of up to {motion:.0f} mm"
        )


def simulate_events(seed: int = 0, **options: Any) -> ListModeSimulation:
    """Track photons from the breathing torso, as `learned-motion simulate events=true` does.

    The options are `counts`, `durations`, `size`, `motion_scale`, `background` (the share of
    randoms), `scatter` and `ct_amplitude`.

    >>> simulate_events(size=16, counts=1000, durations=30, motion_scale=0).truth.shape
    torch.Size([8, 11, 16])
    """
    settings = SimulationSettings.parse({"events": True, "seed": seed, **options})
    isotope, voxel = find_isotope("F-18"), _BODY[2] / (settings.size or 64)
    assert isotope is not None
    rng = np.random.default_rng([seed, 3])
    ring = Ring(voxel / 0.8, rng)
    milliseconds = max(round(1000 * settings.gate_durations[0]), 1)
    edges = np.append(np.arange(0, milliseconds, _BLOCK_MS), milliseconds) / 1000
    blocks = np.stack([edges[:-1], edges[1:]], 1)
    amplitudes = breathe(blocks.mean(1), rng) * (settings.motion_scale > 0)
    step = voxel / 2 / _DIAPHRAGM / max(settings.motion_scale, 1e-3)
    levels, level_of_block = np.unique(np.rint(amplitudes / step), return_inverse=True)
    states = [0.0, 1.0, settings.ct_amplitude, *(levels * step).tolist()]
    phantom = Torso(1, settings.motion_scale, np.random.default_rng([seed, 0]), states)
    grid = Grid(tuple(round(size / voxel) for size in (LENGTH, *_BODY[1:])), (voxel,) * 3)
    source = _Source(phantom, grid, ring, settings.scatter)

    left = 2 ** (-blocks.mean(1) / isotope.half_life)
    seconds = np.diff(edges) * left
    share = 0.2 if settings.background is None else settings.background
    counts = settings.counts or 2e6
    activity, mu_map = source.render(0)
    pilot = _PILOT_DECAYS / float(activity.sum())
    # The decays to track for a unit of activity in a voxel, in a second at the start.
    rate = pilot * counts * (1 - share) / len(source.pairs(0, pilot, rng)) / seconds.sum()
    parts = []
    for level in track(range(len(levels)), "Tracking photons"):
        weights = seconds * (level_of_block == level)
        rows = source.pairs(3 + level, rate * weights.sum(), rng)
        parts.append((rows, rng.choice(len(blocks), len(rows), p=weights / weights.sum())))
    expected = counts * share * seconds * left / (seconds * left).sum()
    prompts, origins = _in_time([*parts, source.randoms(expected, rng)], len(blocks), rng)
    delayeds, _ = _in_time([source.randoms(expected, rng)], len(blocks), rng)

    annihilations = _BQ_PER_ML * isotope.positron_fraction * (voxel / 20) ** 3
    calibration = float(np.float32(ring.calibration * rate / STEEPEST / annihilations))
    scan = ListModeScan(
        *(ring.scanner, blocks, prompts, delayeds if share else None, calibration, isotope, "HFS"),
        metadata={"CorrectedImage": "NORM"},
        format="simulated",
    )
    study = ListModeStudy(scan, grid, True, Image(source.render(2)[1], source.fine))
    truths = source.coarse(activity) * _BQ_PER_ML, source.coarse(mu_map)
    return ListModeSimulation(settings, study, *truths, amplitudes, origins, phantom, ring)


class _Source:
    """The torso in voxels half as wide as the image's, and longer than the scanner."""

    def __init__(self, phantom: Torso, grid: Grid, ring: Ring, scatters: bool) -> None:
        self._phantom, self._ring, self._scatters = phantom, ring, scatters
        self._voxel = grid.spacing[0] / 2
        self._beyond = math.ceil((_BODY[0] - grid.extent[0]) / 2 / self._voxel)
        planes, rows, columns = (2 * size for size in grid.shape)
        self.fine = Grid((planes + 2 * self._beyond, rows, columns), (self._voxel,) * 3)
        self._singles = np.zeros(len(ring.scanner))

    def render(self, state: int) -> tuple[Tensor, Tensor]:
        axes = [(torch.arange(size) - (size - 1) / 2) * self._voxel for size in self.fine.shape]
        return self._phantom.render(axes, state, self._voxel)

    def coarse(self, fine: Tensor) -> Tensor:
        return functional.avg_pool3d(fine[None, self._beyond : -self._beyond], 2)[0]

    def pairs(self, state: int, decays: float, rng: np.random.Generator) -> Rows:
        """Return the coincidences when a unit of activity in a voxel gives so many `decays`."""
        activity, mu_map = (each.numpy() for each in self.render(state))
        rounds = math.ceil(decays * float(activity.sum()) / _DECAYS_AT_ONCE) or 1
        body = activity.astype(float) * (decays / rounds), mu_map / 10, self._voxel, self._scatters
        crystals = self._ring.numbers, self._ring.scanner.efficiencies, self._singles
        return self._recorded(
            np.concatenate([track_pairs(*body, *crystals, rng) for _ in range(rounds)])
        )

    def randoms(
        self, expected: NDArray[np.float64], rng: np.random.Generator
    ) -> tuple[Rows, NDArray[np.int64]]:
        """Pair singles by chance, and return them with their blocks."""
        blocks = np.repeat(np.arange(len(expected)), rng.poisson(expected))
        # Too few singles were counted to tell crystals apart, so rings and columns are pooled.
        numbers, rates = self._ring.numbers, self._ring.scanner.efficiencies.astype(float)
        own, singles = rates[numbers], self._singles[numbers]
        rates[numbers] *= np.outer(singles.sum(1) / own.sum(1), singles.sum(0) / own.sum(0))
        rows = np.zeros((0, 4), np.uint32)
        while (missing := len(blocks) - len(rows)) > 0:
            new = np.full((2 * missing + 16, 4), RANDOM, np.uint32)
            new[:, :2] = rng.choice(len(rates), (len(new), 2), p=rates / rates.sum())
            new[:, 2] = rng.integers(TOF_BINS, size=len(new))
            rows = np.concatenate([rows, self._recorded(new)[:missing]])
        return rows, blocks

    def _recorded(self, rows: Rows) -> Rows:
        """Keep the pairs that are in coincidence, with the higher crystal first as PETSIRD asks."""
        rows = rows[self._ring.scanner.geometric(rows[:, 0], rows[:, 1]) > 0]
        swapped = rows[:, 0] < rows[:, 1]
        rows[swapped, :2] = rows[swapped, 1::-1]
        rows[swapped, 2] = TOF_BINS - 1 - rows[swapped, 2]
        return rows


def _in_time(
    parts: list[tuple[Rows, NDArray[np.int64]]], count: int, rng: np.random.Generator
) -> tuple[TimedEvents, NDArray[np.uint8]]:
    rows, blocks = (np.concatenate(each) for each in zip(*parts, strict=True))
    rows = rows[np.argsort(blocks + rng.random(len(blocks)))]
    offsets = np.append(0, np.bincount(blocks, minlength=count).cumsum())
    return TimedEvents(Events.of(*rows.T[:3]), offsets), rows[:, 3].astype(np.uint8)
