"""Winograd's convolution of one `(z, y, x, channel)` volume, and its gradients, on the CPU.

A tile is a few whole rows along x. Two small matrices take it to "points" along z and y. There
the convolution runs along x only, and is one matrix product whose rows overlap.
"""

import numpy as np

from learned_motion.core._compiling import Compiler
from learned_motion.core.kernels import kernel
from learned_motion.core.simd import Lanes, lanes, load, plus, store, times, zeros
from learned_motion.deform._product_kernels import Floats, Pair

Triple = tuple[int, int, int]
# A `(point, voxel)` matrix, the voxels from tile to tile, and those before the first tile.
Transform = tuple[Floats, int, int]

_SIXTEEN, _EIGHT, _ONE = lanes(16), lanes(8), lanes(1)
_COMPILER = Compiler()
_subroutine, _inlined = _COMPILER.subroutine, _COMPILER.inlined


@_inlined
def _block(
    left: Floats,
    rows: Triple,
    right: Floats,
    columns: Pair,
    out: Floats,
    place: Pair,
    size: Pair,
    add: bool,
    six: bool,
    width: Lanes,
) -> None:
    """Multiply four or six rows with one vector of columns. The last row fills the block."""
    (first, pitch, step), last = rows, size[0] - 1
    r1, r2, r3, r4, r5 = min(1, last), min(2, last), min(3, last), min(4, last), min(5, last)
    s0 = s1 = s2 = s3 = s4 = s5 = zeros(out, width)
    if add:
        s0 = load(out, place[0], width)
        s1 = load(out, place[0] + r1 * place[1], width)
        s2 = load(out, place[0] + r2 * place[1], width)
        s3 = load(out, place[0] + r3 * place[1], width)
        s4 = load(out, place[0] + r4 * place[1], width)
        s5 = load(out, place[0] + r5 * place[1], width)
    for k in range(size[1]):
        values, at = load(right, columns[0] + k * columns[1], width), first + k * step
        s0 = plus(s0, times(left[np.uint64(at)], values))
        s1 = plus(s1, times(left[np.uint64(at + r1 * pitch)], values))
        s2 = plus(s2, times(left[np.uint64(at + r2 * pitch)], values))
        s3 = plus(s3, times(left[np.uint64(at + r3 * pitch)], values))
        s4 = plus(s4, times(left[np.uint64(at + r4 * pitch)], values))
        s5 = plus(s5, times(left[np.uint64(at + r5 * pitch)], values))
    store(out, place[0], s0)
    store(out, place[0] + r1 * place[1], s1)
    store(out, place[0] + r2 * place[1], s2)
    store(out, place[0] + r3 * place[1], s3)
    if six:
        store(out, place[0] + r4 * place[1], s4)
        store(out, place[0] + r5 * place[1], s5)


@_inlined
def _strip(
    left: Floats,
    rows: Triple,
    right: Floats,
    columns: Pair,
    out: Floats,
    place: Pair,
    size: Triple,
    add: bool,
    six: bool,
) -> None:
    """Do that for all columns, with the widest vectors that fit."""
    wide, narrow, part = size[2] // 16 * 16, size[2] // 8 * 8, size[:2]
    for x in range(0, wide, 16):
        source, target = (columns[0] + x, columns[1]), (place[0] + x, place[1])
        _block(left, rows, right, source, out, target, part, add, six, _SIXTEEN)
    if narrow > wide:
        source, target = (columns[0] + wide, columns[1]), (place[0] + wide, place[1])
        _block(left, rows, right, source, out, target, part, add, six, _EIGHT)
    for x in range(narrow, size[2]):
        source, target = (columns[0] + x, columns[1]), (place[0] + x, place[1])
        _block(left, rows, right, source, out, target, part, add, six, _ONE)


@_subroutine
def _product(
    left: Floats,
    rows: Triple,
    right: Floats,
    columns: Pair,
    out: Floats,
    place: Pair,
    size: Triple,
    add: bool,
) -> None:
    """Multiply matrices of `size[:2]` and `size[1:]`. Each comes with its start and strides."""
    row = 0
    while row < size[0]:
        rest = size[0] - row, size[1], size[2]
        source, target = (rows[0] + row * rows[1], *rows[1:]), (place[0] + row * place[1], place[1])
        if rest[0] <= 4 or rest[0] == 8:
            _strip(left, source, right, columns, out, target, rest, add, False)
            row += 4
        else:
            _strip(left, source, right, columns, out, target, rest, add, True)
            row += 6


@_inlined
def _window(transform: Transform, tile: int, size: int) -> Triple:
    """Return a tile's first voxel inside an axis, that voxel's place in the tile, and the count."""
    matrix, stride, before = transform
    start = tile * stride - before
    first = max(start, 0)
    return first, first - start, min(start + matrix.shape[1], size) - first


