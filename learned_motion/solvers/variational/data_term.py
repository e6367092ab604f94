"""How well gate images explain the data, in nats."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.sinogram import Sinogram, read_views
from learned_motion.operators.gate_model import GateModel
from learned_motion.solvers.variational.terms import Term, random_signs

_DIFFERENCE_ORDER = 6
_DEVIATION_PER_MEDIAN = 1.4826


class Likelihood(Protocol):
    """A model of one gate's noise."""

    def misfit(self, expected: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        """Return the negative log-likelihood above its least, and its gradient."""

    def precision(self, expected: Tensor) -> Tensor | float:
        """Return the inverse of each bin's variance."""


class Gaussian:
    """The squared error."""

    def __init__(self, deviation: float) -> None:
        self._deviation = deviation

    def misfit(self, expected: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        error = (expected - data) / self._deviation
        return error.square().sum() / 2, error / self._deviation

    def precision(self, expected: Tensor) -> Tensor | float:
        return self._deviation**-2


class Laplace(Gaussian):
    """The absolute error, rounded off within the noise, so that outliers count for little."""

    def misfit(self, expected: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        error = (expected - data) / self._deviation
        length = (error.square() + 1).sqrt()
        return math.sqrt(2) * (length - 1).sum(), math.sqrt(2) / self._deviation * error / length


class Poisson:
    """The Kullback-Leibler divergence, continued as a parabola where hardly a count is expected."""

    def __init__(self, mean_counts: float) -> None:
        self._floor = 0.02 * mean_counts or 1e-3

    def misfit(self, expected: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        mean = expected.clamp(min=self._floor)
        below, ratio = expected - mean, data / mean
        slope, pull = 1 - ratio, ratio.clamp(min=1) * below / self._floor
        divergence = mean - data + torch.xlogy(data, ratio) + below * (slope + pull / 2)
        return divergence.sum(), slope + pull

    def precision(self, expected: Tensor) -> Tensor | float:
        return 1 / expected.clamp(min=5 * self._floor)


class DataTerm:
    """The sum over gates of a likelihood, for images in units of `intensity`."""

    def __init__(
        self, models: Sequence[GateModel], likelihoods: Sequence[Likelihood], intensity: float
    ) -> None:
        self.models, self.likelihoods, self.intensity = models, likelihoods, intensity

    def __call__(self, frames: Tensor) -> Term:
        def probe(generator: torch.Generator) -> Tensor:
            draws = []
            for model, likelihood, frame in self._with(frames.detach()):
                expected = self._expected(model, frame)
                noise = random_signs(expected, generator) * likelihood.precision(expected) ** 0.5
                draws.append(model.adjoint(noise) * self.intensity)
            return (frames * torch.stack(draws)).sum()

        return Term(_Misfit.apply(frames, self), probe)

    def misfit(self, frames: Tensor, differentiate: bool) -> tuple[Tensor, Tensor | None]:
        """Return the value and, if asked, the gradient, holding one sinogram at a time."""
        value = frames.new_zeros((), dtype=torch.float64)
        gradients = []
        for model, likelihood, frame in self._with(frames):
            part, slope = likelihood.misfit(self._expected(model, frame), model.data)
            value += part
            if differentiate:
                gradients.append(model.adjoint(slope * self.intensity))
        return value, torch.stack(gradients) if differentiate else None

    def information(self, image: Tensor, change: Tensor) -> float:
        """Return the squared signal-to-noise ratio of a change to an image, per gate."""
        total = 0.0
        for model, likelihood in zip(self.models, self.likelihoods, strict=True):
            root = likelihood.precision(self._expected(model, image)) ** 0.5
            total += float((model.forward(change * self.intensity) * root).square().sum())
        return total / len(self.models)

    def _with(self, frames: Tensor) -> "zip[tuple[GateModel, Likelihood, Tensor]]":
        return zip(self.models, self.likelihoods, frames, strict=True)

    def _expected(self, model: GateModel, frame: Tensor) -> Tensor:
        return model.forward(frame * self.intensity) + model.background


class _Misfit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, frames: Tensor, term: DataTerm) -> Tensor:
        value, ctx.slope = term.misfit(frames.detach(), ctx.needs_input_grad[0])
        return value

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.slope * gradient, None


def estimate_noise(sinogram: Sinogram) -> float:
    """Estimate the deviation of white noise from the finest detail along the detector."""
    views = sinogram.shape[-2]
    sample = read_views(sinogram, np.arange(0, views, math.ceil(views / 32))).astype(np.float64)
    order = min(_DIFFERENCE_ORDER, sample.shape[-1] - 1)
    detail = np.abs(np.diff(sample, order)) / math.sqrt(math.comb(2 * order, order))
    # Exact zeros are bins that were masked or clipped, and say nothing about the noise.
    detail = detail[detail > 0]
    return _DEVIATION_PER_MEDIAN * float(np.median(detail)) if detail.size else 0.0
