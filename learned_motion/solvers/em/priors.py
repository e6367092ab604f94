"""Each value of `prior=`, with all that EM needs to know of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from learned_motion.acquisitions.sinograms.measurements import measurements_of
from learned_motion.core.errors import SolverError
from learned_motion.core.units import FWHM_PER_SIGMA
from learned_motion.deform.smoothing import gaussian_blur
from learned_motion.objectives.priors import Prior
from learned_motion.objectives.relative_difference import RelativeDifference
from learned_motion.objectives.total_variation import TotalVariation
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.penalised import Derivatives, penalised_pass
from learned_motion.solvers.em.plan import Evidence, Pass, Plan
from learned_motion.solvers.em.slab import Slab
from learned_motion.solvers.em.subsets import Group
from learned_motion.solvers.ranks import Ranks

# Before a filter, EM runs this many times as long as it best would without one.
_FILTERED_OVERRUN = 3
# A prior's curvature shortens the steps. Up to this, a simulated image's total is within 1%.
_STRENGTH_PER_UPDATE = 0.02
# With this, no voxel of simulated scans passes 1.7 times the truth; with half, some pass twice.
_LEAST_WEIGHT_PER_GAMMA = 3.0
# The activity around a voxel: a lone one is 2% of it, and air counts as a tenth of the mean.
_AROUND_VOXELS, _AIR = 1.5, 0.1


@dataclass(frozen=True)
class Filtered(Plan):
    """Plain EM, and then a Gaussian filter within the voxels that are seen."""

    key, count_exponent = "fwhm_mm", -0.2

    def chosen(self, evidence: Evidence, keeps_updates: bool) -> Self:
        plan = self
        if not keeps_updates:
            plan = replace(self, updates=_FILTERED_OVERRUN * evidence.best_updates(self.per_pass))
        return replace(plan, amount=evidence.best_width(plan), from_data=True).for_counts(2)

    def finished(self, model: JointModel, template: Tensor) -> Tensor:
        sigmas = [self.amount / FWHM_PER_SIGMA / step for step in model.data.study.grid.spacing]
        seen = model.total_sensitivity > 0
        blurred, coverage = gaussian_blur(torch.stack([template, seen.float()]), sigmas)
        return torch.where(seen, blurred / coverage, 0)


@dataclass(frozen=True)
class Penalised(Plan, ABC):
    """The maximum of the likelihood less a penalty between neighbours."""

    key, converges, count_exponent = "strength", True, -0.5

    @property
    @abstractmethod
    def strength_per_noise(self) -> float:
        """The multiple of least squared error in simulations, in 2D and 3D and at all counts."""

    @abstractmethod
    def penalty(self, model: JointModel, weights: Tensor) -> Prior: ...

    def raised(self, model: JointModel) -> float:
        """Return how far gamma was raised to suit a modelled blur."""
        return 0.0

    def chosen(self, evidence: Evidence, keeps_updates: bool) -> Self:
        return replace(self, amount=self.strength_per_noise * evidence.noise(), from_data=True)

    def one_pass(self, model: JointModel) -> Pass:
        slab, raised = Slab.of(model.shape[0], model.data.ranks), self.raised(model)

        def weighed(template: Tensor, groups: list[Group], last: bool) -> tuple[Tensor, float]:
            weights = self.amount * model.prior_weights
            if raised:
                # A lone hot voxel costs only weight / gamma for each unit of its height, and the
                # blur hides it from the data. So it grows wherever noise pulls harder than that,
                # and the pull goes with the root of the sensitivity over the activity around.
                around = gaussian_blur(template, [_AROUND_VOXELS] * template.ndim)
                least = weights / (around + _AIR * model.level + 1e-30)
                weights = weights.maximum(least.mul_(_LEAST_WEIGHT_PER_GAMMA * raised).sqrt_())
            penalty = self.penalty(model, slab.widened(weights))
            derivatives = partial(penalty.derivatives, grid=model.data.study.grid)
            return penalised_pass(model, derivatives, slab, template, groups, last, raised > 0)

        return weighed


@dataclass(frozen=True)
class Rdp(Penalised):
    gamma: float = 2.0

    @property
    def strength_per_noise(self) -> float:
        # It is 10 at gamma=2. A larger gamma weakens the prior on the noise's differences too.
        return 10.0 * (self.gamma + 2) / 4

    def sharpened(self, most: float) -> Self:
        """Return the plan with as large a gamma as its updates can converge for, up to `most`."""
        room = _STRENGTH_PER_UPDATE * self.updates / max(self.amount, 1e-9)
        gamma = max(min(most, room * (self.gamma + 2) - 2), self.gamma)
        return replace(self, gamma=gamma, amount=self.amount * ((gamma + 2) / (self.gamma + 2)))

    def raised(self, model: JointModel) -> float:
        gate = model.data.study.gates[0]
        return max(min(self.gamma, measurements_of(gate).most_gamma(gate)) - Rdp.gamma, 0)

    def details(self) -> dict[str, Any]:
        return super().details() | {"gamma": self.gamma}

    def penalty(self, model: JointModel, weights: Tensor) -> Prior:
        return RelativeDifference(self.gamma, 0.01 * model.level, weights)


@dataclass(frozen=True)
class Tv(Penalised):
    strength_per_noise = 0.65

    def penalty(self, model: JointModel, weights: Tensor) -> Prior:
        return TotalVariation(0.05 * model.level, weights, min(model.data.study.grid.spacing))


@dataclass(frozen=True)
class Custom(Plan):
    """A user's prior. It is shown only the study's grid, and acts on the voxels that are seen."""

    prior: Prior = field(kw_only=True)

    key, converges = "strength", True

    def chosen(self, evidence: Evidence, keeps_updates: bool) -> Self:
        return replace(self, amount=1.0)

    def one_pass(self, model: JointModel) -> Pass:
        derivatives: Derivatives = partial(self._derivatives, model)
        # It may reach further than to the next plane, so ranks cannot divide its work.
        return partial(penalised_pass, model, derivatives, Slab(model.shape[0], Ranks()))

    def _derivatives(self, model: JointModel, template: Tensor) -> tuple[Tensor, Tensor]:
        both, seen = template.new_zeros(2, *template.shape), model.crop(model.total_sensitivity) > 0
        parts = self.prior.derivatives(model.crop(template), model.data.study.grid)
        for whole, part in zip(both, parts, strict=True):
            model.crop(whole).copy_(torch.where(seen, self.amount * part.detach(), 0))
        if not both.isfinite().all():
            raise SolverError(
                f"The gradient of the prior {self.prior!r} is not finite. The first image is "
                "uniform, so add a small constant under any root of its differences."
            )
        return both[0], both[1]


PLANS: dict[str, type[Plan]] = {
    "none": Plan,
    "gaussian": Filtered,
    "rdp": Rdp,
    "tv": Tv,
    "custom": Custom,
}
