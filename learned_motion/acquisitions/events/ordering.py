"""An order of events in which each reads the voxels that the last ones left in the cache."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.acquisitions._compiling import lean_kernel
from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.scanner import CrystalScanner

_CELLS, _SLABS, _SLOPES = 32, 128, 4


def cache_order(scanner: CrystalScanner, events: Events) -> NDArray[np.uint32]:
    """Sort checked events by their direction and their likeliest place."""
    corner = scanner.positions.min(0)
    extent = scanner.positions.max(0) - corner
    cell = max(extent[1:].max() / _CELLS, 2 * extent[0] / _SLABS, 1e-3)
    points = ((scanner.positions - corner) / cell).astype(np.float32)
    centres = np.zeros(1) if scanner.tof is None else scanner.tof.centres / cell
    slabs = min(int(2 * extent[0] / cell) + 1, _SLABS)
    keys = np.empty(len(events), np.uint32)
    _find_keys(events.first, events.second, events.tof, points, centres.astype("f4"), slabs, keys)
    order = np.empty_like(keys)
    _counting_order(keys, np.zeros(2 * slabs * _CELLS * _SLOPES * _CELLS + 1, np.uint32), order)
    return order


@lean_kernel
def _find_keys(
    first: NDArray[Any],
    second: NDArray[Any],
    tof: NDArray[np.uint16],
    points: NDArray[np.float32],
    centres: NDArray[np.float32],
    slabs: int,
    keys: NDArray[np.uint32],
) -> None:
    for event in range(len(keys)):
        one, other = first[event], second[event]
        dz = points[other, 0] - points[one, 0]
        dy = points[other, 1] - points[one, 1]
        dx = points[other, 2] - points[one, 2]
        along = 0.5 + centres[tof[event]] / np.sqrt(dz * dz + dy * dy + dx * dx + 1e-6)
        sideways = abs(dx) > abs(dy)
        axis, across = np.uint32(1 + sideways), np.uint32(2 - sideways)
        step = points[other, across] - points[one, across]
        slope = dx * dy / (max(abs(dx), abs(dy)) ** 2 + 1e-6)
        key = int(sideways)
        for place, size in (
            (2 * (points[one, 0] + along * dz), slabs),
            (points[one, across] + along * step, _CELLS),
            ((slope + 1) * _SLOPES / 2, _SLOPES),
            (points[one, axis] + along * (points[other, axis] - points[one, axis]), _CELLS),
        ):
            key = key * size + min(max(int(place), 0), size - 1)
        keys[event] = key


@lean_kernel
def _counting_order(keys: NDArray[Any], places: NDArray[Any], order: NDArray[Any]) -> None:
    for key in keys:
        places[key + 1] += 1
    for key in range(len(places) - 1):
        places[key + 1] += places[key]
    for event, key in enumerate(keys):
        order[places[key]] = event
        places[key] += 1
