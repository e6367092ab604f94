"""The size of the motion, gate by gate."""

from typing import Literal

from torch import Tensor

from learned_motion.core.motion import GateCheck, Motion, voxel_sizes
from learned_motion.deform.fields import jacobian_determinant
from learned_motion.deform.smoothing import gaussian_blur
from learned_motion.motion.check import Verdict


def object_mask(image: Tensor) -> Tensor:
    """Mark the voxels above a quarter of the object's typical intensity."""
    smooth = gaussian_blur(image.float(), [1.5] * image.ndim)
    smooth = smooth - smooth.min().clamp(max=0)
    root = (smooth / smooth.max().clamp(min=1e-30)).sqrt()
    # Weighted by the root, so that neither air nor a hot spot sets the level.
    typical = root.pow(3).sum() / root.sum().clamp(min=1e-30)
    return root.square() >= 0.25 * typical


def describe_motion(
    motion: Motion, image: Tensor, reference: int = 0, verdict: Verdict | None = None
) -> tuple[GateCheck, ...]:
    """Measure each gate's field inside the object that `image` shows.

    Gates that the self-check's `verdict` has no score for are reported as unchecked.
    """
    inside, verdict, checks = object_mask(image).cpu(), verdict or Verdict(), []
    for gate, field in enumerate(motion.by_gate):
        lengths, score = field.square().sum(0).cpu()[inside].sqrt(), verdict.scores.get(gate)
        word: Literal["reference", "accepted", "rejected", "unchecked"] = "accepted"
        if gate == reference:
            word = "reference"
        elif gate in verdict.rejected:
            word = "rejected"
        elif score is None:
            word = "unchecked"
        smallest = float(jacobian_determinant(field[None] / voxel_sizes(motion.grid, field)).min())
        checks.append(
            GateCheck(gate, word, float(lengths.max()), float(lengths.mean()), smallest, score)
        )
    return tuple(checks)
