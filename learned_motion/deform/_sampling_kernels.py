"""Linear interpolation at displaced voxels, its transpose and its derivative.

Arrays are `(batch, channel, z, y, x)`; 2D data has one plane and two components. Each kernel
handles the output's runs of voxels `start` to `stop`, counted through the batch. `shift` is the
index in the image of output voxel 0.

Voxels that move by the same whole steps have their neighbours side by side in memory. A smooth
field has one or two such groups in a run, and each group reads or writes them as vectors. The
next run is located `ahead`, so that a wrong guess at the number of groups wastes little.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.core._compiling import Compiler
from learned_motion.core._vectors import at_least, at_most
from learned_motion.core.simd import WIDE_REGISTERS
from learned_motion.deform._runs import (
    RUN,
    add_at,
    as_indices,
    first_alike,
    floor,
    lane_numbers,
    one_if_equal,
    one_if_less,
    read,
    where,
    write,
    write_back,
)

Array = NDArray[Any]
Shift = tuple[int, int, int]
Vector = Any
# The weights of the two voxels around a position along one axis, and their slopes.
Weights = tuple[Vector, Vector, Vector, Vector]
Place = tuple[Vector, Vector, Vector]
# The item of the batch, the flat index of the first voxel, and each lane's z, y and x.
Run = tuple[int, int, Place]

# Further than any image reaches, and still exact as a 32-bit integer.
_FAR = np.float32(2**22)
# With more groups in a run, single voxels are written sooner than vectors.
_MOST_GROUPS = 4 if WIDE_REGISTERS else 2

_COMPILER = Compiler()
_lean, _inlined = _COMPILER.lean_kernel, _COMPILER.inlined


@_inlined
def _voxels(array: Array) -> int:
    return array.shape[2] * array.shape[3] * array.shape[4]


@_inlined
def _carried(field: Array, z: Vector, y: Vector, x: Vector) -> Place:
    """Move places beyond the end of a row on to the next rows and planes."""
    rows, columns = field.shape[3:]
    down = floor((x + 0.5) * (1 / columns))
    deeper = floor((y + down + 0.5) * (1 / rows))
    return z + deeper, y + down - deeper * rows, x - down * columns


@_inlined
def _run_at(field: Array, item: int, at: int) -> Run:
    line, column = divmod(at, field.shape[4])
    plane, row = divmod(line, field.shape[3])
    lanes = lane_numbers(field)
    return item, at, _carried(field, lanes * 0 + plane, lanes * 0 + row, lanes + column)


@_inlined
def _numbered(field: Array, number: int) -> Run:
    item, number = divmod(number, (_voxels(field) + RUN - 1) // RUN)
    return _run_at(field, item, number * RUN)


@_inlined
def _following(field: Array, run: Run) -> Run:
    item, at, (z, y, x) = run
    if at + RUN >= _voxels(field):
        return _run_at(field, item + 1, 0)
    return item, at + RUN, _carried(field, z, y, x + RUN)


@_inlined
def _along_axis(place: Vector, move: Vector, size: int, border: bool) -> tuple[Vector, Weights]:
    """Return the first of the two voxels within the image that are nearest to `place + move`."""
    move = at_most(at_least(move, -_FAR), _FAR)
    whole = floor(move)
    part, low = move - whole, whole + place
    first = at_most(at_least(low, 0), max(size - 2, 0))
    beyond = low - first
    inside = one_if_equal(beyond, 0)
    lower, upper = inside * (1 - part), inside * part
    if border:
        lower, upper = lower + one_if_less(beyond, 0), upper + one_if_less(0, beyond)
        return as_indices(first), (lower, upper, 0 - inside, inside)
    before, after, second = one_if_equal(beyond, -1), one_if_equal(beyond, 1), min(size - 1, 1)
    lower, upper = lower + before * part, (upper + after * (1 - part)) * second
    return as_indices(first), (lower, upper, before - inside, (inside - after) * second)


@_inlined
def _locate(
    field: Array, run: Run, sizes: Shift, shift: Shift, border: bool
) -> tuple[int, int, int, Vector, Weights, Weights, Weights]:
    """Return a run's item, index and lanes, where each lane's group starts, and the weights."""
    item, at, (z, y, x) = run
    components, voxels = field.shape[1], _voxels(field)
    lanes = (1 << min(voxels - at, RUN)) - 1
    last = ((item + 1) * components - 1) * voxels + at
    x0, across = _along_axis(x + shift[2], read(field, last, lanes), sizes[2], border)
    y0, down = _along_axis(y + shift[1], read(field, last - voxels, lanes), sizes[1], border)
    starts, deep = y0 * sizes[2] + x0 - as_indices(lane_numbers(field)), down
    if components == 3:
        z0, deep = _along_axis(
            z + shift[0], read(field, last - 2 * voxels, lanes), sizes[0], border
        )
        starts = starts + z0 * (sizes[1] * sizes[2])
    return item, at, lanes, starts, deep, down, across


@_inlined
def _steps(sizes: Shift) -> Shift:
    """Return how far the second neighbour lies along each axis. An axis of one voxel has none."""
    planes, rows, columns = sizes
    return min(planes - 1, 1) * rows * columns, min(rows - 1, 1) * columns, min(columns - 1, 1)


@_inlined
def _corners(image: Array, at: int, steps: Shift, group: int) -> Weights:
    return (
        read(image, at, group),
        read(image, at + steps[2], group),
        read(image, at + steps[1], group),
        read(image, at + steps[1] + steps[2], group),
    )


@_inlined
def _mixed(corners: Weights, down: tuple[Vector, ...], across: tuple[Vector, ...]) -> Vector:
    a, b, c, d = corners
    return down[0] * (across[0] * a + across[1] * b) + down[1] * (across[0] * c + across[1] * d)


@_lean
def gather(
    image: Array, field: Array, out: Array, shift: Shift, border: bool, start: int, stop: int
) -> None:
    channels, sizes = image.shape[1], image.shape[2:]
    steps, inputs, outputs = _steps(sizes), _voxels(image), _voxels(out)
    if start == stop:
        return
    run = _numbered(field, start)
    ahead = _locate(field, run, sizes, shift, border)
    for number in range(start + 1, stop + 1):
        item, at, lanes, starts, deep, down, across = ahead
        run = _following(field, run) if number < stop else run
        ahead = _locate(field, run, sizes, shift, border)
        for channel in range(item * channels, (item + 1) * channels):
            left, values = lanes, down[0]
            while left:
                first, group = first_alike(starts, left)
                first, left = first + channel * inputs, left - group
                value = _mixed(_corners(image, first, steps, group), down, across)
                if field.shape[1] == 3:
                    above = _mixed(_corners(image, first + steps[0], steps, group), down, across)
                    value = deep[0] * value + deep[1] * above
                values = where(group, value, values)
            write(out, channel * outputs + at, values, lanes)


@_inlined
def _add(out: Array, at: int, values: Vector, group: int) -> None:
    before = read(out, at, group)
    write_back(out, at, where(group, before + values, before), group)


@_inlined
def _is_rough(starts: Vector, lanes: int) -> bool:
    for _ in range(_MOST_GROUPS):
        lanes -= first_alike(starts, lanes)[1]
        if not lanes:
            return False
    return True


@_lean
def scatter(
    values: Array, field: Array, out: Array, shift: Shift, border: bool, start: int, stop: int
) -> None:
    """Add to `out`, which no other thread may use meanwhile."""
    channels, sizes = out.shape[1], out.shape[2:]
    steps, inputs, outputs = _steps(sizes), _voxels(values), _voxels(out)
    if start == stop:
        return
    run = _numbered(field, start)
    ahead = _locate(field, run, sizes, shift, border)
    for number in range(start + 1, stop + 1):
        item, at, lanes, starts, deep, down, across = ahead
        run = _following(field, run) if number < stop else run
        ahead = _locate(field, run, sizes, shift, border)
        if lanes == 2**RUN - 1 and _is_rough(starts, lanes):
            places = starts + as_indices(lane_numbers(field))
            for corner in range(1 << field.shape[1]):
                z, y, x = corner >> 2, corner >> 1 & 1, corner & 1
                share = (down[1] if y else down[0]) * (across[1] if x else across[0])
                if field.shape[1] == 3:
                    share = share * (deep[1] if z else deep[0])
                for channel in range(item * channels, (item + 1) * channels):
                    to = channel * outputs + z * steps[0] + y * steps[1] + x * steps[2]
                    add_at(out, to, places, read(values, channel * inputs + at, lanes) * share)
            continue
        left = lanes
        while left:
            first, group = first_alike(starts, left)
            left -= group
            for side in range(2):
                along = across[1] if side else across[0]
                for channel in range(item * channels, (item + 1) * channels):
                    value = read(values, channel * inputs + at, lanes) * along
                    to = channel * outputs + first + side * steps[2]
                    if field.shape[1] == 3:
                        _add(out, to + steps[0], value * deep[1] * down[0], group)
                        _add(out, to + steps[0] + steps[1], value * deep[1] * down[1], group)
                        value = value * deep[0]
                    _add(out, to, value * down[0], group)
                    _add(out, to + steps[1], value * down[1], group)


@_lean
def field_gradient(
    image: Array,
    weights: Array,
    field: Array,
    out: Array,
    shift: Shift,
    border: bool,
    start: int,
    stop: int,
) -> None:
    """Differentiate `sum(weights * gather(image, field))` with respect to the field."""
    channels, sizes, components = image.shape[1], image.shape[2:], field.shape[1]
    steps, inputs, outputs = _steps(sizes), _voxels(image), _voxels(out)
    run = _numbered(field, start)
    for _ in range(start, stop):
        item, at, lanes, starts, deep, down, across = _locate(field, run, sizes, shift, border)
        run = _following(field, run)
        left, by_z = lanes, lane_numbers(field) * 0
        by_y = by_x = by_z
        while left:
            first, group = first_alike(starts, left)
            left -= group
            for channel in range(item * channels, (item + 1) * channels):
                weight = read(weights, channel * outputs + at, lanes)
                near = _corners(image, first + channel * inputs, steps, group)
                if components == 3:
                    far = _corners(image, first + channel * inputs + steps[0], steps, group)
                    rise = _mixed(_between(near, far, deep[2], deep[3]), down, across)
                    by_z = where(group, by_z + weight * rise, by_z)
                    near = _between(near, far, deep[0], deep[1])
                by_y = where(group, by_y + weight * _mixed(near, down[2:], across), by_y)
                by_x = where(group, by_x + weight * _mixed(near, down, across[2:]), by_x)
        last = ((item + 1) * components - 1) * outputs + at
        write(out, last, by_x, lanes)
        write(out, last - outputs, by_y, lanes)
        if components == 3:
            write(out, last - 2 * outputs, by_z, lanes)


@_inlined
def _between(near: Weights, far: Weights, a: Vector, b: Vector) -> Weights:
    return (
        a * near[0] + b * far[0],
        a * near[1] + b * far[1],
        a * near[2] + b * far[2],
        a * near[3] + b * far[3],
    )
