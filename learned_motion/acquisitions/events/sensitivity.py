"""The counts that a scanner expects from each voxel."""

from functools import cached_property, lru_cache, partial
from typing import Any
from weakref import WeakKeyDictionary, proxy

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions.card import uploaded
from learned_motion.acquisitions.events.sampling import PairSample
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.timing import TimeOfFlight
from learned_motion.acquisitions.events.tracing import Tracer
from learned_motion.acquisitions.events.transmission import MeanTransmission
from learned_motion.core.devices import is_card
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid

_PAIRS_PER_VOXEL, _FEWEST_PAIRS, _MOST_PAIRS = 200, 16e6, 128e6
_GRIDS_KEPT = 6
_kept: WeakKeyDictionary[CrystalScanner, Any] = WeakKeyDictionary()


def sensitivity(
    scanner: CrystalScanner, grid: Grid, mu_map: Tensor | None = None, device: str = "cpu"
) -> Tensor:
    """Return the back projection of `efficiency * exp(-∫ mu)` over all pairs of crystals, in mm.

    The part without attenuation is computed once for a scanner and a grid: from every pair, or
    from an even sample where there are more than 200 for each voxel or 128 million. It is then
    multiplied by each voxel's mean transmission, which is quick to find for any `mu_map` (1/cm on
    the grid; below zero counts as 0).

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
    if mu_map is None or not (mu_map > 0).any():
        return parts.unattenuated.to(device, copy=True)
    values = mu_map.detach().to(home, torch.float32).clamp(min=0)
    return (parts.unattenuated * parts.transmission(values)).to(device)


class _OnGrid:
    def __init__(self, scanner: CrystalScanner, grid: Grid, device: str) -> None:
        self._scanner, self._grid, self._device = scanner, grid, device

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

    @cached_property
    def transmission(self) -> MeanTransmission:
        return MeanTransmission(self._scanner, self._grid, self._device)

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
