"""A reconstruction with every choice made."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from pydantic import InstanceOf
from torch import Tensor

from learned_motion.core.errors import SolverError
from learned_motion.core.progress import track
from learned_motion.deform.smoothing import gaussian_blur
from learned_motion.objectives.priors import Prior
from learned_motion.objectives.relative_difference import RelativeDifference
from learned_motion.objectives.total_variation import TotalVariation
from learned_motion.solvers.em.custom_prior import CustomPrior
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.osem import em_pass
from learned_motion.solvers.em.penalised import penalised_pass
from learned_motion.solvers.em.settings import PriorName
from learned_motion.solvers.em.slab import Slab
from learned_motion.solvers.em.subsets import Group, schedule
from learned_motion.solvers.ranks import Ranks

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
# The best amount of smoothing goes with this power of the counts.
_COUNT_EXPONENTS = {"rdp": -0.5, "tv": -0.5, "gaussian": -0.2, "none": 0.38, "custom": 0.0}


@dataclass(frozen=True)
class Plan:
    """`updates` updates of the image, `per_pass` of them in each pass over the data.

    `amount` is the strength of a penalty, or the FWHM in mm of the `gaussian` filter. `custom`
    is the user's own prior, which no saved plan holds.
    """

    prior: PriorName
    updates: int
    per_pass: int
    amount: float = 0.0
    gamma: float = 2.0
    custom: InstanceOf[Prior] | None = None

    @property
    def penalised(self) -> bool:
        return self.prior in ("rdp", "tv", "custom")

    @property
    def iterations(self) -> int:
        """The number of passes over the data."""
        return math.ceil(self.updates / self.per_pass)

    def for_counts(self, ratio: float) -> "Plan":
        """Return the plan that suits `ratio` times as many counts."""
        factor = ratio ** _COUNT_EXPONENTS[self.prior]
        if self.prior == "none":
            return replace(self, updates=max(1, round(self.updates * factor)))
        return replace(self, amount=self.amount * factor)

    def passes(self, model: JointModel) -> list[list[Group]]:
        return schedule(self.updates, model.data.subsets, self.per_pass)

    def iterate(
        self, model: JointModel, template: Tensor, done: int = 0, label: str | None = None
    ) -> Iterator[tuple[Tensor, float]]:
        """Yield the template and the log-likelihood after each pass but the first `done`."""
        passes = self.passes(model)
        # A user's prior may reach further than to the next plane.
        slab = Slab.of(len(template), model.data.ranks if self.custom is None else Ranks())
        prior = self._prior(model, slab) if self.penalised else None
        remaining = range(done, len(passes))
        for index in track(remaining, label) if label else remaining:
            if prior is None:
                template, likelihood = em_pass(model, template, passes[index])
            else:
                groups, last = passes[index], index == len(passes) - 1
                template, likelihood = penalised_pass(model, template, groups, prior, last, slab)
            if not template.sum().isfinite():
                raise SolverError(
                    "The reconstruction diverged. Check the scale of the data, the multiplicative "
                    "factors and the mu-map."
                )
            yield template, likelihood

    def filtered(self, model: JointModel, template: Tensor) -> Tensor:
        """Apply the Gaussian filter, if there is one, within the voxels that are seen."""
        if self.prior != "gaussian":
            return template
        sigmas = [self.amount / _FWHM_PER_SIGMA / step for step in model.data.study.grid.spacing]
        seen = model.total_sensitivity > 0
        blurred, coverage = gaussian_blur(torch.stack([template, seen.float()]), sigmas)
        return torch.where(seen, blurred / coverage, 0)

    def run(
        self, model: JointModel, start: Tensor | None = None, label: str | None = None
    ) -> tuple[Tensor, list[float]]:
        """Return the finished template, and the log-likelihood in each pass."""
        template = model.uniform() if start is None else start
        curve = []
        for template, likelihood in self.iterate(model, template, label=label):  # noqa: B007, B020
            curve.append(likelihood)
        return self.filtered(model, template), curve

    def _prior(self, model: JointModel, slab: Slab) -> Prior:
        if self.custom is not None:
            return CustomPrior(self.custom, self.amount, model)
        weights = self.amount * slab.widened(model.prior_weights)
        if self.prior == "tv":
            return TotalVariation(0.05 * model.level, weights, min(model.data.study.grid.spacing))
        return RelativeDifference(self.gamma, 0.01 * model.level, weights)
