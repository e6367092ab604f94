"""How well gate images explain the data, in nats."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from learned_motion.objectives.conjugate_gradients import conjugate_gradients
from learned_motion.objectives.data_terms import DataTerm
from learned_motion.operators.gate_model import GateModel
from learned_motion.solvers.variational.terms import Term, random_signs


@dataclass(frozen=True, eq=False)
class GateFit:
    """One gate's data, for images in units of `intensity`.

    Attributes:
        used: marks the rays that count, if not all do. `term` already leaves out the others.
    """

    model: GateModel
    term: DataTerm
    intensity: float = 1.0
    used: Tensor | None = None

    def project(self, image: Tensor) -> Tensor:
        return self.model.forward(image * self.intensity)

    def back_project(self, rays: Tensor) -> Tensor:
        return self.model.adjoint(rays) * self.intensity

    def expected(self, image: Tensor) -> Tensor:
        return self.project(image) + self.model.background

    def misfit(self, image: Tensor) -> float:
        return float(self.term.misfit(self.expected(image), self.model.data)[0])

    @cached_property
    def ray_scales(self) -> Tensor:
        """What turns a ray's value into the mean of the image along it; zero for unused rays."""
        scales = reciprocal(self.project(self.model.data.new_ones(self.model.domain_shape)))
        return scales if self.used is None else scales * self.used

    @cached_property
    def coverage(self) -> Tensor:
        """The back projection of all rays that count."""
        rays = torch.ones_like(self.model.data)
        return self.back_project(rays if self.used is None else rays * self.used)

    def correction(self, image: Tensor, iterations: int) -> Tensor:
        """Reconstruct what the image leaves unexplained, by conjugate gradients from zero."""
        roots = self.ray_scales.sqrt()
        return conjugate_gradients(
            lambda change: self.project(change) * roots,
            (self.model.data - self.expected(image)) * roots,
            reciprocal(self.coverage),
            iterations,
            transposed=lambda rays: self.back_project(rays * roots),
        )


def data_term(fits: Sequence[GateFit], frames: Tensor) -> Term:
    """Return the sum of the gates' misfits."""

    def probe(generator: torch.Generator) -> Tensor:
        draws = [
            fit.back_project(random_signs(fit.model.data, generator) * root)
            for fit, root in zip(fits, roots(), strict=True)
        ]
        return (frames * torch.stack(draws)).sum()

    def roots() -> list[Tensor | float]:
        if not known:
            pairs = zip(fits, frames.detach(), strict=True)
            known.extend(fit.term.precision(fit.expected(frame)) ** 0.5 for fit, frame in pairs)
        return known

    known: list[Tensor | float] = []
    return Term(_Misfit.apply(frames, fits), probe)


class _Misfit(torch.autograd.Function):
    """Finds the gradient with the value, and so holds one sinogram at a time."""

    @staticmethod
    def forward(ctx: Any, frames: Tensor, fits: Sequence[GateFit]) -> Tensor:
        value, ctx.slopes = frames.new_zeros(()), []
        for fit, frame in zip(fits, frames.detach(), strict=True):
            part, slope = fit.term.misfit(fit.expected(frame), fit.model.data)
            value += part
            if ctx.needs_input_grad[0]:
                ctx.slopes.append(fit.back_project(slope))
        return value

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return torch.stack(ctx.slopes).mul_(gradient), None


def rough_image(fits: Sequence[GateFit], iterations: int) -> Tensor:
    """Return one blurred image of all gates by SIRT, which needs to know nothing of the noise."""
    scales = reciprocal(torch.stack([fit.coverage for fit in fits]).sum(0))
    image = torch.zeros_like(scales)
    for _ in range(iterations):
        updates = [
            fit.back_project((fit.model.data - fit.expected(image)) * fit.ray_scales)
            for fit in fits
        ]
        image = image + torch.stack(updates).sum(0) * scales
    return image


def reciprocal(values: Tensor) -> Tensor:
    """Invert sums of weights, damped where they are so small that noise would take over."""
    return torch.where(values > 0, 1 / (values + 0.02 * values.mean()), 0)
