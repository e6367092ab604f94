"""A study on one grid of the pyramid."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from learned_motion.core.grid import Grid
from learned_motion.core.study import Study
from learned_motion.deform.smoothing import gaussian_blur, resize
from learned_motion.objectives.differences import Differences
from learned_motion.solvers.variational.data_fit import GateFit
from learned_motion.solvers.variational.grids import visible
from learned_motion.solvers.variational.scales import Scales, gate_models
from learned_motion.solvers.variational.settings import TvSettings
from learned_motion.solvers.variational.terms import random_signs

_SHARPENING = 1.0
# An end plane counts as empty below this share of the mean plane's total.
_EMPTY_END = 0.2
# Streaks from a wedge vary less than this along their direction, relative to across: about 70°.
_WEDGE = 0.13


class Level:
    """The data on one grid, and how firmly they hold an image.

    Attributes:
        fits: each gate's data.
        template: the known image at time 0, if any.
        closed: whether the image holds a mass, none of which passes through its ends.
        noise_pull: the deviation with which one gate's noise pulls on a voxel. A prior has to
            be about as strong to resist it.
        local_pull: each voxel's own, as a multiple of that, where the rays have weights.
    """

    def __init__(self, study: Study, settings: TvSettings, scales: Scales, grid: Grid) -> None:
        self.grid, self.gates = grid, len(study.gates)
        self.study, self.settings, self.scales = study, settings, scales
        self.differences = Differences(grid.shape, grid.spacing)
        self.smoothing = settings.tv_smoothing
        self._models = gate_models(study, settings, grid)
        self.use_rays(None)
        self.rough = resize(scales.rough, grid.shape)
        mask = visible(study, grid)
        self._visible = None if mask is None else mask.to(self.rough)
        self.closed = scales.nonnegative and (
            grid.ndim == 2
            or bool(self.rough[[0, -1]].mean((1, 2)).max() < _EMPTY_END * self.rough.mean())
        )
        self.template = None
        if study.template is not None:
            self.template = _shrink(study.template.to(self.rough), grid) / scales.intensity
        self.noise_pull, self.local_pull = self._pulls()

    def use_rays(self, rays: Sequence[Tensor] | None) -> None:
        """Fit only the rays that are marked in each gate; None stands for all."""
        self._rays = rays
        self.fits = self.fits_of(rays)

    def fits_of(self, rays: Sequence[Tensor] | None) -> list[GateFit]:
        return [
            self.scales.fit(gate, model, None if rays is None else rays[gate])
            for gate, model in enumerate(self._models)
        ]

    def within_bore(self, images: Tensor) -> Tensor:
        return images if self._visible is None else images * self._visible

    def move_attenuation(self, fields: Tensor) -> None:
        """Pull the study's mu-map by each gate's field from the reference, in voxels."""
        self._models = gate_models(self.study, self.settings, self.grid, fields)
        self.use_rays(self._rays)

    @property
    def attenuation_moves(self) -> bool:
        study = self.study
        return study.mu_map is not None and any(gate.mu_map is None for gate in study.gates)

    @cached_property
    def wedged(self) -> bool:
        """Whether there are several gates, most of which are seen from one direction only."""
        generator, alike = torch.Generator().manual_seed(self.settings.seed), 0.0
        for fit in self.fits:
            streaks = fit.back_project(random_signs(fit.model.data, generator))
            slopes = self.differences.vectors(gaussian_blur(streaks, [1.0, 1.0]))[-2:].flatten(1)
            across, along = torch.linalg.eigvalsh((slopes @ slopes.T).cpu().double()).tolist()[::-1]
            alike += along / max(across, 1e-300) / self.gates
        return self.gates > 1 and alike < _WEDGE

    def _pulls(self) -> tuple[float, Tensor | None]:
        """Measure how much the data say about fine, random changes to the object."""
        grid, body = self.grid, self.rough.abs().clamp(max=1)
        white = torch.randn(grid.shape, generator=torch.Generator().manual_seed(self.settings.seed))
        widths = [grid.spacing[-1] / step for step in grid.spacing]
        band = gaussian_blur(white, widths) - gaussian_blur(white, [2 * w for w in widths])
        change = band.to(body) * body
        weighted = any(weights is not None for weights in self.scales.weights)
        information, local, coverage = 0.0, torch.zeros_like(body), torch.zeros_like(body)
        for fit in self.fits:
            precision = fit.term.precision(fit.expected(self.rough))
            information += float((fit.project(change) * precision**0.5).square().sum())
            if weighted:
                rays = torch.ones_like(fit.model.data)
                local += fit.back_project(rays * precision)
                coverage += fit.back_project(rays)
        pull = math.sqrt(information / self.gates / float(change.square().sum()))
        if not weighted:
            return pull, None
        local = gaussian_blur(local, widths) / gaussian_blur(coverage, widths).clamp(min=1e-30)
        typical = (local * body.square()).sum() / body.square().sum()
        return pull, (local / typical).clamp(min=0.01).sqrt()


def _shrink(image: Tensor, grid: Grid) -> Tensor:
    """Resize, and undo the blur that resizing, warping and projecting add on a coarse grid."""
    if image.shape == grid.shape:
        return image
    small = resize(image, grid.shape)
    return small + _SHARPENING * (small - gaussian_blur(small, [0.7, 0.7]))
