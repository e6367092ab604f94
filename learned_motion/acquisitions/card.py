"""Lines on a card: those of events, and those of any sinogram."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.deform.smoothing import along_axes

_BLOCK = 128  # One line for each thread of Triton's usual four warps.


def uploaded(values: NDArray[Any], device: str | torch.device, dtype: Any = None) -> Tensor:
    return torch.from_numpy(np.array(values, dtype, order="C")).to(device)


@dataclass(frozen=True, eq=False)
class CardLines:
    """Tables from which the kernel makes each line's ends, in voxels. Indices are not checked.

    Attributes:
        shape, spacing: of the `(z, y, x)` image that the kernel reads.
        points: a row for each crystal: z, y and x. For a sinogram, a row for each view
            and bin: y and x of both ends, their distance in mm, and the principal axis, where 0
            leaves that to the line.
        first, second, tofs: each event's crystals and row of `bins`. For a sinogram, each plane's
            z at both ends, and its row.
        bins: the table of time-of-flight bins, or None.
        rebinning: the matrix that turns the planes of a given image into those of `shape`.
        index: takes only these events, or these places in the flat sinogram.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    points: Tensor
    first: Tensor
    second: Tensor
    tofs: Tensor | None = None
    bins: Tensor | None = None
    rebinning: Tensor | None = None
    index: Tensor | None = None

    def __len__(self) -> int:
        if self.index is not None:
            return len(self.index)
        return len(self.first) * (len(self.points) if self.first.is_floating_point() else 1)

    def project(self, image: Tensor) -> Tensor:
        """Return the integral in mm along each line."""
        planes = self._rebinned(image.reshape(-1, *self.shape[1:]), transposed=False)
        values = image.new_empty(len(self))
        self._follow(planes.permute(1, 2, 0).contiguous(), values, back=False)
        return values

    def spread(self, values: Tensor) -> Tensor:
        """Apply the transpose of `project`. The order of the sums varies from run to run."""
        columns = values.new_zeros(*self.shape[1:], self.shape[0])
        self._follow(columns, values.reshape(len(self)).contiguous(), back=True)
        return self._rebinned(columns.permute(2, 0, 1).contiguous(), transposed=True)

    def _rebinned(self, image: Tensor, transposed: bool) -> Tensor:
        with torch.autocast(image.device.type, enabled=False):
            return along_axes(image, [self.rebinning, None, None], transposed)

    def _follow(self, columns: Tensor, values: Tensor, back: bool) -> None:
        from learned_motion.acquisitions._card_kernel import follow

        nz, ny, nx = map(int, self.shape)
        if columns.shape != (ny, nx, nz):  # The kernel would read what is not its own.
            raise ValueError(f"These lines cross {self.shape} voxels, not {columns.numel()}.")
        if count := len(self):
            with torch.cuda.device_of(values):  # Triton launches on the current card.
                follow[(-(-count // _BLOCK),)](
                    *(columns, values, self.points, self.first, self.second, self.tofs, self.bins),
                    *(self.index, count, len(self.points), len(self.first), nz, ny, nx),
                    *map(float, self.spacing),
                    sinogram=self.first.is_floating_point(),
                    back=back,
                    block=_BLOCK,
                )
