"""Arrays of a long scan's events, in temporary files.

The files have no names, so the system removes them even after a kill. They are read by memory
map, and a mapped page counts as the process's memory until it is released.
"""

import mmap
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from learned_motion.core.errors import InputError, warn

# No more events than these are held in memory. Sorting and projecting them takes about 0.7 GB.
HELD_EVENTS = 1 << 24
# Reading a byte may map a whole huge page.
_HUGE_PAGE = 2 << 20
_ADVICE = "Make room there, or set TMPDIR to a folder on a larger disk"

Reader = Callable[[], NDArray[Any]]


def are_many(events: int) -> bool:
    return events > HELD_EVENTS


def pieces(events: int, fraction: int = 1) -> list[range]:
    """Divide events evenly into the fewest pieces that each take a `fraction` of those held."""
    count = max(-(-events * fraction // HELD_EVENTS), 1)
    return [range(events * k // count, events * (k + 1) // count) for k in range(count)]


def folder() -> str:
    """Return the folder for temporary files; `/var/tmp` where the system keeps that in memory."""
    import psutil

    kinds = {Path(it.mountpoint): it.fstype for it in psutil.disk_partitions(all=True)}
    usual = tempfile.gettempdir()
    for name in (usual,) if "TMPDIR" in os.environ else (usual, "/var/tmp"):
        path = Path(name).resolve()
        kind = next((kinds[it] for it in (path, *path.parents) if it in kinds), "")
        if kind not in ("tmpfs", "ramfs") and os.access(path, os.W_OK):
            return name
    warn(f"The events' temporary copy takes memory, since {usual} is no disk. Set TMPDIR to one.")
    return usual


def require_room(size: int) -> None:
    """Refuse work that would run out of disk with so many more bytes."""
    if size > (free := shutil.disk_usage(where := folder()).free):
        raise InputError(
            f"The events need about {size / 1e9:.1f} GB of temporary files, but {where} has "
            f"{free / 1e9:.1f} GB free. {_ADVICE}."
        )


class Scratch:
    """A file that lasts as long as this object, or an array that was read from it."""

    def __init__(self) -> None:
        self._folder, self._size = folder(), 0
        self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, values: NDArray[Any]) -> Reader:
        """Append a vector, and return what reads it."""
        start = self._size + -self._size % values.itemsize
        left = np.ascontiguousarray(values).view(np.uint8).data
        try:
            self._file.seek(start)
            while left:
                left = left[self._file.write(left) :]
        except OSError as error:
            message = f"Cannot write the events' temporary copy: {error.strerror}. {_ADVICE}"
            raise OSError(error.errno, message, self._folder) from error
        self._size = start + values.nbytes
        return partial(self.read, values.dtype, start, len(values))

    def read(self, dtype: DTypeLike, start: int, count: int) -> NDArray[Any]:
        if not count:
            return np.zeros(0, dtype)
        return np.asarray(np.memmap(self._file, dtype, "r+", start, count))


class Column:
    """A vector that grows in memory without being held twice, and then on disk."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._held, self._count = np.empty(0, dtype), 0
        self._file: Scratch | None = None

    def add(self, values: NDArray[Any]) -> None:
        self._count += len(values)
        if not are_many(self._count):
            self._held.resize(self._count, refcheck=False)
            self._held[self._count - len(values) :] = values
            return
        if self._file is None:
            self._file = Scratch()
            self._file.add(self._held)
            self._held = self._held[:0].copy()
        self._file.add(values.astype(self._held.dtype, copy=False))

    def values(self) -> NDArray[Any]:
        file = self._file
        return self._held if file is None else file.read(self._held.dtype, 0, self._count)


def release(values: NDArray[Any]) -> None:
    """Give back the memory of a slice of a mapped file. It can still be read again."""
    if (file := _mapping(values)) is not None and hasattr(mmap, "MADV_DONTNEED"):
        start = values.ctypes.data - np.frombuffer(file, np.uint8).ctypes.data
        first = max(start // _HUGE_PAGE - 1, 0) * _HUGE_PAGE
        file.madvise(mmap.MADV_DONTNEED, first, start - first + values.nbytes + _HUGE_PAGE)


def picked(values: NDArray[Any], index: slice | NDArray[Any]) -> NDArray[Any]:
    """Return `values[index]`. Of a mapped file, rising indices keep only a window in memory."""
    if _mapping(values) is None or (isinstance(index, slice) and index.step in (None, 1)):
        return values[index]
    places = np.arange(*index.indices(len(values))) if isinstance(index, slice) else index
    places = np.flatnonzero(places) if places.dtype == bool else places
    windows = pieces(len(values))
    cuts = np.sort(np.searchsorted(places, [window.start for window in windows[1:]]))
    found = []
    for window, own in zip(windows, np.split(places, cuts), strict=True):
        found.append(values[own])
        release(values[window.start : window.stop])
    return np.concatenate(found)


def _mapping(values: Any) -> mmap.mmap | None:
    """Return the file that an array maps, unless releasing it would lose a user's changes."""
    while isinstance(base := getattr(values, "base", None), np.ndarray):
        values = base
    return base if isinstance(values, np.memmap) and values.mode != "c" else None
