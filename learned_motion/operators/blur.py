"""The resolution model."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from learned_motion.core.grid import Grid
from learned_motion.deform.smoothing import along_axes, gaussian_matrix
from learned_motion.operators.linear import LinearOperator

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


class GaussianBlur(LinearOperator, in_torch=True):
    """A Gaussian of `fwhm_mm`, one width or one for each axis. Zero leaves an axis as it is.

    A constant image stays constant up to its edges.
    """

    def __init__(self, grid: Grid, fwhm_mm: float | Sequence[float]) -> None:
        sigmas = np.asarray(fwhm_mm) / _FWHM_PER_SIGMA / grid.spacing
        self._matrices = [
            gaussian_matrix(size, float(sigma)) if sigma > 0 else None
            for size, sigma in zip(grid.shape, sigmas, strict=True)
        ]
        self.domain_shape = self.range_shape = grid.shape

    def forward(self, values: Tensor) -> Tensor:
        return along_axes(values, self._matrices)

    def adjoint(self, values: Tensor) -> Tensor:
        return along_axes(values, self._matrices, transposed=True)
