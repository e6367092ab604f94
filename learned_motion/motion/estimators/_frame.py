"""The grids on which motion is estimated: pixels to compare, and coarser cells that move."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.motion import as_vector
from learned_motion.deform.fields import jacobian_determinant
from learned_motion.deform.smoothing import gaussian_blur, resize
from learned_motion.motion.models.cells import Cells
from learned_motion.motion.models.velocity import VelocityModel
from learned_motion.networks.logarithm import logarithm

# Motion is smooth, so finer grids than these cost time and add nothing.
_MOST_PIXELS = {2: 224**2, 3: 300_000}
_MOST_CELLS = {2: 34**2, 3: 8_000}
_MOST_ANISOTROPY = 2.2
_SMALLEST_JACOBIAN = 0.02


class Frame:
    """A box around the object, divided into nearly cubic pixels and into cells.

    Velocities lie on the cells, in mm, shaped `(gate, component, *cells)`. Nothing flows through
    the images' ends along the `closed` axes.
    """

    def __init__(
        self,
        full_shape: Sequence[int],
        spacing: Sequence[float],
        box: Sequence[Sequence[int]],
        device: torch.device,
        closed: Sequence[int] = (),
    ) -> None:
        self.full_shape, self.full_spacing = tuple(full_shape), tuple(spacing)
        self.box = tuple((start, stop) for start, stop in box)
        self.ndim, self.device = len(spacing), device
        lengths = np.array([stop - start for start, stop in box]) * spacing
        step = float(np.sort(spacing)[self.ndim - 2])
        while (
            np.prod(lengths / np.clip(spacing, step, _MOST_ANISOTROPY * step))
            > (_MOST_PIXELS[self.ndim])
        ):
            step *= 1.05
        self.shape = _divide(lengths, np.clip(spacing, step, _MOST_ANISOTROPY * step))
        self.spacing = tuple((lengths / self.shape).tolist())
        cell = max(2 * step, (np.prod(lengths) / _MOST_CELLS[self.ndim]) ** (1 / self.ndim))
        self.cells = _divide(lengths, np.maximum(self.spacing, cell))
        self.cell_spacing = tuple((lengths / self.cells).tolist())
        self.pixel_size, self.cell_size = step, float(cell)
        shares = tuple((a / n, b / n) for (a, b), n in zip(self.box, full_shape, strict=True))
        extent = tuple(size * step for size, step in zip(full_shape, spacing, strict=True))
        self.lattice = Cells(self.cells, extent, shares, "flat")
        self.freedom = torch.ones(self.ndim, *self.cells, device=device)
        for axis in closed:
            start, stop = box[axis]
            ramp = (torch.arange(self.cells[axis], device=device) / 2).clamp(max=1)
            across = self.freedom[axis].movedim(axis, -1)
            across *= ramp if start == 0 else 1
            across *= ramp.flip(0) if stop == full_shape[axis] else 1

    @classmethod
    def around(
        cls,
        images: Tensor,
        spacing: Sequence[float],
        closed: bool = False,
        seen: Tensor | None = None,
    ) -> "Frame":
        """Return the frame of the object that a stack of images shows, within what is `seen`.

        `closed` closes every axis but those along which the images cut through the object.
        """
        box = _object_box(images)
        if seen is not None and seen.any():
            for axis, (start, stop) in enumerate(box):
                first, last = seen.movedim(axis, 0).flatten(1).any(1).nonzero()[[0, -1], 0].tolist()
                if first < stop and start <= last:
                    box[axis] = max(start, first), min(stop, last + 1)
        axes = [axis for axis in range(len(box)) if closed and not _cuts_object(images, axis)]
        return cls(images.shape[1:], spacing, box, images.device, axes)

    def crop(self, images: Tensor) -> Tensor:
        for axis, (start, stop) in enumerate(self.box, -self.ndim):
            images = images.narrow(axis, start, stop - start)
        return images

    def shrink(self, images: Tensor) -> Tensor:
        """Resample images from their own grid to the pixels."""
        return resize(self.crop(images), self.shape)

    def pool(self, values: Tensor) -> Tensor:
        """Sum values from the pixels, or from any other division of the box, into the cells."""
        per_cell = math.prod(values.shape[-self.ndim :]) / math.prod(self.cells)
        return resize(values, self.cells) * per_cell

    def blur_pixels(self, values: Tensor, pixels: float) -> Tensor:
        return gaussian_blur(values, [pixels * self.pixel_size / step for step in self.spacing])

    def blur_cells(self, values: Tensor, cells: float) -> Tensor:
        return gaussian_blur(values, [cells * self.cell_size / step for step in self.cell_spacing])

    def flow(self, velocity: Tensor) -> Tensor:
        """Return the displacement, in mm on the cells, after unit time in a velocity."""
        return VelocityModel.stationary(self.lattice, -velocity * self.freedom).fields()

    def velocity_of(self, displacement: Tensor) -> Tensor:
        """Invert `flow`, as nearly as a stationary velocity can."""
        sizes = as_vector(self.cell_spacing, displacement)
        return logarithm(displacement / sizes) * sizes

    def on_pixels(self, field: Tensor) -> Tensor:
        """Interpolate a field from the cells to the pixels, and convert it from mm to pixels."""
        return self.lattice.cropped().in_voxels(field, self.shape)

    def on_voxels(self, field: Tensor) -> Tensor:
        """Interpolate a field from the cells to the images' own grid, in its voxels."""
        return self.lattice.in_voxels(field, self.full_shape)

    def unfolded_flow(self, velocity: Tensor) -> Tensor:
        """Return each velocity's pull field on the images' own grid, in voxels.

        A flow cannot fold, but its samples can where it is violent; it is smoothed until they
        do not.
        """
        fields = velocity.new_zeros(*velocity.shape[:2], *self.full_shape)
        for index in is_moving(velocity).nonzero()[:, 0].tolist():
            one = velocity[index, None]
            field = self.on_voxels(self.flow(one))
            while jacobian_determinant(field).min() < _SMALLEST_JACOBIAN:
                one = 0.98 * self.blur_cells(one, 0.45)
                field = self.on_voxels(self.flow(one))
            fields[index] = field[0]
        return fields


def is_moving(velocity: Tensor) -> Tensor:
    """Mark the gates that move at all. Skipping the reference halves the work for a pair."""
    return velocity.flatten(1).any(1)


def _divide(lengths: np.ndarray, steps: np.ndarray) -> tuple[int, ...]:
    return tuple(max(round(float(count)), 1) for count in lengths / steps)


def _cuts_object(images: Tensor, axis: int) -> bool:
    """Tell whether an end of the first image holds nearly as much as its fullest plane."""
    planes = images[0].movedim(axis, 0).flatten(1).sum(1)
    return bool(planes[[0, -1]].max() > 0.6 * planes.max())


def _object_box(images: Tensor) -> list[tuple[int, int]]:
    """Return the box, with a margin, outside which the images hold almost nothing."""
    low = images.flatten(1).amin(1).clamp(max=0)
    if low.any():
        images = images - low.view(-1, *[1] * (images.ndim - 1))
    axes, box = range(1, images.ndim), []
    for axis in axes:
        profiles = images.sum([other for other in axes if other != axis]).detach().cpu().numpy()
        profile = (profiles / np.maximum(profiles.sum(1, keepdims=True), 1e-30)).sum(0)
        occupied, size = np.flatnonzero(profile >= 0.04 * profile.mean()), len(profile)
        margin = 4 + size // 25
        start, stop = int(occupied[0]) - margin, int(occupied[-1]) + 1 + margin
        box.append((max(start, 0), min(stop, size)))
    return box
