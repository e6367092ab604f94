"""Choosing how much to smooth, from the counts alone.

A prior's strength is a fixed multiple of the measured noise. A stopping point or a filter's width
is found on half of the counts, as the one whose image comes closest to a denoised image of the
other half. The likelihood of the other half would be the textbook score, but it rewards fitting
the small errors of the projector and the warp, and so chooses images that are far too noisy.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from learned_motion.acquisitions.sinograms.measurements import measurements_of
from learned_motion.core.motion import MotionModel
from learned_motion.core.progress import track
from learned_motion.objectives.priors import Prior
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.noise import gradient_noise
from learned_motion.solvers.em.osem import osem
from learned_motion.solvers.em.plan import Plan
from learned_motion.solvers.em.priors import PLANS, Rdp
from learned_motion.solvers.em.settings import MlemSettings

# A penalised image is then within a few percent of its maximum.
_UPDATES, _FEWER_UPDATES = 72, 48
# With subsets enough, events gain under 1% in their lesions from more passes than these.
_PASSES = 4
_MOST_CANDIDATES = 15


def choose_plan(
    data: GatedData,
    motion: MotionModel | None,
    settings: MlemSettings,
    updates: int | None = None,
    prior: Prior | None = None,
) -> Plan:
    """Complete the settings from the data.

    `updates` stands in for unset `iterations`, and `prior` is the object of `prior=custom`.
    """
    kind = PLANS[settings.prior]
    plain = not kind.converges and settings.iterations is not None
    per_pass = 1 if plain and settings.subsets is None else data.subsets
    if settings.iterations is not None:
        updates = settings.iterations * per_pass
    usual = per_pass * math.ceil((_FEWER_UPDATES if data.large else _UPDATES) / per_pass)
    amount = getattr(settings, kind.key) if kind.key else None
    offered: dict[str, Any] = settings.model_dump(exclude_none=True) | {"prior": prior}
    own = {each.name: offered[each.name] for each in fields(kind) if each.name in offered}
    plan = kind(updates or usual, per_pass, amount or 0.0, **own)
    if amount is not None:
        return plan
    plan, gate = plan.chosen(_Counts(data, motion), updates is not None), data.study.gates[0]
    if isinstance(plan, Rdp) and settings.gamma is None:
        plan = plan.sharpened(measurements_of(gate).most_gamma(gate))
        if updates is None and plan.gamma > Rdp.gamma and per_pass * _PASSES == _FEWER_UPDATES:
            return replace(plan, updates=_FEWER_UPDATES)
    return plan


class _Counts:
    """Scores the images of one half of the counts against a denoised image of the other."""

    def __init__(self, data: GatedData, motion: MotionModel | None) -> None:
        self._data, self._motion = data, motion

    def noise(self) -> float:
        return gradient_noise(self._data)

    def best_updates(self, per_pass: int) -> int:
        def candidates(model: JointModel) -> Iterator[tuple[float, Tensor]]:
            template, done = None, 0
            while True:
                more = max(1, done // 2)
                template, done = osem(model, more, template, per_pass), done + more
                yield done, template

        return round(self._best(candidates(self._halves[0])))

    def best_width(self, plan: Plan) -> float:
        model = self._halves[0]
        template = osem(model, plan.updates, per_pass=plan.per_pass)
        widest = 16 * min(model.data.study.grid.spacing)
        widths = (widest / 1.25**step for step in range(_MOST_CANDIDATES))
        return self._best((mm, replace(plan, amount=mm).finished(model, template)) for mm in widths)

    @cached_property
    def _halves(self) -> tuple[JointModel, Tensor]:
        """The model of one half, and the denoised image of the other."""
        fitted, held_out = (JointModel(half, self._motion) for half in self._data.halves())
        plan = Rdp(_FEWER_UPDATES, self._data.subsets).chosen(self, True).for_counts(0.5)
        return fitted, plan.run(held_out, label="Reconstructing half the counts")[0]

    def _best(self, ever_sharper: Iterable[tuple[float, Tensor]]) -> float:
        (model, target), tried, errors = self._halves, [], []
        steps = track(range(_MOST_CANDIDATES), "Choosing the smoothness")
        for _, (value, template) in zip(steps, ever_sharper, strict=False):
            # Weighted, so that the few voxels that are hardly seen do not decide.
            squares = (template - target).square() * model.prior_weights
            tried.append(value)
            errors.append(float(squares.cpu().double().sum()))
            if errors[-1] > min(errors):
                break
        return _lowest(tried, errors)


def _lowest(values: list[float], errors: list[float]) -> float:
    """Return the value of least error, from a parabola through the best and its neighbours."""
    best = int(np.argmin(errors))
    if best in (0, len(values) - 1):
        return values[best]
    around = slice(best - 1, best + 2)
    curve = np.polyfit(np.log(values[around]), np.subtract(errors[around], errors[best]), 2)
    return math.exp(-curve[1] / (2 * curve[0]))
