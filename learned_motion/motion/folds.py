"""Keeping a field from folding."""

from torch import Tensor

from learned_motion.deform.fields import jacobian_determinant
from learned_motion.deform.smoothing import gaussian_blur

# The floor of the Jacobian determinant. No tissue shrinks twentyfold, and above it a field stays
# unfolded under another tool's finite differences.
SMALLEST_JACOBIAN = 0.05


def unfolded(field: Tensor) -> Tensor:
    """Smooth a `(component, ...)` field in voxels just where it folds, until it does not."""
    ndim, attempt = len(field), 0
    while (folds := jacobian_determinant(field[None])[0, 0] < SMALLEST_JACOBIAN).any():
        width, attempt = 1 + attempt / 4, attempt + 1
        near = (4 * width**ndim * gaussian_blur(folds.float(), [1.5 * width] * ndim)).mul(5)
        field = field.lerp(gaussian_blur(field, [width] * ndim), near.clamp(max=1))
    return field
