"""voxelmorph's 3D U-Net with the channels last, for training on the CPU.

For a batch of one small volume, torch's own convolutions take several times as long.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from learned_motion.networks._winograd import add_convolved, add_convolved_at_twice_the_size

_VECTOR = 8


def suits(pair: Tensor) -> bool:
    plain = pair.is_cpu and pair.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return plain and pair.ndim == 5


def winograd_unet(pairwise: Any, pair: Tensor, slope: float) -> Tensor:
    """Return what `pairwise` gives for the two channels of `pair`."""

    def layer(block: Any, values: Tensor, coarse: Tensor | None = None) -> Tensor:
        weight, bias = block.conv0.weight, block.conv0.bias
        total = bias.expand(*values.shape[:-1], -1).clone(memory_format=torch.contiguous_format)
        if coarse is not None:
            below, weight = weight.split([coarse.shape[-1], values.shape[-1]], 1)
            total = add_convolved_at_twice_the_size(total, coarse, below)
        return functional.leaky_relu_(add_convolved(total, values, weight), slope)

    unet, values, skips = pairwise.model, pair.movedim(1, -1), []
    for block in unet.downsampling_conv_blocks:
        skips.append(layer(block.conv_block, values))
        values = functional.max_pool3d(skips[-1].movedim(-1, 1), 2, 2).movedim(1, -1)
    values = layer(unet.lowest_resolution_conv_block, values)
    for block in unet.upsampling_conv_blocks:
        values = layer(block.conv_block, skips.pop(), values)
    heads, count = pairwise.flow_layer, pairwise.flow_layer.out_channels
    # Channels that do not fill a vector are slow.
    filled = functional.pad(heads.weight, (*[0] * 9, -count % _VECTOR))
    outputs = add_convolved(values.new_zeros(*values.shape[:-1], len(filled)), values, filled)
    # The variances' bias is large, and a sum that starts from it rounds every small term.
    return outputs.movedim(-1, 1)[:, :count].contiguous() + heads.bias.view(-1, 1, 1, 1)
