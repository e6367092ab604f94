"""Sinograms, which may stay on disk until their views are needed."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


class LazySinogram(ABC):
    """A `[plane,] view, bin` array that is read from its file a few views at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @abstractmethod
    def read_views(self, views: NDArray[np.integer[Any]]) -> NDArray[Any]:
        """Return a new array of the given views, in native byte order."""

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self.read_views(np.arange(self.shape[-2])), dtype)


Sinogram = NDArray[Any] | LazySinogram


def read_views(sinogram: Sinogram, views: NDArray[np.integer[Any]]) -> NDArray[Any]:
    """Return a new `[plane,] view, bin` array that holds only the given views."""
    if isinstance(sinogram, LazySinogram):
        return sinogram.read_views(views)
    return np.take(sinogram, views, axis=-2)
