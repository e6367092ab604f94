"""Coincidences, in six bytes each on most scanners."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from learned_motion.acquisitions.events._kernels import move_ends
from learned_motion.acquisitions.events.posed import PoseTable
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.scratch import Column, picked, pieces, release
from learned_motion.core.errors import InputError


def crystal_type(crystals: int) -> type[np.unsignedinteger[Any]]:
    """Return the smallest type that numbers so many crystals."""
    return np.uint16 if crystals <= 1 << 16 else np.uint32


@dataclass(frozen=True, eq=False)
class Events:
    """The two crystals and the time-of-flight bin of each event; the bin is 0 where there is none.

    A slice, mask or index array picks events. Where the patient moved, `pose` is each event's row
    of `poses`, which moves the ends of its line.

    >>> len(Events.of([0, 1, 2], [5, 6, 7])[1:])
    2
    """

    first: NDArray[np.unsignedinteger[Any]]
    second: NDArray[np.unsignedinteger[Any]]
    tof: NDArray[np.uint16]
    pose: NDArray[np.uint16] | None = None
    poses: PoseTable | None = None

    def __post_init__(self) -> None:
        if self.first.ndim != 1 or not self.first.shape == self.second.shape == self.tof.shape:
            raise InputError("Events need two crystals and one time-of-flight bin each.")

    @classmethod
    def of(cls, first: ArrayLike, second: ArrayLike, tof: ArrayLike | None = None) -> "Events":
        """Return events from any whole numbers."""
        one, other = np.asarray(first), np.asarray(second)
        bins = np.zeros(one.shape, np.uint16) if tof is None else np.asarray(tof)
        for values, limit in ((one, 1 << 32), (other, 1 << 32), (bins, 1 << 16)):
            whole = values.dtype.kind in "iu"
            if values.size and not (whole and 0 <= values.min() <= int(values.max()) < limit):
                raise InputError(f"Crystals and bins must be whole numbers from 0 to {limit - 1}.")
        kind = crystal_type(int(max(one.max(initial=0), other.max(initial=0))) + 1)
        return cls(one.astype(kind), other.astype(kind), bins.astype(np.uint16))

    @classmethod
    def of_columns(cls, columns: list[NDArray[Any]], poses: PoseTable | None) -> "Events":
        first, second, tof, *pose = columns
        return cls(first, second, tof, pose[0] if pose else None, poses)

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, index: slice | NDArray[Any]) -> "Events":
        return Events.of_columns([picked(it, index) for it in self.columns], self.poses)

    @property
    def columns(self) -> list[NDArray[Any]]:
        return [it for it in (self.first, self.second, self.tof, self.pose) if it is not None]

    def release(self) -> None:
        """Give back the memory of these events, if they lie in a temporary file."""
        for column in self.columns:
            release(column)

    def posed_like(self, others: "Events") -> "Events":
        """Return these lines in poses that are drawn by the exposure of those of `others`."""
        if others.poses is None or others.pose is None:
            return self
        shares = others.poses.shares(others.pose)
        pose = np.random.default_rng(0).choice(len(shares), len(self), p=shares).astype(np.uint16)
        table = replace(others.poses, matrices=others.poses.typical, exposures=shares)
        counts = np.bincount(pose, minlength=len(shares))
        return replace(self, pose=pose, poses=replace(table, counts=counts))

    def ends(self, positions: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return `(event, end, (z, y, x))` in mm, from the crystals' `positions`."""
        ends = positions.take(np.stack([self.first, self.second], 1), 0)
        if self.poses is not None and self.pose is not None:
            move_ends(self.poses.matrices, self.pose, ends.reshape(-1), (6, 1))
        return ends

    def chunks(self, size: int = 1 << 20) -> Iterator[tuple[slice, "Events"]]:
        """Yield views of `size` events with their slices, to keep temporary arrays small."""
        for start in range(0, len(self), size):
            part = slice(start, min(start + size, len(self)))
            yield part, (some := self[part])
            some.release()

    def check(self, scanner: CrystalScanner) -> None:
        """Refuse crystals and bins that the scanner does not have."""
        crystal = int(max(self.first.max(initial=0), self.second.max(initial=0)))
        if crystal >= len(scanner):
            raise InputError(f"An event names crystal {crystal}; the scanner has {len(scanner)}.")
        bins, named = 1 if scanner.tof is None else len(scanner.tof), int(self.tof.max(initial=0))
        if named >= bins:
            raise InputError(f"An event names time-of-flight bin {named}; the scanner has {bins}.")

    def likeliest_positions(self, scanner: CrystalScanner) -> NDArray[np.float32]:
        """Return `(event, (z, y, x))` in mm: the middle of each event's bin, or of its line."""
        start, end = self.ends(scanner.positions).swapaxes(0, 1)
        middle, line = (start + end) / 2, end - start
        if scanner.tof is None:
            return middle
        length = np.sqrt(np.einsum("ij,ij->i", line, line)).clip(1e-6)
        along = scanner.tof.centres.astype(np.float32).take(self.tof) / length
        return middle + line * along[:, None]


class EventStore:
    """Gathers events' columns, in temporary files if they are many."""

    def __init__(self, *kinds: DTypeLike) -> None:
        self._columns = [Column(kind) for kind in kinds]

    @classmethod
    def of(cls, crystals: int) -> "EventStore":
        return cls(crystal_type(crystals), crystal_type(crystals), np.uint16)

    def add(self, *columns: NDArray[Any]) -> None:
        for stored, column in zip(self._columns, columns, strict=True):
            stored.add(column)

    def events(self, poses: PoseTable | None = None) -> Events:
        return Events.of_columns([column.values() for column in self._columns], poses)


@dataclass(frozen=True, eq=False)
class TimedEvents:
    """Events in the order of a scan's time blocks. Many are mapped from temporary files.

    Block `b` holds `events[offsets[b] : offsets[b + 1]]`.
    """

    events: Events
    offsets: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.events)

    @property
    def counts(self) -> NDArray[np.int64]:
        """The number of events in each block."""
        return np.diff(self.offsets)

    def per_event(self, values: ArrayLike) -> NDArray[Any]:
        """Repeat each block's value for its events."""
        column = Column(np.asarray(values).dtype)
        for piece in pieces(len(self)):
            column.add(np.repeat(values, np.diff(self.offsets.clip(piece.start, piece.stop))))
        return column.values()

    def among(self, blocks: NDArray[np.bool_], places: NDArray[np.intp]) -> Events:
        """Return those at rising `places`, where only the marked blocks' events are counted."""
        ends = self.counts[blocks].cumsum()
        taken = np.diff(np.searchsorted(places, ends), prepend=0)
        index = np.repeat(self.offsets[1:][blocks] - ends, taken)
        return self.events[np.add(index, places, out=index)]

    def during(self, blocks: NDArray[np.bool_]) -> Events:
        """Return a copy of the events in the marked blocks."""
        store = EventStore(*(column.dtype for column in self.events.columns))
        for piece in pieces(int(self.counts[blocks].sum()), 4):
            store.add(*self.among(blocks, np.arange(piece.start, piece.stop)).columns)
        return store.events(self.events.poses)
