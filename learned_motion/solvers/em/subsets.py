"""Ordered subsets: which views go together, and which subsets make each update."""

import math

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.errors import InputError
from learned_motion.core.geometry import Geometry
from learned_motion.core.study import Study

Group = tuple[int, ...]

_MOST_SUBSETS = 12
_FEWEST_VIEWS = 6
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def count_subsets(study: Study, wanted: int | None = None) -> int:
    """Return the number of subsets: `wanted` if it can be had, else what the views allow."""
    views = min(gate.geometry.views for gate in study.gates)
    if wanted is None:
        return max(1, min(_MOST_SUBSETS, views // _FEWEST_VIEWS))
    if wanted > views:
        raise InputError(f"Cannot use subsets={wanted}: a gate has only {views} views.")
    return wanted


def subset_views(geometry: Geometry, subsets: int) -> list[NDArray[np.intp]]:
    """Deal out the views so that each subset spans all angles, far from the one before it."""
    by_angle = np.argsort(geometry.view_angles() % math.pi, kind="stable")
    offsets = np.argsort(np.argsort(np.arange(subsets) * _GOLDEN_RATIO % 1))
    return [np.sort(by_angle[offset::subsets]) for offset in offsets]


def schedule(updates: int, subsets: int, per_pass: int | None = None) -> list[list[Group]]:
    """Spread `updates` over whole passes through the data, at most `per_pass` in each.

    Each update takes a group of subsets, so that all counts weigh the same in the end.

    >>> schedule(6, 4)
    [[(0,), (1,), (2, 3)], [(0,), (1,), (2, 3)]]
    """
    passes = math.ceil(updates / (per_pass or subsets))
    sizes = [(updates + index) // passes for index in reversed(range(passes))]
    return [
        [tuple(range(subsets * k // size, subsets * (k + 1) // size)) for k in range(size)]
        for size in sizes
    ]
