"""Testing the motion against no motion, on views that neither has been fitted to."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from learned_motion.core.study import Study
from learned_motion.motion.check import Advantage, Verdict, together
from learned_motion.motion.models.sampled import SampledModel
from learned_motion.solvers.variational.data_fit import GateFit
from learned_motion.solvers.variational.model import Solution

# One view in so many is held out: more where there are plenty, since that sharpens the test.
_ONE_IN, _ONE_IN_PLENTY, _PLENTY = 5, 3, 24
# A gate with fewer views cannot spare one, and gives runs of bins instead.
_FEWEST_VIEWS, _RUN = 4, 4
# The score, in standard deviations, at which a model deserves more freedom.
_CLEAR = 5.0


def unseen_rays(study: Study, device: str) -> list[Tensor]:
    """Mark the rays to hold out in each gate, other ones from gate to gate.

    Whole views are the harder test: with few views, a wrong motion too can explain each view's
    rays from their neighbours.
    """
    marks = []
    for index, gate in enumerate(study.gates):
        *_, views, bins = shape = gate.sinogram.shape
        mark = torch.zeros(views, bins, dtype=torch.bool)
        if views < _FEWEST_VIEWS:
            mark[:, (torch.arange(bins) // _RUN + index) % _ONE_IN == 0] = True
        else:
            count = _ONE_IN_PLENTY if views >= _PLENTY else min(_ONE_IN, views)
            mark[torch.as_tensor(gate.geometry.subsets(study.grid, count)[index % count])] = True
        marks.append(mark.to(device).expand(shape))
    return marks


def judge(moving: Solution, resting: Solution, unseen: Sequence[Tensor]) -> Verdict:
    """Compare a solution with one in which nothing moves, and each gate with the reference.

    Fields that are all wrong in the same way confirm one another through their template, so the
    whole must beat a fit of its own without motion.
    """
    (model, variables), level = moving, moving.model.level
    fits, reference = level.fits_of(unseen), level.settings.reference
    path = model.path(variables)
    assert path is not None
    gates, estimated = model.gates(variables, path), model.parts.finds_motion
    alike = path.fields[reference].expand_as(path.motion.fields())
    held = SampledModel(path.motion.controls, path.motion.positions, alike)
    checked = [
        gate
        for gate, study_gate in enumerate(level.study.gates)
        if gate != reference and (estimated or _any(study_gate.motion))
    ]
    unmoved = model.gates(variables, replace(path, motion=held))
    own = {k: advantage(fits[k], gates[k], fits[k], unmoved[k]) for k in checked}
    return Verdict.of(own, estimated, together(_advantages(moving, resting, unseen)))


def rejection(
    verdict: Verdict, moving: Solution, resting: Solution, unseen: Sequence[Tensor]
) -> Verdict:
    """Reject every gate of a motion that has failed as a whole, with its score against rest."""
    whole = _advantages(moving, resting, unseen)
    scores = {gate: whole[gate].score for gate in verdict.scores}
    return replace(verdict, scores=scores, rejected=tuple(scores))


def clearly_better(first: Solution, second: Solution, unseen: Sequence[Tensor]) -> bool:
    """Tell whether a model with more freedom explains the unseen rays so well as to deserve it."""
    return together(_advantages(first, second, unseen)).score > _CLEAR


def _advantages(first: Solution, second: Solution, unseen: Sequence[Tensor]) -> list[Advantage]:
    fits = [solution.model.level.fits_of(unseen) for solution in (first, second)]
    return list(map(advantage, fits[0], first.gates(), fits[1], second.gates()))


def advantage(fit: GateFit, image: Tensor, other_fit: GateFit, other: Tensor) -> Advantage:
    """Return how much better the first image explains the rays in use than the other."""
    expected = fit.expected(image), other_fit.expected(other)
    first, second = (float(fit.term.misfit(values, fit.model.data)[0]) for values in expected)
    precision = fit.term.precision((expected[0] + expected[1]) / 2)
    variance = float(((expected[0] - expected[1]) * precision**0.5).square().sum())
    assert fit.used is not None
    # What even the better prediction leaves unexplained counts as noise.
    excess = max(2 * min(first, second) / max(int(fit.used.sum()), 1), 1)
    return Advantage(second - first, variance * excess)


def _any(values: Tensor | None) -> bool:
    return values is not None and bool(values.any())
