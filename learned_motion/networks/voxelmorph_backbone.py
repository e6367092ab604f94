"""The voxelmorph package's network, as Öktem, Pouchol and Verdier (2019) used it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from voxelmorph.nn.models import VxmPairwise

from learned_motion.networks.one_pass import OnePassNetwork

_FIRST_LOG_VARIANCE = -10.0
_SLOPE = 0.2


class VoxelmorphNetwork(OnePassNetwork):
    """`VxmPairwise` with the two heads of Dalca et al.: the velocity's mean and its variance.

    Args:
        ndim: 2 or 3.
        encoder: the channels at each level on the way down.
        decoder: as many on the way up.
    """

    def __init__(
        self,
        ndim: int,
        encoder: Sequence[int] = (16, 32, 32, 32),
        decoder: Sequence[int] = (32, 32, 32, 16),
    ) -> None:
        super().__init__(ndim, halvings=len(encoder))
        if len(decoder) != len(encoder):
            raise ValueError("encoder and decoder need the same number of levels")
        self.options: dict[str, Any] = {
            "ndim": ndim,
            "encoder": list(encoder),
            "decoder": list(decoder),
        }
        self.pairwise = VxmPairwise(
            ndim,
            source_channels=1,
            target_channels=1,
            nb_features=[list(encoder), list(decoder)],
            activations=nn.LeakyReLU(_SLOPE),
            integration_steps=0,
            device=str(torch.empty(0).device),
            unet_kwargs={"upsample_mode": "nearest"},
        )
        # The package narrows its features to `ndim` channels, which leaves none for a variance.
        heads = (nn.Conv2d if ndim == 2 else nn.Conv3d)(decoder[-1], 2 * ndim, 3, padding=1)
        nn.init.normal_(heads.weight, std=1e-5)
        heads.bias = nn.Parameter(torch.tensor([0.0] * ndim + [_FIRST_LOG_VARIANCE] * ndim))
        self.pairwise.model.out_layer = nn.Identity()
        self.pairwise.flow_layer = heads

    def distribution(self, moving: Tensor, fixed: Tensor) -> tuple[Tensor, Tensor]:
        """Return the velocity, and the logarithm of each component's variance."""
        mean, log_variance = self.outputs(moving, fixed).chunk(2, 1)
        return mean, log_variance

    def _unet(self, pair: Tensor) -> Tensor:
        return self.pairwise(pair[:, :1], pair[:, 1:], return_field_type="velocity")
