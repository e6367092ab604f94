"""The one loop of the EM family. A subclass of `Plan` adds a prior; see `priors`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Protocol, Self

import torch
from torch import Tensor

from learned_motion.core.errors import SolverError
from learned_motion.core.progress import track
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.subsets import Group, schedule

# From a template, the groups of subsets and whether the pass is the last, to what `em_pass` gives.
Pass = Callable[[Tensor, list[Group], bool], tuple[Tensor, float]]

# A subset without counts through a voxel must not set it to zero, whence it could never return.
_LEAST_FACTOR = 0.05
# Values this far below the mean become zero before they turn into slow subnormal numbers.
_NEGLIGIBLE = 1e-12


class Evidence(Protocol):
    """What the counts say about smoothing. Each best value is that for half of the counts."""

    def noise(self) -> float: ...
    def best_updates(self, per_pass: int) -> int: ...
    def best_width(self, plan: "Plan") -> float: ...


@dataclass(frozen=True)
class Plan:
    """Plain EM: `updates` updates of the image, `per_pass` of them in each pass over the data.

    Attributes:
        amount: how much a subclass smooths, in the unit of the setting that `key` names.
        from_data: whether the smoothing was chosen from the counts, and not by the user.
        converges: whether the image is a maximum, and so is the same from any start or grid.
    """

    updates: int
    per_pass: int
    amount: float = 0.0
    from_data: bool = False

    key: ClassVar[str | None] = None
    converges: ClassVar[bool] = False
    # In simulations, the best smoothing goes with this power of the counts.
    count_exponent: ClassVar[float] = 0.38

    @property
    def iterations(self) -> int:
        """The number of passes over the data."""
        return math.ceil(self.updates / self.per_pass)

    def chosen(self, evidence: Evidence, keeps_updates: bool) -> Self:
        """Return the plan with the smoothing that suits the counts."""
        if keeps_updates:
            return self
        updates = evidence.best_updates(self.per_pass)
        return replace(self, updates=updates, from_data=True).for_counts(2)

    def for_counts(self, ratio: float) -> Self:
        """Return the plan for `ratio` times the counts. What the user has set stays as it is."""
        factor = ratio**self.count_exponent if self.from_data else 1
        if self.key is None:
            return replace(self, updates=max(1, round(self.updates * factor)))
        return replace(self, amount=self.amount * factor)

    def details(self) -> dict[str, Any]:
        return {
            **({} if self.key is None else {self.key: self.amount}),
            "chosen_from_data": self.from_data,
            "iterations": self.iterations,
            "subsets": self.per_pass,
            "updates": self.updates,
        }

    def one_pass(self, model: JointModel) -> Pass:
        return partial(em_pass, model)

    def finished(self, model: JointModel, template: Tensor) -> Tensor:
        """Return what becomes of the last pass's template."""
        return template

    def iterate(
        self, model: JointModel, start: Tensor | None = None, done: int = 0, label: str = ""
    ) -> Iterator[tuple[Tensor, float]]:
        """Yield the template and the log-likelihood after each pass but the first `done`."""
        passes = schedule(self.updates, model.data.subsets, self.per_pass)
        template = model.uniform() if start is None else start * (model.total_sensitivity > 0)
        one_pass, remaining = self.one_pass(model), range(done, len(passes))
        for index in track(remaining, label) if label else remaining:
            template, likelihood = one_pass(template, passes[index], index == len(passes) - 1)
            if not template.sum().isfinite():
                raise SolverError(
                    "The reconstruction diverged. Check the scale of the data, the multiplicative "
                    "factors and the mu-map."
                )
            yield template, likelihood

    def run(
        self, model: JointModel, start: Tensor | None = None, label: str = ""
    ) -> tuple[Tensor, list[float]]:
        """Return the finished template, and the log-likelihood in each pass."""
        curve = []
        for template, likelihood in self.iterate(model, start, label=label):  # noqa: B007
            curve.append(likelihood)
        return self.finished(model, template), curve


def em_pass(
    model: JointModel, template: Tensor, groups: list[Group], last: bool = False
) -> tuple[Tensor, float]:
    """Go through the data once, with one update for each group of subsets.

    With a single group this is equation (10) of Öktem et al., which never lowers the likelihood.
    Returns the new template, and the log-likelihood that the subsets had before their updates.
    """
    total = 0.0
    for group in groups:
        ratio, likelihood = model.backproject_ratio(template, group)
        sensitivity = model.sensitivity(group)
        factor = torch.where(sensitivity > 0, ratio / sensitivity, 1)
        template = template * (factor.clamp_(min=_LEAST_FACTOR) if len(groups) > 1 else factor)
        total += likelihood
    return torch.where(template > _NEGLIGIBLE * model.level, template, 0), total
