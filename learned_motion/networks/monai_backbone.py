"""MONAI's VoxelMorph U-Net."""

from collections.abc import Sequence
from typing import Any

from monai.networks.nets.voxelmorph import VoxelMorphUNet
from torch import Tensor, nn

from learned_motion.networks.one_pass import OnePassNetwork


class MonaiNetwork(OnePassNetwork):
    """`VoxelMorphUNet`, whose output is read as a stationary velocity.

    Args:
        ndim: 2 or 3.
        channels: for each level, the channels on the way down and on the way up.
        final_channels: those of the layers at full resolution that follow.
    """

    def __init__(
        self,
        ndim: int,
        channels: Sequence[int] = (16, 32, 32, 32, 32, 32),
        final_channels: Sequence[int] = (32, 16, 16),
    ) -> None:
        super().__init__(ndim, halvings=len(channels) // 2)
        self.options: dict[str, Any] = {
            "ndim": ndim,
            "channels": list(channels),
            "final_channels": list(final_channels),
        }
        self.unet = VoxelMorphUNet(ndim, 2, final_channels[0], channels, final_channels[1:])
        # Training starts from no motion.
        for parameter in self.unet.get_submodule("net.1.final_conv_out").parameters():
            nn.init.zeros_(parameter)

    def _unet(self, pair: Tensor) -> Tensor:
        return self.unet(pair)
