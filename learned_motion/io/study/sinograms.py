"""The sinograms of a study: each file opened once, checked, and shared among the gates."""

import math
import os
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry
from learned_motion.core.errors import InputError
from learned_motion.core.sinogram import Sinogram
from learned_motion.io.formats.arrays import ARRAY_SUFFIXES, load_array
from learned_motion.io.formats.images import is_interfile
from learned_motion.io.formats.interfile.layout import LIST_MODE_ADVICE
from learned_motion.io.formats.interfile.sinograms import InterfileSinogram, load_sinogram
from learned_motion.io.formats.interfile.timing import describe_timing, timing_bins
from learned_motion.io.formats.lazy_sinograms import (
    Block,
    DerivedSinogram,
    MappedSinogram,
    Statistics,
    statistics,
)
from learned_motion.io.paths import require, split_part, suffix_of

_SMALLEST_MAPPED_BYTES = 2**24
_LIST_MODE_SUFFIXES = (".l", ".lm", ".blf", ".ptd", ".root", ".hroot", ".petsird")
_LARGEST_VALUE = float(np.finfo(np.float32).max)


@dataclass(frozen=True, eq=False)
class SinogramFile:
    path: Path
    data: Sinogram
    sources: tuple[Path, ...]
    interfile: InterfileSinogram | None = None


def open_sinogram(path: Path, used: bool = True) -> SinogramFile:
    """Open a sinogram in any format. Of one that is not `used`, as little as possible is read."""
    file = split_part(path)[0]
    if is_interfile(path):
        found = load_sinogram(path, check_data=used)
        return SinogramFile(path, found.data, (file, found.data.path), found)
    require(file)
    if suffix_of(path) in _LIST_MODE_SUFFIXES:
        raise InputError(f"{path}: {LIST_MODE_ADVICE}")
    if suffix_of(path) not in ARRAY_SUFFIXES:
        header = file.with_suffix(".hs")
        advice = (
            f"Name its header, {header.name}"
            if header.is_file()
            else f"Use Interfile (.hs) or an array ({', '.join(ARRAY_SUFFIXES)})"
        )
        raise InputError(f"{path} is not a sinogram in a known format. {advice}.")
    array = load_array(path)
    if array.ndim not in (2, 3):
        raise InputError(f"{path} has the shape {array.shape}, but a sinogram is [z,] view, bin.")
    return SinogramFile(path, _from_array(array, file, used), (file,))


def _from_array(array: NDArray[Any], file: Path, used: bool) -> Sinogram:
    usual = array.dtype.kind in "iu" or array.dtype.itemsize in (4, 8)
    large = not used or array.nbytes >= _SMALLEST_MAPPED_BYTES
    if isinstance(array, np.memmap) and array.flags.c_contiguous and usual and large:
        block = Block(array.offset, math.prod(array.shape[:-2]))
        return MappedSinogram(file, array.shape, array.dtype, [block])
    return np.array(array, array.dtype.newbyteorder("=") if usual else np.float32, order="C")


class SinogramStore:
    """Gives the same object to every gate that names the same files."""

    def __init__(self) -> None:
        self.files: dict[Path, SinogramFile] = {}
        self._used: set[Path] = set()
        self._statistics: dict[SinogramFile, Statistics] = {}
        self._combined: dict[object, Sinogram] = {}
        self._repeated: dict[tuple[SinogramFile, str], SinogramFile] = {}

    def open(self, path: Path, used: bool = True) -> SinogramFile:
        key = Path(os.path.realpath(path))
        if key not in self.files:
            self.files[key] = open_sinogram(path, used)
        elif used and key not in self._used:
            open_sinogram(path)  # For the checks that were left out.
        if used:
            self._used.add(key)
        return self.files[key]

    def over_timing(self, file: SinogramFile, data: SinogramFile, key: str) -> SinogramFile:
        """Repeat factors, or spread a background, over the timing bins that only `data` has."""
        bins = timing_bins(data.interfile.geometry) if data.interfile else 1
        if bins == 1 or file.data.shape[0] * bins != data.data.shape[0] or key == "weights":
            return file
        if (file, key) not in self._repeated:
            repeat = partial(_repeated, bins, 1 / bins if key == "background" else 1)
            self._repeated[file, key] = replace(file, data=DerivedSinogram(repeat, file.data))
        return self._repeated[file, key]

    def check_values(self, file: SinogramFile, if_negative: str | None) -> Statistics:
        """Refuse NaN and, unless `if_negative` is None, negative values with that advice."""
        if file not in self._statistics:
            self._statistics[file] = statistics(file.data)
        found = self._statistics[file]
        if not -_LARGEST_VALUE <= found.smallest <= found.largest <= _LARGEST_VALUE:
            advice = "Check the header's byte order, or replace" if file.interfile else "Replace"
            raise InputError(f"{file.path} holds NaN or infinite values. {advice} them.")
        if if_negative is not None and found.smallest < 0:
            raise InputError(
                f"{file.path} holds negative values, down to {found.smallest:.4g}. {if_negative}"
            )
        return found

    def combine(
        self,
        operation: np.ufunc,
        files: Sequence[SinogramFile],
        reciprocals: Sequence[SinogramFile] = (),
    ) -> Sinogram | None:
        """Return the sum or product of `files` and of one over `reciprocals`; None for neither."""
        parts = [file.data for file in files]
        parts += [DerivedSinogram(_reciprocal, file.data) for file in reciprocals]
        if not parts:
            return None
        combined = reduce(partial(DerivedSinogram, operation), parts)
        return self._combined.setdefault((operation, tuple(files), tuple(reciprocals)), combined)


def _reciprocal(factors: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return efficiencies. A correction factor of zero marks a bin that sees nothing."""
    usable = factors > np.finfo(np.float32).tiny
    return np.divide(1, factors, out=np.zeros_like(factors), where=usable)


def _repeated(bins: int, scale: float, values: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.tile(values * np.float32(scale), (bins, 1, 1))


def check_alike(file: SinogramFile, first: SinogramFile, same_views: bool = True) -> None:
    """Refuse a sinogram whose bins are not those of `first`."""
    shape, wanted = tuple(file.data.shape), tuple(first.data.shape)
    expected = wanted if same_views else (*wanted[:-2], shape[-2], wanted[-1])
    if shape != expected:
        swapped = (*shape[:-2], shape[-1], shape[-2]) == wanted
        advice = (
            "Its views and bins look swapped: transpose it."
            if swapped
            else "Give all sinograms of a study the same layout."
        )
        raise InputError(
            f"{file.path} has the shape {shape}, but {first.path.name} has {wanted}. {advice}"
        )
    if file.interfile and first.interfile:
        differing = _difference(file.interfile.geometry, first.interfile.geometry)
        if differing:
            raise InputError(
                f"{file.path} and {first.path.name} differ in their {differing}. "
                "Make all sinograms of a study from the same template."
            )


def _difference(one: CylindricalGeometry, other: CylindricalGeometry) -> str | None:
    if one.segments != other.segments:
        return "segments"
    if not math.isclose(one.bin_size or 0, other.bin_size or 0, rel_tol=1e-4):
        return "arc correction or bin size"
    if abs(one.scanner.view_offset - other.scanner.view_offset) > 1e-4:
        return "view offset"
    if not np.allclose(astuple(one.scanner)[:5], astuple(other.scanner)[:5], rtol=1e-4):
        return "scanner's dimensions"
    timings = describe_timing(one), describe_timing(other)
    if all(timings) and timings[0] != timings[1]:
        return "time of flight"
    return None
