"""The share of each voxel's photon pairs that get through a mu-map.

It is an average over all lines through the voxel, and so is smooth. The scanner's pairs are
therefore gathered once into regular bundles on a coarser grid, and only those are followed.
"""

import math
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from learned_motion.acquisitions.card import uploaded
from learned_motion.acquisitions.events._kernels import BACK, TRANSMIT
from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.sampling import PairSample
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.tracing import Lines, Tracer
from learned_motion.core.devices import is_card
from learned_motion.core.grid import Grid
from learned_motion.core.kernels import in_chunks, kernel
from learned_motion.core.poses import Matrices, moved
from learned_motion.core.units import CM_PER_MM

_MOST_CELLS, _FEW_PLANES = (128, 80, 80), 32
_VIEWS, _TILTS_EACH_WAY, _FINEST_TILT = 48, 7, 0.05
_PAIRS_PER_CELL, _MOST_PAIRS = 150, 16e6
_MOST_THREADS = 4
# Voxels that the bundles miss take the ratio of their neighbourhood.
_NEIGHBOURS_WEIGHT = 1e-3


class MeanTransmission:
    """For a voxel, `sum(w * exp(-∫ mu)) / sum(w)`, where `w` is each line's sensitivity to it.

    The lines are moved by each of the `poses` in turn.
    """

    def __init__(self, scanner: CrystalScanner, grid: Grid, device: str, poses: Matrices) -> None:
        self._shape = grid.shape
        self._steps = [math.ceil(n / most) for n, most in zip(grid.shape, _MOST_CELLS, strict=True)]
        steps = np.array(self._steps)
        cells, sizes = -(-np.array(grid.shape) // steps), steps * grid.spacing
        coarse = Grid(tuple(cells), tuple(sizes), tuple(-(cells // 2) * sizes))
        # The bundles are in mm along the grid's own axes, from the cell in its middle.
        middle = grid.affine @ (*(cells // 2 * steps + (steps - 1) / 2), 1)
        crystals = moved(poses, scanner.positions).reshape(-1, 3) - middle[:3]
        crystals = crystals @ np.array(grid.direction)
        ends, weights = _bundles(scanner, crystals, coarse)
        first = np.arange(0, len(ends), 2, dtype=np.uint32)
        events = Events(first, first + 1, np.zeros(len(first), np.uint16))
        self._tracer, self._lines = Tracer(ends, coarse), Lines(events, factors=weights)
        if is_card(device):
            self._on_card = self._tracer.on_card(events, device), uploaded(weights, device)
            spread = self._on_card[0].spread(self._on_card[1])
        else:
            spread = torch.from_numpy(self._tracer.trace(BACK, self._lines)[1])
        self._unattenuated = self._on_voxels(spread)
        self._last: tuple[Tensor, Tensor] | None = None

    def __call__(self, mu_map: Tensor) -> Tensor:
        """`mu_map` is in 1/cm, on the device and not negative."""
        missing = [-size % step for size, step in zip(self._shape, self._steps, strict=True)]
        padded = functional.pad(mu_map[None], [n for each in missing[::-1] for n in (0, each)])
        coarse = functional.avg_pool3d(padded, self._steps)[0].mul_(CM_PER_MM).contiguous()
        if self._last is not None and self._last[0].equal(coarse):
            spread = self._last[1]  # Gates that are taken as still ask in turn.
        elif coarse.is_cpu:
            spread = torch.from_numpy(self._tracer.trace(TRANSMIT, self._lines, coarse.numpy())[1])
        else:
            lines, weights = self._on_card
            spread = lines.spread(lines.project(-coarse).exp_().mul_(weights))
        self._last = coarse, spread
        return torch.where(self._unattenuated > 0, self._on_voxels(spread) / self._unattenuated, 1)

    def _on_voxels(self, cells: Tensor) -> Tensor:
        values = cells[None, None]
        around = functional.avg_pool3d(functional.pad(values, [1] * 6), 3, 1)
        fine = functional.interpolate(
            values + _NEIGHBOURS_WEIGHT * around, scale_factor=self._steps, mode="trilinear"
        )
        return fine[0, 0, : self._shape[0], : self._shape[1], : self._shape[2]]


def _bundles(
    scanner: CrystalScanner, crystals: NDArray[Any], grid: Grid
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return the two ends of each bundle's middle line, and its summed efficiency.

    A bundle has a view, a tilt (the sine of its angle to the planes), and two offsets from the
    grid's middle at right angles to it: one within the planes, and one upwards.
    """
    length = float(np.ptp(crystals[:, 0]))
    tilt = max(_FINEST_TILT, length / math.hypot(length, 2 * scanner.radius, 1) / _TILTS_EACH_WAY)
    # Thick planes get two levels each, or the diaphragm would be blurred along the axis.
    level = grid.spacing[0] / (2 if grid.shape[0] <= _FEW_PLANES else 1)
    cells = np.array([tilt, math.pi / _VIEWS, level, min(grid.spacing[1:])])
    corner = np.array(grid.spacing) / 2 - grid.origin
    reach, radius = math.hypot(*corner), math.hypot(*corner[1:])
    # Very thin voxels would call for more offsets than the lines can fill.
    cells[2:] = np.maximum(cells[2:], reach / 256)
    halves = np.ceil(np.array([1, math.pi / 2, reach, radius]) / cells - 1e-9).astype(int)
    sample = PairSample(scanner, min(_PAIRS_PER_CELL * grid.size + 1e6, _MOST_PAIRS))
    by_pose = crystals.reshape(-1, len(scanner), 3).astype(np.float32)

    def gather(start: int, stop: int) -> NDArray[np.float32]:
        sums = np.zeros(2 * halves + 1, np.float32)
        for lines in map(sample.part, range(start, stop)):
            _gather(
                lines.events.first, lines.events.second, lines.factors, by_pose, 1 / cells, sums
            )
        return sums

    # Each thread has some 50 MB of sums of its own.
    sums = reduce(iadd, in_chunks(gather, sample.parts, sample.parts // _MOST_THREADS))
    ends = np.empty((np.count_nonzero(sums), 2, 3), np.float32)
    weights = np.empty(len(ends), np.float32)
    _list_bundles(sums, cells, reach, ends, weights)
    return ends.reshape(-1, 3), weights


@kernel
def _list_bundles(
    sums: NDArray[Any], cells: NDArray[Any], reach: float, ends: NDArray[Any], weights: NDArray[Any]
) -> None:
    (tilts, views, levels, offsets), count = sums.shape, 0
    for tilt in range(tilts):
        sine = min(max((tilt - tilts // 2) * cells[0], -1.0), 1.0)
        cosine = math.sqrt(1 - sine * sine)
        for view in range(views):
            angle = (view - views // 2) * cells[1]
            cos, sin = math.cos(angle), math.sin(angle)
            for level in range(levels):
                for offset in range(offsets):
                    if not sums[tilt, view, level, offset]:
                        continue
                    up, aside = (level - levels // 2) * cells[2], (offset - offsets // 2) * cells[3]
                    for end in range(2):
                        along = (2 * end - 1) * reach
                        forward = along * cosine - up * sine
                        ends[count, end, 0] = up * cosine + along * sine
                        ends[count, end, 1] = forward * sin + aside * cos
                        ends[count, end, 2] = forward * cos - aside * sin
                    weights[count], count = sums[tilt, view, level, offset], count + 1


@kernel
def _gather(
    first: NDArray[Any],
    second: NDArray[Any],
    weights: Any,
    crystals: NDArray[Any],
    per_cell: NDArray[Any],
    sums: NDArray[np.float32],
) -> None:
    for pair in range(len(first)):
        one, other, pose = first[pair], second[pair], np.uint32(pair) % np.uint32(len(crystals))
        z, y, x = crystals[pose, one, 0], crystals[pose, one, 1], crystals[pose, one, 2]
        dz, dy = crystals[pose, other, 0] - z, crystals[pose, other, 1] - y
        dx = crystals[pose, other, 2] - x
        if dx < 0:
            dz, dy, dx = -dz, -dy, -dx
        flat = np.sqrt(dx * dx + dy * dy) + 1e-9
        cos, sin, length = dx / flat, dy / flat, np.sqrt(flat * flat + dz * dz)
        aside = np.int64(np.rint((y * cos - x * sin) * per_cell[3])) + sums.shape[3] // 2
        up = (z * flat - (x * cos + y * sin) * dz) / length * per_cell[2] + sums.shape[2] // 2
        if 0 <= aside < sums.shape[3] and 0 <= up < sums.shape[2] - 1:
            tilt = np.int64(np.rint(dz / length * per_cell[0])) + sums.shape[0] // 2
            view = np.int64(np.rint(np.arcsin(sin) * per_cell[1])) + sums.shape[1] // 2
            # Shared between two levels, since rings and levels would beat against each other.
            level = np.int64(up)
            sums[tilt, view, level, aside] += weights[pair] * (level + 1 - up)
            sums[tilt, view, level + 1, aside] += weights[pair] * (up - level)
