"""A user's own estimator as a stage."""

from dataclasses import dataclass, replace

import torch

from learned_motion.core.errors import InputError
from learned_motion.core.motion import Motion, MotionModel, voxel_sizes
from learned_motion.motion.estimate import Estimate
from learned_motion.motion.estimators.base import MotionEstimator, Stage
from learned_motion.motion.models.base import gate_fields
from learned_motion.motion.models.sampled import SampledModel
from learned_motion.motion.series import Series


@dataclass(frozen=True, eq=False)
class Outside(Stage):
    """Calls `estimate`, checks what it returns, and keeps that as its samples."""

    estimator: MotionEstimator

    def improve(self, series: Series, found: Estimate) -> Estimate:
        images, grid, name = series.images, series.grid, type(self.estimator).__name__
        evidence = {"weights": series.weights.clone(), "action": series.action}
        # It gets copies to do with as it likes, and may well optimise with autograd.
        with torch.enable_grad():
            model = self.estimator.estimate(images.clone(), grid, series.reference, **evidence)
        if isinstance(model, Motion):
            fields = model.displacement.detach().to(images)
        elif isinstance(model, MotionModel):
            fields = gate_fields(model, grid, len(images)).to(images) * voxel_sizes(grid, images)
        else:
            raise InputError(
                f"{name}.estimate must return a Motion or another MotionModel, not "
                f"{type(model).__name__}."
            )
        if fields.shape != (wanted := (len(images), grid.ndim, *grid.shape)):
            raise InputError(
                f"{name}.estimate must return a displacement of shape {wanted}, which is "
                f"(gate, component, [z,] y, x), not {tuple(fields.shape)}."
            )
        if not fields.isfinite().all():
            raise InputError(f"{name}.estimate returned a displacement that is not finite.")
        sampled = SampledModel.on(grid, fields.clone()).anchored_at(series.reference)
        return replace(found, fields=sampled)
