"""Sinograms that stay on disk until some of their views are needed."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.sinogram import LazySinogram, Sinogram, read_views
from learned_motion.io.paths import reading

Views = NDArray[np.integer[Any]]

_BINS_AT_ONCE, _BINS_IN_CACHE = 2**22, 2**17


@dataclass(frozen=True)
class Block:
    """Planes that are stored together, from `offset` bytes into a file."""

    offset: int
    planes: int


class MappedSinogram(LazySinogram):
    """Blocks of a raw file, each `plane, view, bin` or, with `views_first`, `view, plane, bin`.

    Values keep their stored type unless they are scaled. A block is mapped only while it is
    being read, so the file's pages never add up in the process's resident memory.
    """

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        stored: np.dtype[Any],
        blocks: Sequence[Block],
        views_first: bool = False,
        scale: float = 1.0,
    ) -> None:
        self.path, self.shape = path.absolute(), shape
        self.dtype = stored.newbyteorder("=") if scale == 1 else np.dtype(np.float32)
        self._stored, self._blocks = stored, tuple(blocks)
        self._views_first, self._scale = views_first, scale

    def read_views(self, views: Views) -> NDArray[Any]:
        count, bins = self.shape[-2:]
        values = np.empty((math.prod(self.shape[:-2]), len(views), bins), self.dtype)
        first = 0
        for block in self._blocks:
            order = (count, block.planes) if self._views_first else (block.planes, count)
            with reading(self.path, "a sinogram"):
                mapped = np.memmap(self.path, self._stored, "r", block.offset, (*order, bins))
            planes = np.asarray(mapped).swapaxes(0, 1) if self._views_first else np.asarray(mapped)
            for position, view in enumerate(views):
                values[first : first + block.planes, position] = planes[:, view]
            first += block.planes
        if self._scale != 1:
            values *= np.float32(self._scale)
        return values.reshape(*self.shape[:-2], len(views), bins)

    def pieces(self) -> Iterator[NDArray[Any]]:
        """Yield all values in the order of the file, which is far quicker than by views."""
        piece = np.empty(_BINS_IN_CACHE, self._stored)
        with reading(self.path, "a sinogram"), self.path.open("rb") as file:
            for block in self._blocks:
                file.seek(block.offset)
                for left in range(block.planes * math.prod(self.shape[-2:]), 0, -len(piece)):
                    values = piece[:left]
                    if file.readinto(values.data) < values.nbytes:
                        raise ValueError("it ends too early")
                    yield (
                        values if self._scale == 1 else np.multiply(values, self._scale, dtype="f")
                    )


class DerivedSinogram(LazySinogram):
    """A function of other sinograms, such as their sum, taken of the views as they are read."""

    def __init__(self, function: Callable[..., NDArray[Any]], *parts: Sinogram) -> None:
        self._function, self._parts, self.dtype = function, parts, np.dtype(np.float32)
        planes = function(*(np.zeros((*it.shape[:-2], 1, 1), self.dtype) for it in parts))
        self.shape = (*planes.shape[:-2], *parts[0].shape[-2:])

    def read_views(self, views: Views) -> NDArray[Any]:
        parts = (read_views(part, views).astype(self.dtype, copy=False) for part in self._parts)
        return self._function(*parts)


@dataclass(frozen=True)
class Statistics:
    """The range and sum of a sinogram; NaN if any of its values is."""

    smallest: float
    largest: float
    total: float


def statistics(sinogram: Sinogram) -> Statistics:
    """Go through a sinogram once, a few views at a time."""
    with np.errstate(all="ignore"):
        found = np.array(
            [(part.min(), part.max(), part.sum(dtype=float)) for part in _parts(sinogram)], float
        )
        return Statistics(float(found[:, 0].min()), found[:, 1].max(), found[:, 2].sum())


def _parts(sinogram: Sinogram) -> Iterator[NDArray[Any]]:
    if isinstance(sinogram, MappedSinogram):
        yield from sinogram.pieces()
        return
    views = sinogram.shape[-2]
    count = min(views, math.ceil(math.prod(sinogram.shape) / _BINS_AT_ONCE))
    for some in np.array_split(np.arange(views), count):
        yield read_views(sinogram, some)
