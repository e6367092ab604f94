"""Products of small matrices with arrays, for the CPU. All arrays are flat and contiguous.

A library's matrix product cannot skip the zeros of a band, and spends longer packing a small
matrix than multiplying it. Here four rows of sums stay in registers.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.core._compiling import Compiler
from learned_motion.core.kernels import kernel
from learned_motion.core.simd import WIDE_REGISTERS, Lanes, lanes, load, plus, store, times, zeros

Floats = NDArray[np.float32]
Indices = NDArray[np.int64]
Pair = tuple[int, int]

ROWS, PANEL = 4, 256
_WIDE = 16
_SIXTEEN, _EIGHT, _FOUR, _ONE = lanes(_WIDE), lanes(8), lanes(4), lanes(1)
# Eight sums in flight hide the latency of a multiply-add, if there are registers for them.
_DOUBLE = lanes(2 * _WIDE if WIDE_REGISTERS else _WIDE)

_COMPILER = Compiler()
_lean, _inlined = _COMPILER.lean_kernel, _COMPILER.inlined


@_inlined
def _tiles(
    left: Floats,
    right: Floats,
    depth: int,
    out: Floats,
    rows: Pair,
    band: Pair,
    columns: Pair,
    place: tuple[int, int, int],
    width: Lanes,
) -> None:
    """Set `out[row, column] = Σ left[row, k] right[k, column]`, over a band of `k`.

    `rows` is the first row and the number of all. `place` is where `right` and `out` start, and
    the length of their rows. The last row and the last tile are repeated to fill the vectors.
    """
    (r0, count), (source, target, pitch) = rows, place
    r1, r2, r3 = min(r0 + 1, count - 1), min(r0 + 2, count - 1), min(r0 + 3, count - 1)
    for start in range(columns[0], columns[1], len(width)):
        column = min(start, columns[1] - len(width))
        s0 = s1 = s2 = s3 = zeros(out, width)
        for k in range(band[0], band[1]):
            values = load(right, source + column + k * pitch, width)
            s0 = plus(s0, times(left[np.uint64(r0 * depth + k)], values))
            s1 = plus(s1, times(left[np.uint64(r1 * depth + k)], values))
            s2 = plus(s2, times(left[np.uint64(r2 * depth + k)], values))
            s3 = plus(s3, times(left[np.uint64(r3 * depth + k)], values))
        store(out, target + r0 * pitch + column, s0)
        store(out, target + r1 * pitch + column, s1)
        store(out, target + r2 * pitch + column, s2)
        store(out, target + r3 * pitch + column, s3)


@_inlined
def _strip(
    left: Floats,
    right: Floats,
    depth: int,
    out: Floats,
    rows: Pair,
    band: Pair,
    columns: Pair,
    place: tuple[int, int, int],
) -> None:
    """Do that with the widest vectors that fit."""
    length = columns[1] - columns[0]
    if length >= _WIDE:
        rest = columns[1] - length % len(_DOUBLE)
        _tiles(left, right, depth, out, rows, band, (columns[0], rest), place, _DOUBLE)
        _tiles(left, right, depth, out, rows, band, (rest, columns[1]), place, _SIXTEEN)
    elif length >= 8:
        _tiles(left, right, depth, out, rows, band, columns, place, _EIGHT)
    elif length >= 4:
        _tiles(left, right, depth, out, rows, band, columns, place, _FOUR)
    else:
        _tiles(left, right, depth, out, rows, band, columns, place, _ONE)


@_inlined
def _joined(bands: Indices, start: int, stop: int) -> Pair:
    first, last = bands[start, 0], bands[start, 1]
    for row in range(start + 1, min(stop, len(bands))):
        first, last = min(first, bands[row, 0]), max(last, bands[row, 1])
    return first, last


@_lean
def middle_axis(
    matrix: Floats, bands: Indices, values: Floats, out: Floats, width: int, start: int, stop: int
) -> None:
    """Multiply the middle of three axes. The work is counted in panels of the last axis."""
    count = len(bands)
    depth, panels = len(matrix) // count, (width + PANEL - 1) // PANEL
    for item in range(start, stop):
        block, first = item // panels, item % panels * PANEL
        columns = first, min(first + PANEL, width)
        place = block * depth * width, block * count * width, width
        for row in range(0, count, ROWS):
            band = _joined(bands, row, row + ROWS)
            _strip(matrix, values, depth, out, (row, count), band, columns, place)


@_lean
def last_axis(
    transposed: Floats, bands: Indices, values: Floats, out: Floats, start: int, stop: int
) -> None:
    """Multiply the last of two axes. The work is counted in groups of `ROWS` rows."""
    width = len(bands)
    depth, count = len(transposed) // width, len(out) // width
    # A literal 0 has a type of its own, for which all would be compiled again.
    place: Any = np.int64(0), np.int64(0), width
    for top in range(start * ROWS, stop * ROWS, PANEL):
        for column in range(0, width, _WIDE):
            end = min(column + _WIDE, width)
            columns = max(end - (_WIDE if end - column > 8 else 8), 0), end
            band = _joined(bands, columns[0], end)
            for row in range(top, min(top + PANEL, stop * ROWS), ROWS):
                _strip(values, transposed, depth, out, (row, count), band, columns, place)


@kernel
def find_bands(matrix: NDArray[Any]) -> Indices:
    """Return where the numbers other than zero start and stop in each row."""
    bands = np.empty((len(matrix), 2), np.int64)
    for row in range(len(matrix)):
        first, stop = 0, matrix.shape[1]
        while first < matrix.shape[1] and matrix[row, first] == 0:
            first += 1
        while stop > 0 and matrix[row, stop - 1] == 0:
            stop -= 1
        bands[row, 0], bands[row, 1] = first, stop
    return bands
