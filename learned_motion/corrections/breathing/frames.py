"""Coarse images of the events' likeliest positions, several times a second."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.acquisitions.events.scan import ListModeScan
from learned_motion.core.kernels import in_threads

FRAME_SECONDS = 0.2

# Breathing moves organs mostly along z, where time of flight blurs least.
_VOXEL_MM = np.array([10.0, 25.0, 25.0])
_MOST_VOXELS = np.array([32, 14, 16])
_SAMPLED_EVENTS = 200_000
_EVENTS_AT_ONCE = 1 << 18


@dataclass(frozen=True, eq=False)
class Frames:
    """A scan's blocks in runs of about `FRAME_SECONDS`, and a box of voxels around its events.

    Without time of flight an event lies at the middle of its line, which makes the image a
    sinogram in polar coordinates.

    Attributes:
        times: the middle of each frame in s.
        offsets: the first prompt of each frame, and then their number.
    """

    scan: ListModeScan
    times: NDArray[np.float64]
    offsets: NDArray[np.int64]
    corner: NDArray[np.float32]
    voxel: NDArray[np.float32]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, scan: ListModeScan) -> "Frames":
        numbers = np.floor((scan.times - scan.blocks[0, 0]) / FRAME_SECONDS)
        firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
        lasts = np.append(firsts[1:], len(numbers)) - 1
        times = (scan.blocks[firsts, 0] + scan.blocks[lasts, 1]) / 2
        events = scan.prompts.events
        sample = events[:: len(events) // _SAMPLED_EVENTS + 1].likeliest_positions(scan.scanner)
        # Randoms and scatter lie far outside the body, but not outside the scanner's length.
        low, high = (np.quantile(sample, share, axis=0) for share in (0.04, 0.96))
        low[0], high[0] = np.quantile(sample[:, 0], (0.002, 0.998))
        lengths = np.maximum(high - low, 4 * _VOXEL_MM)
        shape = np.minimum(np.ceil(lengths / _VOXEL_MM), _MOST_VOXELS).astype(int)
        box = (
            ((low + high - lengths) / 2).astype(np.float32),
            (lengths / shape).astype(np.float32),
        )
        offsets = scan.prompts.offsets[np.append(firsts, len(numbers))]
        return cls(scan, times, offsets, *box, tuple(shape.tolist()))

    def __len__(self) -> int:
        return len(self.times)

    @property
    def seconds(self) -> float:
        """The usual time from one frame to the next."""
        return float(np.median(np.diff(self.times))) if len(self) > 1 else self.scan.duration

    def halves(self, frames: range) -> Tensor:
        """Count the even and the odd events apart, as `(half, frame, z, y, x)`."""
        voxels = int(np.prod(self.shape))
        counts = np.zeros((len(frames), 2, voxels), np.float32)
        strides = np.array([self.shape[1] * self.shape[2], self.shape[2], 1], np.float32)

        def count(row: int) -> None:
            frame = frames[row]
            events = self.scan.prompts.events[self.offsets[frame] : self.offsets[frame + 1]]
            for _, some in events.chunks(_EVENTS_AT_ONCE):
                places = some.likeliest_positions(self.scan.scanner)
                cells = np.floor((places - self.corner) / self.voxel)
                inside = np.ones(len(some), bool)
                for column, size in zip(cells.T, self.shape, strict=True):
                    inside &= (column >= 0) & (column < size)
                indices = np.where(inside, cells @ strides, voxels).astype(np.intp)
                for half in range(2):
                    counts[row, half] += np.bincount(indices[half::2], minlength=voxels + 1)[:-1]

        in_threads(count, range(len(frames)))
        return torch.from_numpy(counts).transpose(0, 1).reshape(2, len(frames), *self.shape)
