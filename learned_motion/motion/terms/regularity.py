"""A Gaussian prior on all gates' velocities, whose shape is learned from the study itself."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from learned_motion.deform.smoothing import along_axes
from learned_motion.motion.region import Region
from learned_motion.networks.series_posterior import cosine_matrix

# Correlation lengths, in control points, of the Gaussian kernels that are mixed: about an octave
# apart, up to half a region. The mixtures are only starts, from which the prior is fitted.
_LENGTHS = (0.8, 1.6, 3.0, 5.5, 16.0)
_FIRST_MIXTURE = (0.003, 0.03, 0.3, 0.6, 0.03)
_WIDE_MIXTURE = (1e-5, 1e-4, 0.005, 0.15, 0.85)
# How much of the neutral covariance between gates and between components always stays.
_GATE_FLOOR = 0.02
_COMPONENT_FLOOR = 0.05


class Anchor(NamedTuple):
    """Estimated velocities, and their expected error `(component, *controls)`, in mm."""

    velocity: Tensor
    spread: Tensor


@dataclass(frozen=True, eq=False)
class VelocityPrior:
    """The covariance `gates ⊗ components ⊗ space`, with the reference gate at rest.

    Space is a mixture of Gaussian kernels, with `variances` in mm², and is diagonal in the cosine
    basis. Velocities are made from white coefficients, `(batch, gate - 1, component, *controls)`.
    An `anchor` is a second Gaussian factor, which `LocalModel.restrained` applies.
    """

    region: Region
    reference: int
    variances: Tensor
    gates: Tensor
    components: Tensor
    anchor: Anchor | None = None

    @classmethod
    def around(cls, region: Region, velocity: Tensor, reference: int) -> "VelocityPrior":
        """Return a smooth prior of a velocity's size, in which neighbouring gates move alike."""
        size_mm = float(velocity.square().mean().sqrt()) + region.pixel_size
        variances = torch.tensor(_FIRST_MIXTURE, dtype=torch.float64) * size_mm**2
        components = torch.eye(region.ndim, dtype=torch.float64)
        return cls(region, reference, variances, _cycle(len(velocity), reference), components)

    @classmethod
    def wide(cls, region: Region, velocity: Tensor, reference: int) -> "VelocityPrior":
        """Return a prior that lets everything shift by four pixels."""
        variances = torch.tensor(_WIDE_MIXTURE).double() * (4 * region.pixel_size) ** 2
        return replace(cls.around(region, velocity, reference), variances=variances)

    def anchored_at(self, velocity: Tensor) -> "VelocityPrior":
        """Move the anchor, if any. Where the data were silent, a fit has not left it anyway."""
        return replace(self, anchor=self.anchor and Anchor(velocity, self.anchor.spread))

    def velocities(self, white: Tensor) -> Tensor:
        bases = [cosine_matrix(size) for size in self.region.controls.shape]
        smooth = along_axes(white * self._amplitudes, bases, transposed=True)
        return self._mix(smooth, self._mixing)

    def transposed(self, values: Tensor) -> Tensor:
        """Apply the transpose of `velocities`."""
        return self._spectrum(self._mix(values, self._mixing.T)) * self._amplitudes

    def whitened(self, velocities: Tensor) -> Tensor:
        """Invert `velocities`."""
        unmixed = self._mix(velocities, self._unmixing)
        return self._spectrum(unmixed) / self._amplitudes

    def coefficient_variances(self) -> Tensor:
        """Return the squared size of the velocity that each coefficient makes."""
        sizes = self.gates.diagonal()[:, None] * self.components.diagonal()
        return sizes.to(self._amplitudes).view(*sizes.shape, *[1] * self.region.ndim) * (
            self._amplitudes.square()
        )

    def refitted(self, fitted: Tensor, simulated: Tensor) -> "VelocityPrior":
        """Return the prior after one step towards the greatest marginal likelihood.

        `fitted` holds the coefficients that the data gave, and `simulated` those given by data
        drawn from this prior. At the maximum both are equally large in every respect, which is
        MacKay's fixed point.
        """
        fitted, simulated = fitted.cpu(), simulated.cpu()
        shares = self._kernels / self._kernels.sum(0)
        found, expected = (
            (shares * white.square().sum((1, 2)).mean(0)).flatten(1).sum(1).double()
            for white in (fitted, simulated)
        )
        growth = ((found + 0.3) / (expected + 0.3)).clamp(0.1, 5)
        cycle = _cycle(len(self.gates) + 1, self.reference)
        gates = _reshaped(self.gates, fitted, simulated, axis=1)
        components = _reshaped(self.components, fitted, simulated, axis=2)
        return replace(
            self,
            variances=(self.variances * growth).clamp(min=(1e-4 * self.region.pixel_size) ** 2),
            gates=gates.lerp(cycle, _GATE_FLOOR),
            components=components.lerp(torch.eye(self.region.ndim).double(), _COMPONENT_FLOOR),
        )

    def _mix(self, values: Tensor, matrix: Tensor) -> Tensor:
        mixed = matrix @ values.flatten(3).flatten(1, 2)
        return mixed.view(len(values), -1, *values.shape[2:])

    def _spectrum(self, values: Tensor) -> Tensor:
        return along_axes(values, [cosine_matrix(size) for size in self.region.controls.shape])

    @cached_property
    def _kernels(self) -> Tensor:
        squared = torch.zeros(())
        points = self.region.controls.points
        for size, length in zip(points.shape, points.extent, strict=True):
            frequencies = math.pi * torch.arange(size) / length * self.region.control_size
            squared = squared[..., None] + frequencies**2
        # The floor keeps `whitened` well conditioned, and the numbers normal.
        powers = [(-0.5 * length**2 * squared).clamp(min=-20).exp() for length in _LENGTHS]
        sizes = self.variances.tolist()
        return torch.stack(
            [v * power / power.mean() for v, power in zip(sizes, powers, strict=True)]
        )

    @cached_property
    def _amplitudes(self) -> Tensor:
        return self._kernels.sum(0).sqrt().to(self.region.device)

    @cached_property
    def _mixing(self) -> Tensor:
        """The root of `gates ⊗ components`, with rows of zeros for the reference."""
        root = _power(self.gates, 0.5)
        rows = [root[: self.reference], torch.zeros_like(root[:1]), root[self.reference :]]
        mixing = torch.kron(torch.cat(rows), _power(self.components, 0.5))
        return mixing.float().to(self.region.device)

    @cached_property
    def _unmixing(self) -> Tensor:
        return torch.linalg.pinv(self._mixing)


def _reshaped(covariance: Tensor, fitted: Tensor, simulated: Tensor, axis: int) -> Tensor:
    """Stretch a covariance along one axis of the coefficients, keeping its mean variance at 1."""
    # A few imagined observations keep it from following noise when the data say little.
    imagined = 3 * torch.eye(len(covariance), dtype=torch.float64)
    rows = [white.movedim(axis, 0).flatten(1) for white in (fitted, simulated)]
    found = (rows[0] @ rows[0].T).double() / len(fitted)
    expected = (rows[1] @ rows[1].T).double() / len(simulated)
    found = found * (expected.trace() + 1e-12) / (found.trace() + 1e-12)
    root = _power(covariance, 0.5) @ _power(expected + imagined, -0.5)
    stretched = root @ (found + imagined) @ root.T
    return stretched / stretched.diagonal().mean()


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=1e-12) ** exponent @ vectors.T


def _cycle(gates: int, reference: int) -> Tensor:
    """Return the covariance of a closed random walk that starts from the reference."""
    steps = (torch.arange(gates, dtype=torch.float64) - reference) % gates
    steps = steps[steps > 0]
    bridge = torch.minimum(steps[:, None], steps) - steps[:, None] * steps / gates
    return bridge / bridge.diagonal().mean()
