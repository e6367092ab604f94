"""The time blocks of a PETSIRD file."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.acquisitions.events.events import EventStore, TimedEvents
from learned_motion.acquisitions.events.scratch import release
from learned_motion.core.errors import InputError, warn
from learned_motion.io.formats.listmode import _petsird_kernels as machine
from learned_motion.io.formats.listmode.storage import MAX_BLOCKS
from learned_motion.io.formats.listmode.yardl_types import Type
from learned_motion.io.formats.listmode.yardl_values import CutShortError, Decoder

_EVENTS_AT_ONCE, _BLOCKS_AT_ONCE = 1 << 18, 1 << 14
_LISTS = {"promptEvents": 0, "delayedEvents": 1}
_PROBLEMS = {
    machine.BAD_NUMBER: "a number is too long",
    machine.BAD_CASE: "a block or field is of no known kind",
    machine.BAD_DETECTOR: "an event names a detection bin that the scanner lacks",
    machine.BAD_BIN: "an event names a time-of-flight bin that the scanner lacks",
}


@dataclass(frozen=True, eq=False)
class Stream:
    """The events with their `(block, 2)` times in s, and the way to the blocks of other kinds."""

    blocks: NDArray[np.float64]
    prompts: TimedEvents
    delayeds: TimedEvents
    _file: NDArray[np.uint8]
    _kind: Type
    _others: NDArray[np.int64]

    def between(self, start: float, stop: float) -> "Stream":
        """Return the stream with only those blocks of events that lie within some seconds."""
        first = int(np.searchsorted(self.blocks[:, 0], start))
        last = max(int(np.searchsorted(self.blocks[:, 1], stop, "right")), first)

        def part(timed: TimedEvents) -> TimedEvents:
            offsets = timed.offsets[first : last + 1]
            return TimedEvents(timed.events[offsets[0] : offsets[-1]], offsets - offsets[0])

        prompts, delayeds = part(self.prompts), part(self.delayeds)
        return replace(self, blocks=self.blocks[first:last], prompts=prompts, delayeds=delayeds)

    def others(self, case: str) -> Iterator[tuple[float, float, dict[str, Any]]]:
        """Yield the start and stop in s and the fields of each block of one kind."""
        number = [name for name, _ in self._kind.parts].index(case)
        for row in self._others[self._others[:, machine.CASE] == number].tolist():
            _, block = Decoder(self._file, row[machine.BYTE]).value(self._kind)
            release(self._file[row[machine.BYTE] :][:1])
            yield row[machine.BLOCK_START] / 1000, row[machine.BLOCK_STOP] / 1000, block


def read_stream(
    file: NDArray[np.uint8], position: int, kind: Type, pairs: NDArray[np.int64], crystals: int
) -> Stream:
    """Read from `position` to the end. `pairs` says how each pair of module types is numbered."""
    program, state = _program(kind), np.array([position, 0, 0])
    blocks = np.zeros((_BLOCKS_AT_ONCE, 6), np.int64)
    events = np.empty((2, _EVENTS_AT_ONCE, 3), np.uint32)
    stores, rows = (EventStore.of(crystals), EventStore.of(crystals)), []
    status, done = machine.FULL, 0
    while status == machine.FULL:
        start = state[machine.POSITION]
        status, count, at = machine.read_blocks(file, program, pairs, state, blocks, events)
        if status == machine.FULL and count == 0:
            events = np.empty((2, 2 * events.shape[1], 3), np.uint32)
            continue
        rows.append(blocks[:count].copy())
        totals = rows[-1][:, [machine.PROMPTS, machine.DELAYEDS]].sum(0)
        for store, found, total in zip(stores, events, totals, strict=True):
            store.add(*found[:total].T)
        release(file[start:at])
        if (done := done + count) > MAX_BLOCKS:
            raise InputError(f"it has more than the limit of {MAX_BLOCKS:,} time blocks")
    table = np.concatenate(rows)
    seconds = table[:, machine.BLOCK_STOP].max(initial=0) / 1000
    if status == machine.CUT_SHORT:
        raise CutShortError(f"it ends inside its events, {seconds:g} s into the scan")
    if status != machine.FINISHED:
        raise InputError(f"{_PROBLEMS[status]}, at byte {at:,} and {seconds:g} s into the scan")
    if at < len(file):
        raise InputError(f"{len(file) - at:,} bytes follow the end of its events")
    if state[machine.HAS_STRAYS]:
        # The format's own example generator repeats some lists there.
        message = "Events listed under a type of module that the scanner lacks are left out."
        warn(message)
    with_events = table[:, machine.CASE] == 0
    times, offsets = _in_order(table[with_events])
    prompts, delayeds = (TimedEvents(s.events(), o) for s, o in zip(stores, offsets, strict=True))
    return Stream(times, prompts, delayeds, file, kind, table[~with_events])


def _in_order(rows: NDArray[np.int64]) -> tuple[NDArray[np.float64], list[NDArray[np.int64]]]:
    """Join blocks that start together, and end each where the next starts at the latest."""
    if not rows[:, machine.PROMPTS].any():
        return np.zeros((0, 2)), [np.zeros(1, np.int64)] * 2
    starts, stops = rows[:, machine.BLOCK_START], rows[:, machine.BLOCK_STOP]
    wrong = np.flatnonzero((stops < starts) | (stops >= 1 << 32) | (np.diff(starts, prepend=0) < 0))
    if len(wrong):
        raise InputError(f"time runs backwards in the block at byte {rows[wrong[0], -1]:,}")
    first = np.flatnonzero(np.diff(starts, prepend=-1))
    starts, stops = starts[first], np.maximum.reduceat(stops, first)
    if (stops == starts).all():
        # Some writers give only the starts.
        stops = np.append(starts[1:], starts[-1] + np.diff(starts[-2:]).max(initial=1))
    stops[:-1] = np.minimum(stops[:-1], starts[1:])
    counts = (np.add.reduceat(rows[:, k], first) for k in (machine.PROMPTS, machine.DELAYEDS))
    return np.stack([starts, stops], 1) / 1000, [np.append(0, each.cumsum()) for each in counts]


def _program(block: Type) -> NDArray[np.int64]:
    rows: list[list[int]] = []

    def add(operation: int, argument: int = 0) -> list[int]:
        rows.append([operation, argument])
        return rows[-1]

    def choose(cases: list[Type | None], field: str, last: bool = False) -> None:
        add(machine.SWITCH, len(cases))
        exits = []
        for number, entry in enumerate([add(machine.JUMP) for _ in cases]):
            entry[1] = len(rows)
            if (case := cases[number]) is not None:
                walk(case, field)
            exits.append(add(machine.END if last else machine.JUMP, number))
        for row in [] if last else exits:
            row[1] = len(rows)

    def walk(kind: Type, field: str) -> None:
        if kind.floats:
            add(machine.SKIP, 4 * kind.floats)
        elif kind.name == "TimeInterval":
            add(machine.NUMBER, machine.START)
            add(machine.NUMBER, machine.STOP)
        elif kind.kind == "record":
            for name, part in kind.parts:
                walk(part, name)
        elif kind.kind == "optional":
            choose([None, kind.item], field)
        elif kind.kind == "list":
            add(machine.SIZE, -int(np.prod(kind.shape)) if kind.shape else kind.rank)
            if kind.item.name == "CoincidenceEvent":
                add(machine.EVENTS, _LISTS[field])
            elif kind.item.floats:
                add(machine.SKIP_EACH, 4 * kind.item.floats)
            else:
                loop, body = add(machine.LOOP), len(rows)
                walk(kind.item, field)
                add(machine.NEXT, body)
                loop[1] = len(rows)
        else:
            assert kind.kind in ("signed", "unsigned")
            add(machine.NUMBER, machine.IGNORED)

    choose([case for _, case in block.parts], "", last=True)
    return np.array(rows, np.int64)
