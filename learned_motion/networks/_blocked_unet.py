"""voxelmorph's 3D U-Net on tensors in oneDNN's own layout, for training on the CPU.

For a batch of one small volume torch passes over oneDNN, and takes five times as long. That
layout has first derivatives only, and no upsampling, joining or leaky rectifier.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

# The taps of three that reach each of four voxels, from one voxel that was repeated to two.
_REPEATED = ((0.0, 0.0, 1.0), (0.0, 1.0, 1.0), (1.0, 1.0, 0.0), (1.0, 0.0, 0.0))


def suits(pair: Tensor) -> bool:
    plain = pair.is_cpu and pair.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return plain and pair.ndim == 5 and torch.backends.mkldnn.is_available()


def blocked_unet(pairwise: Any, pair: Tensor, slope: float) -> Tensor:
    """Return what `pairwise` gives for the two channels of `pair`."""

    def layer(block: Any, values: Tensor, coarse: Tensor | None = None) -> Tensor:
        # Scaling the weights by the slope spares scaling the volume.
        weight, bias = slope * block.conv0.weight, slope * block.conv0.bias
        first = 0 if coarse is None else coarse.shape[1]
        total = _convolved(values, weight[:, first:].contiguous(), bias)
        if coarse is not None:
            total = total + _convolved_at_twice_the_size(coarse, weight[:, :first])
        return _SteeperAboveZero.apply(total, 1 / slope - 1)

    unet, values, skips = pairwise.model, pair.to_mkldnn(), []
    for block in unet.downsampling_conv_blocks:
        skips.append(layer(block.conv_block, values))
        values = functional.max_pool3d(skips[-1], 2, 2)
    values = layer(unet.lowest_resolution_conv_block, values)
    for block in unet.upsampling_conv_blocks:
        values = layer(block.conv_block, skips.pop(), values)
    # The variances' bias is large, and a sum that starts from it rounds every small term.
    heads = pairwise.flow_layer
    return _convolved(values, heads.weight).to_dense() + heads.bias.view(-1, 1, 1, 1)


def _depth_is_padded_apart() -> bool:
    # With AVX2, oneDNN's kernel for the weights' gradient declines a padded depth. Its stand-in
    # takes three times as long.
    return torch.backends.cpu.get_cpu_capability() == "AVX2"


def _convolved(values: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if not _depth_is_padded_apart():
        return functional.conv3d(values, weight, bias, padding=1)
    deeper = functional.pad(values.to_dense(), (0, 0, 0, 0, 1, 1)).to_mkldnn()
    return functional.conv3d(deeper, weight, bias, padding=(0, 1, 1))


def _convolved_at_twice_the_size(values: Tensor, weight: Tensor) -> Tensor:
    """Convolve what repeating each voxel would give, with 8 taps for an output in place of 27."""
    taps = weight.new_tensor(_REPEATED)
    merged = weight.transpose(0, 1).flatten(2).contiguous() @ taps.kron(taps).kron(taps).T
    kernel = merged.unflatten(2, (4, 4, 4))
    if not _depth_is_padded_apart():
        return functional.conv_transpose3d(values, kernel, None, 2, 1)
    deeper = functional.conv_transpose3d(values, kernel, None, 2, (0, 1, 1))
    return deeper.to_dense()[:, :, 1:-1].to_mkldnn()


class _SteeperAboveZero(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, extra: float) -> Tensor:
        ctx.save_for_backward(values)
        ctx.extra = extra
        return values.add(values.relu(), alpha=extra)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        above = torch.ops.aten.threshold_backward(weights, *ctx.saved_tensors, 0)
        return weights.add(above, alpha=ctx.extra), None
