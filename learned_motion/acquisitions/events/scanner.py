"""A PET scanner as crystals at any positions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from learned_motion.acquisitions.events.pairs import PairTable, look_up
from learned_motion.acquisitions.events.timing import TimeOfFlight
from learned_motion.core.errors import InputError
from learned_motion.core.image import Image

if TYPE_CHECKING:
    from learned_motion.acquisitions.events.hardware import Hardware

_PAIRS_AT_ONCE = 1 << 18


@dataclass(frozen=True, eq=False)
class CrystalScanner:
    """Where the crystals are, and how well each pair of them detects.

    A pair's efficiency is `efficiencies[i] * efficiencies[j] * pairs(i, j)`.

    Attributes:
        positions: `(crystal, 3)` centres in mm, as `(z, y, x)` in the patient like a `Grid`'s.
        efficiencies: each crystal's own factor; 0 for a dead one.
        pairs: the geometric factor, which is 0 for pairs that are not in coincidence.
        tof: the bins of time of flight, or None.
        energy_window: the lowest and highest accepted energy in keV, if known.
        energy_resolution: the FWHM at 511 keV as a fraction, if known.
        crystal_width: of a crystal's face in mm; by default the distance between neighbours.
        crystal_depth: in mm; 0 where the depth of interaction is measured or not known.
        hardware: maps in 1/cm of what stays with the scanner, such as the couch. They attenuate
            as a part of each pair's efficiency.

    >>> scanner = CrystalScanner.of([[0, 0, -100], [0, 0, 100]], efficiencies=[0.5, 0.5])
    >>> scanner.efficiency([0, 0], [1, 0]).tolist()
    [0.25, 0.0]
    """

    positions: NDArray[np.float32]
    efficiencies: NDArray[np.float32]
    pairs: PairTable
    tof: TimeOfFlight | None = None
    energy_window: tuple[float, float] | None = None
    energy_resolution: float | None = None
    name: str = ""
    crystal_width: float | None = None
    crystal_depth: float = 0.0
    hardware: tuple[Image, ...] = ()

    def __post_init__(self) -> None:
        for name in ("positions", "efficiencies"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), np.float32))
        count = len(self.pairs.modules)
        if count < 2 or self.positions.shape != (count, 3) or self.efficiencies.shape != (count,):
            raise InputError(
                "A scanner needs two crystals or more, each with three coordinates and one "
                f"efficiency. It has {count}, with positions of shape {self.positions.shape} and "
                f"efficiencies of shape {self.efficiencies.shape}."
            )
        if not (np.abs(self.positions) < 1e5).all():
            raise InputError("The crystals' positions must be finite, and within 100 m.")
        if not (np.isfinite(self.efficiencies) & (self.efficiencies >= 0)).all():
            raise InputError("The crystals' efficiencies must be finite and not negative.")
        if not all(0 <= size < 1e3 for size in (self.crystal_width or 0, self.crystal_depth)):
            raise InputError("The crystals' width and depth must be from 0 to 1000 mm.")

    @classmethod
    def of(
        cls,
        positions: ArrayLike,
        efficiencies: ArrayLike | None = None,
        tof: TimeOfFlight | None = None,
        **details: Any,
    ) -> "CrystalScanner":
        """Return the scanner of crystals at `(z, y, x)`. `details` are its other attributes.

        Positions of shape `(module, crystal, 3)` are flat modules that are alike, and a pair's
        factor is its solid angle. With `(crystal, 3)`, all pairs have the factor 1.
        """
        places = np.asarray(positions, np.float32)
        pairs = PairTable.facing(places) if places.ndim == 3 else PairTable.everything(len(places))
        own = np.ones(len(pairs.modules)) if efficiencies is None else efficiencies
        places = places.reshape(-1, 3) if places.ndim == 3 else places
        return cls(places, np.asarray(own, np.float32).ravel(), pairs, tof, **details)

    def __len__(self) -> int:
        return len(self.positions)

    def efficiency(self, first: ArrayLike, second: ArrayLike) -> NDArray[np.float32]:
        """Return the efficiency of pairs of crystals, in either order. The indices broadcast."""
        return self._look_up(first, second, self.efficiencies, self._attenuating)

    def geometric(self, first: ArrayLike, second: ArrayLike) -> NDArray[np.float32]:
        """Return the pairs' factor without the crystals' own; 0 where not in coincidence."""
        return self._look_up(first, second, np.ones(len(self), np.float32))

    @cached_property
    def centre(self) -> NDArray[np.float64]:
        """The middle of the box around the crystals."""
        return (self.positions.min(0).astype(float) + self.positions.max(0)) / 2

    @cached_property
    def radius(self) -> float:
        """The distance in mm from the axis, which runs along z, to the nearest crystal."""
        return float(np.hypot(*(self.positions - self.centre)[:, 1:].T).min())

    @cached_property
    def pitch(self) -> float:
        """The usual distance in mm between neighbouring crystals."""
        from scipy.spatial import KDTree  # It is slow to import, and sinograms never need it.

        places = np.unique(self.positions, axis=0)
        if len(places) < 2:
            raise InputError("All the scanner's crystals lie at the same place.")
        some = places[:: max(1, len(places) // 1000)]
        return float(np.median(KDTree(places).query(some, 2)[0][:, 1]))

    def moved(self, matrix: ArrayLike) -> "CrystalScanner":
        """Return the scanner after a 3 x 3 or 3 x 4 transformation of `(z, y, x)`."""
        rows = np.asarray(matrix, float)
        turn, shift = rows[:3, :3], rows[:3, 3] if rows.shape[1] == 4 else 0
        hardware = []
        for image in self.hardware:
            origin, axes = turn @ image.grid.origin + shift, turn @ image.grid.direction
            grid = replace(image.grid, origin=tuple(origin), direction=axes.tolist())
            hardware.append(Image(image.values, grid))
        return replace(self, positions=self.positions @ turn.T + shift, hardware=tuple(hardware))

    @cached_property
    def _attenuating(self) -> Sequence["Hardware"]:
        from learned_motion.acquisitions.events.hardware import Hardware  # It traces events.

        return [Hardware(image, self.positions) for image in self.hardware]

    def _look_up(
        self,
        first: ArrayLike,
        second: ArrayLike,
        own: NDArray[np.float32],
        hardware: Sequence["Hardware"] = (),
    ) -> NDArray[np.float32]:
        ends = np.broadcast_arrays(np.asarray(first), np.asarray(second))
        if ends[0].size and not all(0 <= end.min() <= end.max() < len(self) for end in ends):
            raise InputError(f"The scanner's crystals are numbered from 0 to {len(self) - 1}.")
        values = np.empty(ends[0].shape, np.float32)
        flat, (one, other) = values.reshape(-1), (end.reshape(-1) for end in ends)
        for start in range(0, len(flat), _PAIRS_AT_ONCE):
            part = slice(start, start + _PAIRS_AT_ONCE)
            a, b = (np.ascontiguousarray(end[part], np.uint32) for end in (one, other))
            look_up(a, b, own, self.pairs.arrays, flat[part])
            for each in hardware:
                flat[part] *= each.transmission(a, b)
        return values
