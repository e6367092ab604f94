"""A fixed deformation as a linear operator."""

from collections.abc import Sequence

from torch import Tensor

from learned_motion.core.motion import Action
from learned_motion.deform.fields import jacobian_determinant
from learned_motion.deform.sampling import Padding, pull, push
from learned_motion.operators.linear import LinearOperator


class Warp(LinearOperator):
    """`image(x + field(x))`, times the Jacobian determinant for the action `mass`.

    `field` is `(component, [z,] y, x)` in voxels. With a `margin` (voxels on both sides of each
    axis) the image is larger than the field, and so can hold what moves into view. Where a field
    folds, its determinant counts as zero, so that no image turns negative.

    >>> import torch
    >>> one_voxel_in_x = torch.tensor([0.0, 1.0]).view(2, 1, 1).expand(2, 1, 3)
    >>> Warp(one_voxel_in_x, margin=(0, 1))(torch.arange(5.0)[None]).tolist()
    [[2.0, 3.0, 4.0]]
    """

    def __init__(
        self,
        field: Tensor,
        action: Action = "intensity",
        margin: Sequence[int] | None = None,
        padding: Padding = "border",
    ) -> None:
        self._field = field.detach()[None].contiguous()
        self._padding = padding
        self._jacobian = None
        if action == "mass":
            self._jacobian = jacobian_determinant(self._field).clamp(min=0)
        self.range_shape = tuple(field.shape[1:])
        margins = [0] * len(field) if margin is None else margin
        self.domain_shape = tuple(
            size + 2 * extra for size, extra in zip(self.range_shape, margins, strict=True)
        )

    def forward(self, values: Tensor) -> Tensor:
        batch = values.shape[: -len(self.domain_shape)]
        channels = values.detach().reshape(1, batch.numel(), *self.domain_shape)
        pulled = self._weighted(pull(channels, self._field, self._padding))
        return pulled.reshape(*batch, *self.range_shape)

    def adjoint(self, values: Tensor) -> Tensor:
        batch = values.shape[: -len(self.range_shape)]
        channels = self._weighted(values.detach().reshape(1, batch.numel(), *self.range_shape))
        pushed = push(channels, self._field, self._padding, self.domain_shape)
        return pushed.reshape(*batch, *self.domain_shape)

    def _weighted(self, values: Tensor) -> Tensor:
        return values if self._jacobian is None else values * self._jacobian
