"""Choosing how much to smooth, on counts that the image has not seen.

The counts are split at random. Images from one half, from smooth to sharp, are scored by the
likelihood of the other half, and the best amount is then corrected to the full counts.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from learned_motion.core.progress import track
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.plan import Plan
from learned_motion.solvers.em.settings import MlemSettings

_UPDATES = {"rdp": 96, "tv": 144, "gaussian": 60}
_LARGE_STUDY_VOXELS = 12_000_000


@dataclass(frozen=True)
class Choice:
    """The plan, and the amounts that were tried with the held-out log-likelihood of each."""

    plan: Plan
    tried: tuple[float, ...] = ()
    scores: tuple[float, ...] = ()

    def for_counts(self, ratio: float) -> Plan:
        """Return the plan for other counts. What the user has set stays as it is."""
        return self.plan.for_counts(ratio) if self.tried else self.plan

    def details(self) -> dict[str, float | str | bool]:
        plan = self.plan
        amount = {"strength" if plan.penalised else "fwhm_mm": plan.amount}
        return {
            "prior": plan.prior,
            **({} if plan.prior == "none" else amount),
            "chosen_from_data": bool(self.tried),
            "iterations": math.ceil(plan.updates / plan.per_pass),
            "subsets": plan.per_pass,
            "updates": plan.updates,
        }


def is_large(data: GatedData) -> bool:
    return len(data.gates) * data.study.grid.size > _LARGE_STUDY_VOXELS


def choose_plan(
    data: GatedData, fields: Tensor | None, settings: MlemSettings, updates: int | None = None
) -> Choice:
    """Complete the settings from the data. `updates` stands in for unset `iterations`."""
    plain = settings.prior in ("none", "gaussian") and settings.iterations is not None
    per_pass = 1 if plain and settings.subsets is None else data.subsets
    if settings.iterations is not None:
        updates = settings.iterations * per_pass
    amount = settings.fwhm_mm if settings.prior == "gaussian" else settings.strength
    usual = _UPDATES.get(settings.prior, 0)
    plan = Plan(settings.prior, updates or usual, per_pass, amount or 0.0, settings.gamma)
    if (updates if settings.prior == "none" else amount) is not None:
        return Choice(plan)
    fitted, held_out = (JointModel(half, fields) for half in data.halves())
    tried, scores = [], []
    for value, template in _candidates(plan, fitted):
        tried.append(value)
        scores.append(held_out.log_likelihood(template + 1e-3 * fitted.uniform()))
        if scores[-1] < max(scores):
            break
    best = _peak(tried, scores)
    plan = (
        replace(plan, updates=round(best)) if plan.prior == "none" else replace(plan, amount=best)
    )
    return Choice(plan.for_counts(2), tuple(tried), tuple(scores))


def _candidates(plan: Plan, model: JointModel) -> Iterator[tuple[float, Tensor]]:
    template = model.uniform()
    if plan.prior == "gaussian":
        template, _ = replace(plan, prior="none").run(model)
    done = 0
    for step in track(range(16), "Choosing the smoothness"):
        if plan.prior == "none":
            more = max(1, done // 2)
            template, _ = replace(plan, updates=more).run(model, template)
            done += more
            yield done, template
        elif plan.prior == "gaussian":
            width = 12 * min(model.data.study.grid.spacing) / 1.25**step
            yield width, replace(plan, amount=width).filtered(model, template)
        else:
            strength = 1.0 / 2**step
            template, _ = replace(plan, amount=strength, updates=24).run(model, template)
            yield strength, template


def _peak(values: list[float], scores: list[float]) -> float:
    best = int(np.argmax(scores))
    if best in (0, len(values) - 1):
        return values[best]
    around = slice(best - 1, best + 2)
    curve = np.polyfit(np.log(values[around]), np.subtract(scores[around], scores[best]), 2)
    return math.exp(-curve[1] / (2 * curve[0]))
