"""Asking an estimator for the motion between the gates, which it cannot see in their data."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from learned_motion.core.grid import Grid
from learned_motion.core.motion import voxel_sizes
from learned_motion.deform.fields import inverse
from learned_motion.deform.sampling import pull
from learned_motion.deform.smoothing import gaussian_blur, resize
from learned_motion.motion.estimators.base import MotionEstimator
from learned_motion.motion.models.base import gate_fields
from learned_motion.motion.models.control_grid import ControlGrid
from learned_motion.motion.models.sampled import SampledModel
from learned_motion.solvers.variational.corrections import corrections
from learned_motion.solvers.variational.level import Level
from learned_motion.solvers.variational.model import Model, Solution

_CORRECTION_ITERATIONS, _LITERAL_CORRECTION_ITERATIONS = 2, 6
_BLUR, _WHOLE_BLUR = 1.2, 0.7
# A few views show only part of a displacement, so the corrections are magnified.
_WHOLE_GAIN = 1.5
# A network takes a faint difference for noise. So what remains is magnified, until it is this
# share of the template's contrast, but at most so many times.
_CONTRAST, _MOST_GAIN = 0.4, 2.5


@dataclass(frozen=True)
class Estimation:
    """An estimator, and how it is asked. The solution that it is shown must have a template.

    A few views show only part of a displacement, but the template fills in the rest of a gate's
    image. So each image is the moved template plus a reconstruction of what that leaves
    unexplained in the gate's own data, as in McKinnon and Bates's method.

    Attributes:
        literal: whether the estimator gets the gates on the study's grid, and its answer stands.
    """

    estimator: MotionEstimator
    literal: bool = False

    def as_given(self, solution: Solution) -> SampledModel:
        """Return the fields from the reference gate, or from a known template, to every gate."""
        model, level, gates = solution.model, solution.model.level, solution.gates()
        images = gates + corrections(model, gates, _LITERAL_CORRECTION_ITERATIONS)
        images = _blurred(_after_template(model, images), _WHOLE_BLUR)
        grid, reference = level.study.grid, 0 if model.parts.known else level.settings.reference
        images = resize(images, grid.shape) * level.scales.intensity
        motion = self._estimate(level, images, grid, reference)
        return SampledModel(ControlGrid.over(grid), model.parts.timeline.stops, motion.to(gates))

    def whole(self, solution: Solution) -> Tensor:
        """Return the fields, in mm, from the first of the timeline's stops to each of them."""
        (model, variables), level = solution, solution.model.level
        path = model.path(variables)
        assert path is not None
        gates = model.gates(variables, path)
        changes = corrections(model, gates, _CORRECTION_ITERATIONS)
        if path.action == "mass":
            # The network would take the brightening of compressed tissue for more motion.
            template = model.images.moved(variables).expand_as(gates)
            gates = replace(path, action="intensity").to_gates(template)
        images = _blurred(_after_template(model, gates + _WHOLE_GAIN * changes), _WHOLE_BLUR)
        return self._estimate(level, _lifted(level, images), level.grid, 0).to(gates)

    def remaining(self, solution: Solution) -> Tensor:
        """Return for each gate the field, in mm, by which the template should first be pulled."""
        (model, variables), level = solution, solution.model.level
        path = model.path(variables)
        assert path is not None
        controls, template = (
            path.motion.controls,
            _blurred(model.images.moved(variables)[None], _BLUR),
        )
        changes = corrections(model, model.gates(variables, path), _CORRECTION_ITERATIONS)
        sizes = controls.sizes(changes)
        undone = inverse(path.fields / sizes, iterations=6, tolerance=0.02) * sizes
        aligned = pull(changes[:, None], controls.in_voxels(undone, level.grid))[:, 0]
        aligned = _blurred(aligned, _BLUR)
        gain = float(_CONTRAST * template.std() / aligned.std().clamp(min=1e-12))
        aligned = aligned * min(max(gain, 1), _MOST_GAIN)
        if model.parts.known:
            images = _lifted(level, torch.cat([template, template + aligned]))
            return self._estimate(level, images, level.grid, 0)[1:].to(template)
        # What all gates share is an error of the template, and no motion.
        images = _lifted(level, template + aligned - aligned.mean(0))
        fields = self._estimate(level, images, level.grid, 0).to(template)
        return fields - fields.mean(0)

    def _estimate(self, level: Level, images: Tensor, grid: Grid, reference: int) -> Tensor:
        images = images.clamp(min=0) if level.scales.nonnegative else images
        action = level.settings.action
        found = self.estimator.estimate(images, grid, reference, action=action)
        return gate_fields(found, grid, len(images)).to(images) * voxel_sizes(grid, images)


def _after_template(model: Model, gates: Tensor) -> Tensor:
    template = model.level.template
    if template is None or model.parts.timeline.gates[0] == 0:
        return gates
    return torch.cat([template[None], gates])


def _lifted(level: Level, images: Tensor) -> Tensor:
    """Raise signed images, since a network sees nothing below zero."""
    return images if level.scales.nonnegative else images - images[0].min()


def _blurred(images: Tensor, voxels: float) -> Tensor:
    return gaussian_blur(images, [voxels] * (images.ndim - 1))
