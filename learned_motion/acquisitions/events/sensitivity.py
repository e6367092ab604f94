"""The counts that a scanner expects from each voxel."""

from functools import cached_property, lru_cache, partial
from typing import Any
from weakref import WeakKeyDictionary, proxy

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from learned_motion.acquisitions.card import uploaded
from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.posed import PoseTable
from learned_motion.acquisitions.events.sampling import PairSample
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.timing import TimeOfFlight
from learned_motion.acquisitions.events.tracing import Tracer
from learned_motion.acquisitions.events.transmission import MeanTransmission
from learned_motion.core.devices import is_card
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.motion import voxel_centres

_PAIRS_PER_VOXEL, _FEWEST_PAIRS, _MOST_PAIRS = 200, 16e6, 128e6
_GRIDS_KEPT = 6
_kept: WeakKeyDictionary[CrystalScanner, Any] = WeakKeyDictionary()


def sensitivity(
    scanner: CrystalScanner,
    grid: Grid,
    mu_map: Tensor | None = None,
    device: str = "cpu",
    events: Events | None = None,
    repeats: Any = None,
) -> Tensor:
    """Return the back projection of `efficiency * exp(-∫ mu)` over all pairs of crystals, in mm.

    The part without attenuation is computed once for a scanner and a grid: from every pair, or
    from an even sample where there are more than 200 for each voxel or 128 million. It is then
    multiplied by each voxel's mean transmission, which is quick to find for any `mu_map` (1/cm on
    the grid; below zero counts as 0). If the `events` have poses, it is the mean over those,
    where each event stands for its `repeats`.

    >>> scanner = CrystalScanner.of([[0, 0, -100], [0, 0, 100]])
    >>> sensitivity(scanner, Grid((1, 1, 3), (2, 2, 2))).tolist()
    [[[2.0, 2.0, 2.0]]]
    """
    if mu_map is not None and tuple(mu_map.shape) != grid.shape:
        raise InputError(f"The mu-map has the shape {tuple(mu_map.shape)}, not {grid.shape}.")
    if scanner not in _kept:
        _kept[scanner] = lru_cache(_GRIDS_KEPT)(partial(_OnGrid, proxy(scanner)))
    home = device if is_card(device) else "cpu"
    parts: _OnGrid = _kept[scanner](grid, home)
    poses, plain = None, parts.unattenuated
    if events is not None and events.pose is not None and (poses := events.poses):
        shares = plain.new_tensor(poses.shares(events.pose, repeats))
        plain = torch.tensordot(shares, parts.in_poses(poses), 1)
    if mu_map is None or not (mu_map > 0).any():
        return plain.to(device, copy=True)
    values = mu_map.detach().to(home, torch.float32).clamp(min=0)
    return (plain * parts.transmission(poses)(values)).to(device)


class _OnGrid:
    def __init__(self, scanner: CrystalScanner, grid: Grid, device: str) -> None:
        self._scanner, self._grid, self._device = scanner, grid, device
        self.in_poses = lru_cache(1)(partial(_OnGrid._in_poses, proxy(self)))
        self.transmission = lru_cache(2)(partial(_OnGrid._transmission, proxy(self)))

    @cached_property
    def unattenuated(self) -> Tensor:
        most = min(max(_PAIRS_PER_VOXEL * self._grid.size, _FEWEST_PAIRS), _MOST_PAIRS)
        sample = PairSample(self._scanner, most)
        tracer = Tracer(self._scanner.positions, self._grid, self._window())
        if not is_card(self._device):
            return torch.from_numpy(tracer.spread(sample.part, sample.parts))
        total = torch.zeros(self._grid.shape, device=self._device)
        for part in map(sample.part, range(sample.parts)):
            assert part.factors is not None
            lines = tracer.on_card(part.events, self._device)
            total += lines.spread(uploaded(part.factors, self._device))
        return total

    def _in_poses(self, poses: PoseTable) -> Tensor:
        """The grid is as long as the scanner, so nothing is seen beyond its ends."""
        grid, axis = self._grid, int(np.abs(self._grid.direction[0]).argmax())
        longer = grid.planes(axis, -1, grid.shape[axis] + 1)
        values = functional.pad(self.unattenuated, [0, 0] * (2 - axis) + [1, 1])[None, None]
        centres, size = voxel_centres(grid).to(values), values.new_tensor(longer.shape)
        images = values.new_empty(len(poses.typical), *grid.shape)
        for image, matrix in zip(images, poses.typical, strict=True):
            to_voxels = values.new_tensor(np.linalg.inv(matrix @ longer.affine)[:3])
            places = (2 * (centres @ to_voxels[:, :3].T + to_voxels[:, 3]) + 1) / size - 1
            places = places.flip(-1).view(1, *grid.shape, 3)
            image.copy_(functional.grid_sample(values, places, "bilinear", "border", False)[0, 0])
        return images

    def _transmission(self, poses: PoseTable | None) -> MeanTransmission:
        matrices = np.eye(4)[None] if poses is None else poses.typical
        return MeanTransmission(self._scanner, self._grid, self._device, matrices)

    def _window(self) -> TimeOfFlight | None:
        """Return all bins as one, if pairs from some voxels may fall outside them."""
        tof, grid = self._scanner.tof, self._grid
        if tof is None:
            return None
        corners = np.array(list(np.ndindex(2, 2, 2))) * (np.array(grid.shape) - 1)
        places = corners @ grid.affine[:3, :3].T + grid.origin
        if np.linalg.norm(places - self._scanner.centre, axis=1).max() + tof.fwhm < tof.reach:
            return None
        return TimeOfFlight.from_edges([-tof.reach, tof.reach], tof.fwhm)
