"""What attenuates and stays with the scanner, such as the couch and coils."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.acquisitions.events._kernels import PROJECT
from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.tracing import Lines, Tracer
from learned_motion.core.image import Image
from learned_motion.core.units import CM_PER_MM
from learned_motion.deform.resampling import resample

# Finer voxels change a line's integral little, and every pair of crystals is followed.
_VOXEL_MM = 3.0


class Hardware(Tracer):
    """The part of a map in 1/cm that attenuates between the crystals at `positions`."""

    def __init__(self, mu_map: Image, positions: NDArray[np.float32]) -> None:
        grid = mu_map.grid.coarsened(_VOXEL_MM)
        values = resample(mu_map.values.float(), mu_map.grid, grid).numpy()
        crystals = Tracer(positions, grid).points
        filled = np.argwhere(values > 0)
        filled = filled[((filled > crystals.min(0) - 1) & (filled < crystals.max(0) + 1)).all(1)]
        spans = np.stack([filled.min(0), filled.max(0) + 1], 1) if len(filled) else [(0, 1)] * 3
        self._exponents = values[tuple(slice(*span) for span in spans)] * np.float32(-CM_PER_MM)
        super().__init__(positions, grid.part(spans))

    def transmission(self, first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
        """Return `exp(-∫ mu)` between pairs of crystals."""
        lines = Lines(Events(first, second, np.zeros(len(first), np.uint16)))
        return np.exp(self.trace(PROJECT, lines, self._exponents)[0])
