"""An image that may have missing voxels, for comparing and for resampling."""

import torch
from torch import Tensor

from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.deform.resampling import resample
from learned_motion.deform.smoothing import gaussian_blur
from learned_motion.motion import missing
from learned_motion.motion.series import WeightedImage


class Measured:
    """One image, with what is known of its missing voxels and of its surroundings."""

    def __init__(self, values: Tensor, grid: Grid, name: str) -> None:
        self.values, self.grid = values.float(), grid
        if self.values.isinf().any():
            raise InputError(
                f"The {name} holds infinite values; make them NaN if they are missing."
            )
        self.known = missing.measured(self.values)
        self.background = missing.background(self.values, self.known)

    @property
    def is_blank(self) -> bool:
        shown = self.values[self.known]
        return not len(shown) or bool(shown.max() == shown.min())

    def weighted(self) -> WeightedImage:
        """Return what the estimators compare."""
        padding = self.values.isfinite() & ~self.known
        known = self.known
        if padding.any():
            # Interpolation has usually mixed the padding into the voxels beside it.
            known = known & (gaussian_blur(padding.float(), [0.5] * self.grid.ndim) < 0.05)
        values = missing.without_dark_outliers(self.values, known).nan_to_num()
        return WeightedImage(values, known.float(), self.grid)

    def onto(self, grid: Grid, field: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the image on a grid, through a field in its voxels, and where it was measured.

        There is one interpolation, from the image's own voxels, as ITK does it. Small holes are
        closed, and all else that is NaN or lies beyond the image is background.
        """
        finite = self.values.isfinite()
        values = missing.continued(self.values, finite)
        if not finite.all():
            near = finite | (gaussian_blur(finite.float(), [1.0] * grid.ndim) > 0.5)
            values = torch.where(near, values, self.background)
        layers = torch.stack([values, torch.ones_like(values), self.known.float()])
        values, within, known = resample(layers, self.grid, grid, antialias=False, field=field)
        return torch.where(within > 0, values, self.background), known > 0.999
