"""Images of what the gates' data hold beyond their present images."""

import torch
from torch import Tensor

from learned_motion.motion.models.timeline import accumulate
from learned_motion.objectives.conjugate_gradients import conjugate_gradients
from learned_motion.solvers.variational.data_fit import reciprocal
from learned_motion.solvers.variational.model import Model

# Courses in time below this share of the slowest one's size are damped.
_FAINT_COURSE = 0.2


def corrections(model: Model, gates: Tensor, iterations: int) -> Tensor:
    """Reconstruct what each gate's image leaves unexplained, by conjugate gradients from zero.

    A wedge of views misses most edges, so such gates borrow from their neighbours in time.
    """
    level = model.level
    if level.wedged:
        return level.within_bore(_together(model, gates, 2 * iterations))
    pairs = zip(level.fits, gates, strict=True)
    return level.within_bore(torch.stack([fit.correction(gate, iterations) for fit, gate in pairs]))


def _together(model: Model, gates: Tensor, iterations: int) -> Tensor:
    fits, smoothing = model.level.fits, _smoothing_in_time(model).to(gates)
    roots = torch.cat([fit.ray_scales.flatten() for fit in fits]).sqrt()

    def project(changes: Tensor) -> Tensor:
        pairs = zip(fits, torch.tensordot(smoothing, changes, 1), strict=True)
        return torch.cat([fit.project(change).flatten() for fit, change in pairs]) * roots

    def back_project(rays: Tensor) -> Tensor:
        pairs = zip(fits, (rays * roots).split([f.model.data.numel() for f in fits]), strict=True)
        changes = [fit.back_project(part.view(fit.model.data.shape)) for fit, part in pairs]
        return torch.tensordot(smoothing, torch.stack(changes), 1)

    left = [fit.model.data - fit.expected(gate) for fit, gate in zip(fits, gates, strict=True)]
    changes = conjugate_gradients(
        project,
        torch.cat([rays.flatten() for rays in left]) * roots,
        reciprocal(torch.stack([fit.coverage for fit in fits]).sum(0)),
        iterations,
        transposed=back_project,
    )
    return torch.tensordot(smoothing, changes, 1)


def _smoothing_in_time(model: Model) -> Tensor:
    """Return a symmetric matrix over the gates that passes slow changes and damps fast ones."""
    timeline = model.parts.timeline
    curves = timeline.curves(torch.ones_like(timeline.durations), 1.0)
    courses = accumulate(curves, 0)[list(timeline.gates)]
    if not model.parts.known:
        courses = courses - courses.mean(0)
    shapes, sizes, _ = torch.linalg.svd(courses, full_matrices=False)
    return shapes * (sizes / (sizes + _FAINT_COURSE * sizes[0])) @ shapes.T
