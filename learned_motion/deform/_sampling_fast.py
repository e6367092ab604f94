"""Interpolation, its transpose and its derivative, without autograd and as fast as may be.

The CPU has compiled kernels, and other devices torch's `grid_sample`.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from learned_motion.core.kernels import in_chunks
from learned_motion.deform import _sampling_kernels as kernels
from learned_motion.deform._runs import RUN
from learned_motion.deform._sampling_torch import margins

_VOXELS_PER_THREAD = 50_000
# Each thread of the transpose fills an image of its own, so more would cost more than they save.
_MOST_SCATTER_THREADS = 8


def identity(shape: Sequence[int], like: Tensor) -> Tensor:
    """Return each voxel's own index, shaped `(component, *shape)`."""
    axes = [torch.arange(size, dtype=like.dtype, device=like.device) for size in shape]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def gather(image: Tensor, field: Tensor, border: bool) -> Tensor:
    if not _has_kernels(field):
        places, mode = _places(image.shape, field), "border" if border else "zeros"
        return functional.grid_sample(image, places, padding_mode=mode, align_corners=False)
    out = image.new_empty(*image.shape[:2], *field.shape[2:])
    shift, runs, smallest = _layout(image.shape, field)
    arrays = _volume(image), _volume(field), _volume(out)
    in_chunks(lambda a, b: kernels.gather(*arrays, shift, border, a, b), runs, smallest)
    return out


def scatter(values: Tensor, field: Tensor, shape: Sequence[int], border: bool) -> Tensor:
    if not _has_kernels(field):
        return _sampler_backward(values.new_zeros(shape), values, field, border, True)[0]
    shift, runs, smallest = _layout(shape, field)
    arrays = _volume(values), _volume(field)

    def work(start: int, stop: int) -> Tensor:
        part = values.new_zeros(shape)
        kernels.scatter(*arrays, _volume(part), shift, border, start, stop)
        return part

    total, *others = in_chunks(work, runs, max(smallest, runs // _MOST_SCATTER_THREADS))
    for other in others:
        total += other
    return total


def field_gradient(image: Tensor, weights: Tensor, field: Tensor, border: bool) -> Tensor:
    """Differentiate `sum(weights * gather(image, field))` with respect to the field."""
    if not _has_kernels(field):
        by_place = _sampler_backward(image, weights, field, border, False)[1]
        return (2 * by_place.flip(-1) / torch.tensor(image.shape[2:]).to(field)).movedim(-1, 1)
    out = field.new_empty(field.shape)
    shift, runs, smallest = _layout(image.shape, field)
    arrays = _volume(image), _volume(weights), _volume(field), _volume(out)
    in_chunks(lambda a, b: kernels.field_gradient(*arrays, shift, border, a, b), runs, smallest)
    return out


def _has_kernels(field: Tensor) -> bool:
    return field.is_cpu


def _places(image_shape: Sequence[int], field: Tensor) -> Tensor:
    """Return the positions as `grid_sample` wants them: from -1 to 1, with x first."""
    positions = (identity(field.shape[2:], field) + field).movedim(1, -1)
    first, sizes = torch.tensor([margins(image_shape, field), image_shape[2:]]).to(field)
    return ((2 * (positions + first) + 1) / sizes - 1).flip(-1)


def _sampler_backward(
    image: Tensor, weights: Tensor, field: Tensor, border: bool, by_image: bool
) -> tuple[Tensor, Tensor]:
    # Called directly, since autograd is not to be had under `inference_mode`.
    backward = getattr(torch.ops.aten, f"grid_sampler_{field.shape[1]}d_backward")
    places = _places(image.shape, field)
    return backward(weights, image, places, 0, int(border), False, (by_image, True))


def _volume(tensor: Tensor) -> kernels.Array:
    array = tensor.detach().contiguous().numpy()
    return array if array.ndim == 5 else array[:, :, None]


def _layout(image_shape: Sequence[int], field: Tensor) -> tuple[kernels.Shift, int, int]:
    """Return the kernels' shift, the number of runs, and the fewest runs worth a thread."""
    z, y, x = [0, *margins(image_shape, field)][-3:]
    runs = len(field) * math.ceil(field.shape[2:].numel() / RUN)
    return (z, y, x), runs, _VOXELS_PER_THREAD // RUN
