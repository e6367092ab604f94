"""A study on one grid of the pyramid, with the scales that its data imply.

Images are in units of the study's typical intensity and costs are in nats. That is what makes
the result independent of the study's units.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.study import Study
from learned_motion.deform.smoothing import gaussian_blur, resize, resize_field
from learned_motion.operators.attenuation import gate_mu_map
from learned_motion.operators.gate_model import GateModel
from learned_motion.solvers.variational import data_term
from learned_motion.solvers.variational.settings import TvSettings
from learned_motion.solvers.variational.terms import Differences, Term, lengths, squares

_COARSEST_PIXELS = 64
# What voxels cannot represent counts as noise: this many times the data's size per voxel across.
_MODEL_ERROR = 1.0
_SHARPENING = 1.0
# Times the noise's pull on a pixel, in an image that is so many pixels across.
_TV_WEIGHT, _TV_PIXELS = 0.7, 110
_QUADRATIC_EDGE = 0.1
# An end plane counts as empty below this share of the mean plane's total.
_EMPTY_END = 0.2


def pyramid(grid: Grid, levels: int | None) -> list[Grid]:
    """Return grids from coarse to fine. Planes stay, because the projectors depend on them."""
    if levels is None:
        levels = 1 + max(round(math.log2(max(grid.shape[-2:]) / _COARSEST_PIXELS)), 1)
    shapes = [
        (
            *grid.shape[:-2],
            *(max(math.ceil(size / 2**k), min(size, 16)) for size in grid.shape[-2:]),
        )
        for k in reversed(range(levels))
    ]
    return [
        grid if shape == grid.shape else grid.with_shape(shape) for shape in dict.fromkeys(shapes)
    ]


def field_of_view(grid: Grid) -> float:
    """Return the length in mm to which kernels and displacements are scaled."""
    return math.sqrt(grid.extent[-1] * grid.extent[-2])


class Scales:
    """What the data say about a study before it is solved.

    Attributes:
        intensity: the typical value of the object.
        rough: a blurred static image, in units of that.
        noise: each gate's standard deviation, or None for counts.
    """

    def __init__(self, study: Study, settings: TvSettings) -> None:
        models = gate_models(study, settings, pyramid(study.grid, None)[0])
        rough = relax(models, models[0].data.new_zeros(models[0].domain_shape), 15)
        size = rough.double().abs()
        self.intensity = float(size.square().sum() / size.sum())
        if not 0 < self.intensity < math.inf:
            raise InputError(
                "The data show nothing inside the image. Check that the sinograms are not "
                "empty, and that the geometry and the image's size are right."
            )
        self.rough = rough / self.intensity
        self.data_term = settings.data_term or ("poisson" if study.noise == "poisson" else "l2")
        self.signal = [_size(model.forward(rough)) for model in models]
        self.noise = None
        if self.data_term != "poisson":
            self.noise = [
                settings.noise_level or data_term.estimate_noise(gate.data) for gate in study.gates
            ]
        self.nonnegative = (
            not self._looks_signed(study, models)
            if settings.nonnegative is None
            else settings.nonnegative
        )

    def _looks_signed(self, study: Study, models: Sequence[GateModel]) -> bool:
        """Tell whether the template is negative in places, or the data more than noise explains."""
        if study.template is not None and study.template.min() < -0.1 * self.intensity:
            return True
        return any(
            (model.data - model.background < -4 * noise - 0.02 * signal).float().mean() > 0.005
            for model, noise, signal in zip(models, self.noise or (), self.signal, strict=False)
        )


class Level:
    """The data term and the image prior on one grid.

    Attributes:
        template: the known image at time 0, if any.
        closed: whether the image holds a mass, none of which passes through its ends.
        noise_pull: the deviation with which one gate's noise pulls on a voxel. A prior has to
            be about as strong to resist it.
    """

    def __init__(self, study: Study, settings: TvSettings, scales: Scales, grid: Grid) -> None:
        self.grid, self.gates = grid, len(study.gates)
        self.differences = Differences(grid.shape, grid.spacing)
        self.smoothing = settings.tv_smoothing
        self._study, self._settings = study, settings
        models = gate_models(study, settings, grid)
        self.data = data_term.DataTerm(models, _likelihoods(models, scales), scales.intensity)
        self.rough = resize(scales.rough, grid.shape)
        self.closed = scales.nonnegative and (
            grid.ndim == 2
            or bool(self.rough[[0, -1]].mean((1, 2)).max() < _EMPTY_END * self.rough.mean())
        )
        self.template = None
        if study.template is not None:
            self.template = _shrink(study.template.to(self.rough), grid) / scales.intensity
        white = torch.randn(grid.shape, generator=torch.Generator().manual_seed(settings.seed))
        widths = [grid.spacing[-1] / step for step in grid.spacing]
        band = gaussian_blur(white, widths) - gaussian_blur(white, [2 * w for w in widths])
        change = band.to(self.rough) * self.rough.abs().clamp(max=1)
        self.noise_pull = math.sqrt(
            self.data.information(self.rough, change) / float(change.square().sum())
        )

    def prior(self, images: Tensor, gates: float) -> Term:
        """Return the penalty on images that each rest on the data of so many gates."""
        weight = _TV_WEIGHT * self._settings.prior_weight * self.noise_pull * math.sqrt(gates)
        # The pull falls as the pixel size to the power 1.5, but an edge's cost only in proportion.
        weight *= math.sqrt(_pixels_across(self.grid.shape) / _TV_PIXELS)
        # In 3D a voxel has more neighbours to hold it.
        weight *= math.sqrt(2 / self.grid.ndim)
        gradient = self.differences.vectors(images)
        if self._settings.prior == "quadratic":
            return squares(gradient, weight / _QUADRATIC_EDGE)
        return lengths(gradient, weight, self.smoothing)

    def move_attenuation(self, fields: Tensor) -> None:
        """Pull the study's mu-map by each gate's field from the reference, in voxels."""
        self.data.models = gate_models(self._study, self._settings, self.grid, fields)

    @property
    def attenuation_moves(self) -> bool:
        study = self._study
        return study.mu_map is not None and any(gate.mu_map is None for gate in study.gates)


def gate_models(
    study: Study, settings: TvSettings, grid: Grid, fields: Tensor | None = None
) -> list[GateModel]:
    models = []
    for index, gate in enumerate(study.gates):
        field = None if fields is None else resize_field(fields[index], study.grid.shape)
        if (mu_map := gate_mu_map(study, index, field)) is not None:
            mu_map = resize(mu_map, grid.shape)
        models.append(
            GateModel(
                gate, grid, mu_map, resolution_mm=settings.resolution_mm, device=settings.device
            )
        )
    return models


def relax(models: Sequence[GateModel], image: Tensor, iterations: int) -> Tensor:
    """Bring an image closer to the data of some gates by SIRT, which needs no weights."""
    ones = torch.ones_like(image)
    rays = [_reciprocal(model.forward(ones)) for model in models]
    voxels = _reciprocal(torch.stack([m.adjoint(torch.ones_like(m.data)) for m in models]).sum(0))
    for _ in range(iterations):
        update = torch.zeros_like(image)
        for model, ray in zip(models, rays, strict=True):
            left = model.data - model.background - model.forward(image)
            update += model.adjoint(left * ray)
        image = image + update * voxels
    return image


def _likelihoods(models: Sequence[GateModel], scales: Scales) -> list[data_term.Likelihood]:
    if scales.noise is None:
        return [data_term.Poisson(float(model.data.mean())) for model in models]
    kind = data_term.Laplace if scales.data_term == "l1" else data_term.Gaussian
    across = _pixels_across(models[0].domain_shape)
    return [
        kind(math.hypot(noise, _MODEL_ERROR * (signal or max(scales.signal)) / across))
        for noise, signal in zip(scales.noise, scales.signal, strict=True)
    ]


def _shrink(image: Tensor, grid: Grid) -> Tensor:
    """Resize, and undo the blur that resizing, warping and projecting add on a coarse grid."""
    if image.shape == grid.shape:
        return image
    small = resize(image, grid.shape)
    return small + _SHARPENING * (small - gaussian_blur(small, [0.7, 0.7]))


def _pixels_across(shape: Sequence[int]) -> float:
    return math.sqrt(shape[-2] * shape[-1])


def _size(values: Tensor) -> float:
    return float(values.double().square().mean().sqrt())


def _reciprocal(values: Tensor) -> Tensor:
    """Invert sums of weights, damped where they are so small that noise would take over."""
    return torch.where(values > 0, 1 / (values + 0.02 * values.mean()), 0)
