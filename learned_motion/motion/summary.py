"""The size of the motion, gate by gate."""

from collections.abc import Collection, Mapping
from typing import Literal

from torch import Tensor

from learned_motion.core.motion import GateCheck, Motion
from learned_motion.deform.fields import jacobian_determinant
from learned_motion.deform.smoothing import gaussian_blur


def object_mask(image: Tensor) -> Tensor:
    """Mark the voxels above a quarter of the object's typical intensity."""
    smooth = gaussian_blur(image.float(), [1.5] * image.ndim)
    smooth = smooth - smooth.min().clamp(max=0)
    root = (smooth / smooth.max().clamp(min=1e-30)).sqrt()
    # Weighted by the root, so that neither air nor a hot spot sets the level.
    typical = root.pow(3).sum() / root.sum().clamp(min=1e-30)
    return root.square() >= 0.25 * typical


def describe_motion(
    motion: Motion,
    image: Tensor,
    reference: int = 0,
    scores: Mapping[int, float] | None = None,
    rejected: Collection[int] = (),
) -> tuple[GateCheck, ...]:
    """Measure each gate's field inside the object that `image` shows.

    `scores` and `rejected` are the self-check's findings by gate; gates without a score are
    reported as unchecked.
    """
    inside = object_mask(image).to(motion.displacement.device)
    checks = []
    for gate, field in enumerate(motion.displacement):
        lengths = field.square().sum(0)[inside].sqrt()
        score = (scores or {}).get(gate)
        verdict: Literal["reference", "accepted", "rejected", "unchecked"] = "accepted"
        if gate == reference:
            verdict = "reference"
        elif gate in rejected:
            verdict = "rejected"
        elif score is None:
            verdict = "unchecked"
        smallest = float(jacobian_determinant(motion.in_voxels(gate)[None]).min())
        checks.append(
            GateCheck(gate, verdict, float(lengths.max()), float(lengths.mean()), smallest, score)
        )
    return tuple(checks)
