"""Which crystals are in coincidence, and the geometric factor of each pair."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from learned_motion.core.errors import InputError
from learned_motion.core.kernels import kernel

Arrays = tuple[NDArray[Any], ...]

# The lines of a ring with less than this pass outside 95% of its radius.
_LEAST_COSINES, _MOST_FACTORS = 0.1, 1 << 27


@dataclass(frozen=True, eq=False)
class PairTable:
    """The factor of each pair of crystals, stored once for all pairs of modules that are alike.

    Crystals are numbered module by module. For element `a` of module `m` and element `b` of
    module `n <= m`, the factor is `scales[m, n] * tables[groups[m, n]][a, b]`, with `a > b` inside
    one module. Only the lower triangles are read.

    Attributes:
        sizes: the number of crystals in each module.
        groups: `(module, module)`; -1 where two modules are not in coincidence.
        tables: one matrix for each group. A 1 x 1 matrix holds for all its pairs.
        scales: `(module, module)`, such as the share of the time that both were alive.
    """

    sizes: NDArray[np.int64]
    groups: NDArray[np.int32]
    tables: Sequence[NDArray[np.float32]]
    scales: NDArray[np.float32] | None = None

    def __post_init__(self) -> None:
        count = len(self.sizes)
        if self.groups.shape != (count, count) or self.groups.max(initial=-1) >= len(self.tables):
            raise InputError("The table of module pairs names efficiencies that are not there.")
        rows, columns = np.nonzero(np.tril(self.groups >= 0))
        shapes = np.array([table.shape for table in self.tables]).reshape(-1, 2)
        found = shapes[self.groups[rows, columns]]
        wanted = np.stack([self.sizes[rows], self.sizes[columns]], 1)
        if not ((found == wanted).all(1) | (found == 1).all(1)).all():
            raise InputError("The efficiencies of a module pair do not have the modules' sizes.")
        factors = [*self.tables, *([] if self.scales is None else [self.scales])]
        if not all((np.isfinite(each) & (each >= 0)).all() for each in factors):
            raise InputError("The efficiencies of module pairs must be finite and not negative.")

    @classmethod
    def everything(cls, crystals: int) -> "PairTable":
        """Return the table in which all pairs have the factor 1."""
        return cls(np.array([crystals]), np.zeros((1, 1), np.int32), [np.ones((1, 1), np.float32)])

    @classmethod
    def facing(cls, modules: NDArray[Any]) -> "PairTable":
        """Return the solid angles between flat modules, whose crystals are `(module, crystal, 3)`.

        A factor is `cos * cos / distance ** 2`, relative to the largest between two modules.
        """
        count, size = modules.shape[:2]
        if count < 2 or size < 3 or modules.shape[2] != 3 or not np.isfinite(modules).all():
            raise InputError("Give two modules or more, each with rows and columns of crystals.")
        middles = modules.mean(1, dtype=float)
        _, spreads, axes = np.linalg.svd(modules - middles[:, None], full_matrices=False)
        if (spreads[:, 2] >= 0.2 * spreads[:, 1] - 1e-3).any():
            raise InputError("A module must be flat, with rows and columns. Give each layer apart.")
        normals = axes[:, 2]

        def angles(lines: NDArray[Any], one: Any, other: Any) -> NDArray[Any]:
            cosines = (lines * normals[one]).sum(-1) * (lines * normals[other]).sum(-1)
            return np.abs(cosines) / np.square(lines).sum(-1).clip(1e-6) ** 2

        one, other = np.tril_indices(count, -1)
        between = angles(middles[one] - middles[other], one, other)
        # Neighbours on a ring see each other edge on, and no line between them meets a patient.
        cosines = between * np.square(middles[one] - middles[other]).sum(1)
        one, other, between = (each[cosines > _LEAST_COSINES] for each in (one, other, between))
        # The distances between three corners of each tell the pairs of modules that are alike.
        aside = np.abs(np.cross(modules[0] - modules[0, 0], modules[0, -1] - modules[0, 0])).sum(1)
        corners = modules[:, [0, aside.argmax(), -1]]
        apart = np.linalg.norm(corners[one, :, None] - corners[other, None], axis=-1)
        keys = np.rint(apart.reshape(-1, 9) * 20)
        _, examples, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        if not 0 < len(examples) * size**2 < _MOST_FACTORS:
            raise InputError("The modules must face each other. Divide large ones into smaller.")
        groups = np.full((count, count), -1, np.int32)
        groups[one, other] = numbers.ravel()
        tables = (
            angles(modules[m, :, None] - modules[n].astype(float), m, n) / between.max()
            for m, n in zip(one[examples], other[examples], strict=True)
        )
        return cls(np.full(count, size), groups, [table.astype(np.float32) for table in tables])

    @cached_property
    def starts(self) -> NDArray[np.int64]:
        """The first crystal of each module, and then the number of crystals."""
        return np.concatenate([[0], np.cumsum(self.sizes)]).astype(np.int64)

    @cached_property
    def modules(self) -> NDArray[np.int32]:
        """Each crystal's module."""
        return np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)

    @cached_property
    def coincident(self) -> NDArray[np.bool_]:
        """The symmetric `(module, module)` matrix of the pairs that are in coincidence."""
        lower = np.tril(self.groups >= 0)
        return lower | lower.T

    @cached_property
    def arrays(self) -> Arrays:
        """What `look_up` takes."""
        sizes = [table.size for table in self.tables]
        layout = np.zeros((len(sizes), 3), np.int64)
        layout[:, 0] = np.cumsum(sizes) - sizes
        for row, table in zip(layout, self.tables, strict=True):
            row[1:] = (table.shape[1], 1) if table.size > 1 else (0, 0)
        values = np.concatenate([*(t.ravel() for t in self.tables), np.zeros(1)], dtype=np.float32)
        scales: ArrayLike = np.ones(self.groups.shape) if self.scales is None else self.scales
        layout = layout if sizes else np.zeros((1, 3), np.int64)
        groups = np.ascontiguousarray(self.groups, np.int32)
        return self.modules, self.starts, groups, np.array(scales, np.float32), layout, values


@kernel
def look_up(
    first: NDArray[np.uint32],
    second: NDArray[np.uint32],
    own: NDArray[np.float32],
    arrays: Arrays,
    out: NDArray[np.float32],
) -> None:
    modules, starts, groups, scales, layout, values = arrays
    places = np.empty(len(out), np.uint64)
    for k in range(len(out)):
        high, low = max(first[k], second[k]), min(first[k], second[k])
        m, n = np.uint32(modules[high]), np.uint32(modules[low])
        group = np.uint32(max(groups[m, n], 0))
        coincide = (groups[m, n] >= 0) & (high != low)
        at = layout[group, 0] + (high - starts[m]) * layout[group, 1]
        places[k] = (at + (low - starts[n]) * layout[group, 2]) * coincide
        out[k] = own[high] * own[low] * scales[m, n] * np.float32(coincide)
    # The tables outgrow the cache. A loop this short waits for many of their numbers at once.
    for k in range(len(out)):
        out[k] *= values[places[k]]
