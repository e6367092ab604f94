"""Reading an image through a displacement field, and the exact transpose of that."""

from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import functional

from learned_motion.core.kernels import in_chunks
from learned_motion.deform import _sampling_kernels as kernels

Padding = Literal["zeros", "border"]

_VOXELS_PER_THREAD = 50_000
# Each thread of the transpose fills an image of its own, so more would cost more than they save.
_MOST_SCATTER_THREADS = 8


def identity(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Return each voxel's own index, shaped `(component, *shape)`."""
    axes = [torch.arange(size, dtype=like.dtype, device=like.device) for size in shape]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def pull(image: Tensor, field: Tensor, padding: Padding = "border") -> Tensor:
    """Return `image(x + field(x))` by linear interpolation, differentiable in both.

    `image` is `(batch, channel, [z,] y, x)` and `field` is `(batch, component, [z,] y, x)` in
    voxels; a batch of one is repeated. The image may be larger than the field by an equal
    margin on both sides of any axis.

    >>> ramp = torch.arange(3.0).expand(1, 1, 1, 3)
    >>> half_a_voxel_in_x = torch.tensor([0.0, 0.5]).view(1, 2, 1, 1).expand(1, 2, 1, 3)
    >>> pull(ramp, half_a_voxel_in_x).flatten().tolist()
    [0.5, 1.5, 2.0]
    """
    image, field = _matched(image, field)
    if image.device.type != "cpu":
        return pull_with_torch(image, field, padding)
    if not (image.requires_grad or field.requires_grad):
        return _gather(image, field, padding == "border")
    pulled: Tensor = _Pull.apply(image, field, padding == "border")
    return pulled


def push(
    values: Tensor, field: Tensor, padding: Padding = "border", shape: tuple[int, ...] | None = None
) -> Tensor:
    """Apply the transpose of `pull`, onto an image of `shape` (by default the field's)."""
    values, field = _matched(values, field)
    shape = (*values.shape[:2], *(shape or field.shape[2:]))
    if values.device.type == "cpu":
        return _scatter(values, field, shape, padding == "border")
    with torch.enable_grad():
        image = values.new_zeros(shape, requires_grad=True)
        return torch.autograd.grad(pull_with_torch(image, field, padding), image, values)[0]


def pull_with_torch(image: Tensor, field: Tensor, padding: Padding = "border") -> Tensor:
    """Compute `pull` on any device."""
    as_vector = (-1, *[1] * (field.ndim - 2))
    sizes = field.new_tensor(image.shape[2:]).view(as_vector)
    margins = field.new_tensor(_margins(image.shape, field)).view(as_vector)
    positions = identity(field.shape[2:], field) + margins + field
    normalised = ((2 * positions + 1) / sizes - 1).flip(1).movedim(1, -1)
    return functional.grid_sample(image, normalised, padding_mode=padding, align_corners=False)


def inside(field: Tensor) -> Tensor:
    """Mark the voxels that pull from within the grid, shaped `(batch, 1, [z,] y, x)`."""
    within = torch.ones_like(field[:, 0], dtype=torch.bool)
    for axis, moves in enumerate(field.unbind(1), 2):
        size = field.shape[axis]
        edges = torch.arange(size).to(field).view(-1, *[1] * (field.ndim - 1 - axis)) + 0.5
        within &= (moves >= -edges) & (moves < size - edges)
    return within.unsqueeze(1)


def _matched(image: Tensor, field: Tensor) -> tuple[Tensor, Tensor]:
    if image.ndim != field.ndim or field.shape[1] != field.ndim - 2 or field.ndim not in (4, 5):
        raise ValueError(f"A field of {tuple(field.shape)} cannot move {tuple(image.shape)}.")
    if image.dtype == field.dtype == torch.float32 and image.shape[0] == field.shape[0]:
        return image, field
    batch = max(len(image), len(field))
    dtype = torch.float64 if torch.float64 in (image.dtype, field.dtype) else torch.float32
    return (
        image.to(dtype).expand(batch, *image.shape[1:]),
        field.to(dtype).expand(batch, *field.shape[1:]),
    )


def _margins(image_shape: tuple[int, ...], field: Tensor) -> list[int]:
    return [(big - small) // 2 for big, small in zip(image_shape[2:], field.shape[2:], strict=True)]


def _volume(tensor: Tensor) -> kernels.Array:
    array = tensor.detach().contiguous().numpy()
    return array if array.ndim == 5 else array[:, :, None]


def _layout(image_shape: tuple[int, ...], field: Tensor) -> tuple[kernels.Shift, int, int]:
    """Return the kernels' shift, the number of rows, and the fewest rows worth a thread."""
    z, y, x = [0, *_margins(image_shape, field)][-3:]
    columns = field.shape[-1]
    return (z, y, x), field.numel() // (field.shape[1] * columns), _VOXELS_PER_THREAD // columns


def _gather(image: Tensor, field: Tensor, border: bool) -> Tensor:
    out = image.new_empty(*image.shape[:2], *field.shape[2:])
    shift, rows, smallest = _layout(image.shape, field)
    arrays = _volume(image), _volume(field), _volume(out)
    in_chunks(lambda a, b: kernels.gather(*arrays, shift, border, a, b), rows, smallest)
    return out


def _scatter(values: Tensor, field: Tensor, shape: tuple[int, ...], border: bool) -> Tensor:
    shift, rows, smallest = _layout(shape, field)
    arrays = _volume(values), _volume(field)

    def work(start: int, stop: int) -> Tensor:
        part = values.new_zeros(shape)
        kernels.scatter(*arrays, _volume(part), shift, border, start, stop)
        return part

    total, *others = in_chunks(work, rows, max(smallest, rows // _MOST_SCATTER_THREADS))
    for other in others:
        total += other
    return total


class _Pull(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, image: Tensor, field: Tensor, border: bool) -> Tensor:
        ctx.save_for_backward(image, field)
        ctx.border = border
        return _gather(image, field, border)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        image, field = ctx.saved_tensors
        by_image = by_field = None
        if ctx.needs_input_grad[0]:
            by_image = _scatter(weights, field, image.shape, ctx.border)
        if ctx.needs_input_grad[1]:
            by_field = field.new_empty(field.shape)
            shift, rows, smallest = _layout(image.shape, field)
            arrays = _volume(image), _volume(weights), _volume(field), _volume(by_field)
            in_chunks(
                lambda a, b: kernels.field_gradient(*arrays, shift, ctx.border, a, b),
                rows,
                smallest,
            )
        return by_image, by_field, None