@kernel
def _to_points(
    transform: Transform, volume: Floats, tile: Pair, scratch: Floats, points: Floats
) -> None:
    """Fill `(point², x, channel)`, but for one voxel at each end of x."""
    (count, span), (depth, height, width, channels) = transform[0].shape, volume.shape
    z, from_z, planes = _window(transform, tile[0], depth)
    y, from_y, lines = _window(transform, tile[1], height)
    matrix, row, pitch = transform[0].ravel(), width * channels, (width + 2) * channels
    source, size = ((z * height + y) * row, height * row), (count, planes, lines * row)
    between = span * pitch
    _product(matrix, (from_z, span, 1), volume.ravel(), source, scratch, (0, between), size, False)
    for point in range(count):
        source, target = (point * between, row), (point * count * pitch + channels, pitch)
        size = count, lines, row
        _product(matrix, (from_y, span, 1), scratch, source, points, target, size, False)


@kernel
def _add_from_points(
    transform: Transform, volume: Floats, tile: Pair, scratch: Floats, points: Floats
) -> None:
    """Add the adjoint of `_to_points` to the volume."""
    (count, span), (depth, height, width, channels) = transform[0].shape, volume.shape
    z, from_z, planes = _window(transform, tile[0], depth)
    y, from_y, lines = _window(transform, tile[1], height)
    matrix, row, pitch = transform[0].ravel(), width * channels, (width + 2) * channels
    between = span * pitch
    for point in range(count):
        source, target = (point * count * pitch + channels, pitch), (point * between, row)
        size = lines, count, row
        _product(matrix, (from_y, 1, span), points, source, scratch, target, size, False)
    target, size = ((z * height + y) * row, height * row), (planes, count, lines * row)
    _product(matrix, (from_z, 1, span), scratch, (0, between), volume.ravel(), target, size, True)


@kernel
def _along_x(weights: Floats, points: Floats, out: Floats, skip: int) -> None:
    """Convolve with `(point², tap, channel, channel)`, leaving `skip` numbers at a row's ends."""
    count, taps, inputs, outputs = weights.shape
    source, target, flat = len(points) // count, len(out) // count, weights.ravel()
    size = (target - 2 * skip) // outputs, taps * inputs, outputs
    for point in range(count):
        rows, columns = (point * source, inputs, 1), (point * size[1] * outputs, outputs)
        _product(points, rows, flat, columns, out, (point * target + skip, outputs), size, False)


@kernel
def _room(count: int, volume: Floats) -> Floats:
    return np.zeros(count * (volume.shape[2] + 2) * volume.shape[3], np.float32)


@kernel
def convolve(
    inward: Transform,
    outward: Transform,
    weights: Floats,
    values: Floats,
    out: Floats,
    start: int,
    stop: int,
) -> None:
    """Add the convolution to `out`, for a range of tiles along z."""
    points, sums = _room(len(weights), values), _room(len(weights), out)
    scratch = np.empty(max(len(points), len(sums)), np.float32)
    # Where the weights give two voxels at once, the first and last lie outside.
    skip = out.shape[3] if weights.shape[3] == out.shape[3] else 0
    for z in range(start, stop):
        for y in range(-(-out.shape[1] // outward[1])):
            _to_points(inward, values, (z, y), scratch, points)
            _along_x(weights, points, sums, skip)
            _add_from_points(outward, out, (z, y), scratch, sums)


@kernel
def gradients(
    inward: Transform,
    outward: Transform,
    mirrored: Floats,
    values: Floats,
    by_out: Floats,
    by_values: Floats,
    turn: Pair,
    start: int,
    stop: int,
) -> Floats:
    """Return the gradient by the weights, and add to that by the values unless it is empty.

    `start` and `stop` count the tiles along z whose number is `turn[0]` modulo `turn[1]`.
    """
    count, taps, outputs, inputs = mirrored.shape
    points, by_points, by_sums = _room(count, values), _room(count, values), _room(count, by_out)
    scratch = np.empty(max(len(points), len(by_sums)), np.float32)
    by_weights = np.zeros(mirrored.size, np.float32)
    skip = outputs if outputs == by_out.shape[3] else 0
    source, target = len(points) // count, len(by_sums) // count
    size = taps * inputs, (target - 2 * skip) // outputs, outputs
    for z in range(turn[0] + start * turn[1], stop * turn[1], turn[1]):
        for y in range(-(-by_out.shape[1] // outward[1])):
            _to_points(inward, values, (z, y), scratch, points)
            _to_points(outward, by_out, (z, y), scratch, by_sums)
            for point in range(count):
                rows, columns = (point * source, 1, inputs), (point * target + skip, outputs)
                place = point * size[0] * outputs, outputs
                _product(points, rows, by_sums, columns, by_weights, place, size, True)
            if by_values.size:
                _along_x(mirrored, by_sums, by_points, inputs)
                _add_from_points(inward, by_values, (z, y), scratch, by_points)
    return by_weights
