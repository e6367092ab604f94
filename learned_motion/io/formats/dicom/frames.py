"""The order of the slices at one position: by their phase if they have one, else by their time."""

import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.errors import InputError, warn
from learned_motion.core.exam import DAY, moment, stamped
from learned_motion.io.formats.dicom.files import Slice
from learned_motion.io.text import parse_number

Stacks = list[list[Slice]]
Table = NDArray[np.float64]  # position, slice

_IN_WORDS = ("SeriesDescription", "ImageComments")
_CLOCKS = ("AcquisitionTime", "ContentTime", "SeriesTime")
# Gates that are sorted afterwards have times, but those say nothing of their place in the cycle.
_PHASES = (
    "NominalPercentageOfRespiratoryPhase",
    "NominalRespiratoryTriggerDelayTime",
    "NominalPercentageOfCardiacPhase",
    "NominalCardiacTriggerDelayTime",
    "ScanOptions",
    *_IN_WORDS,
)
_POSITIONS = ("TemporalPositionIndex", "TemporalPositionIdentifier")
_INDICES = ("ImageIndex", *_POSITIONS)
_TIMES = ("AcquisitionTime", "FrameReferenceTime")
# These may tell when the images were reconstructed or sent, not when they were measured.
_HINTS = ("AcquisitionNumber", "ContentTime", "SeriesTime", "SeriesNumber", "InstanceNumber")
# Siemens' CT gives the phase in percent or in ms, as in TP35PC0900.
_SCAN_OPTION = re.compile(r"(?<![A-Z])TP(-?[0-9]+)(?:PC|MS)")
_PERCENT = re.compile(r"(-?[0-9]+(?:\.[0-9]+)?) ?% ?(in\b|ex\b|insp|exp|inh|exh)?", re.IGNORECASE)
_CONTRASTS = ("EchoTime", "EffectiveEchoTime", "DiffusionBValue", "ImageType", "KVP")


def has_phase(one: Slice) -> bool:
    return any(_clue(one, keyword) is not None for keyword in _PHASES)


def in_frame_order(stacks: Stacks, subject: object) -> Stacks:
    """Sort each position's slices by the best clue that tells them all apart.

    Warns where an equally good clue disagrees.
    """
    if len(stacks[0]) == 1:
        return stacks
    kind = stacks[0][0].text("SeriesType")
    if kind.startswith("GATED"):
        ranks = [(*_INDICES, *_PHASES, "TriggerTime"), _TIMES, _HINTS]
    elif kind.startswith("DYNAMIC"):
        ranks = [(*_TIMES, *_INDICES), (*_PHASES, "TriggerTime"), _HINTS]
    else:
        ranks = [_PHASES, (*_POSITIONS, "TriggerTime", *_TIMES, "ImageIndex"), _HINTS]
    known: dict[str, Table] = {}
    for clues in ranks:
        tables = dict(_tables(stacks, clues, subject))
        known |= tables
        orders = {name: _order([table]) for name, table in tables.items()}
        telling = {name: order for name, order in orders.items() if order is not None}
        if not telling and clues is ranks[0] and tables:  # Gated by both breath and heartbeat.
            together = _order(list(tables.values()))
            telling = {} if together is None else {" and ".join(tables): together}
        if telling:
            break
    else:
        together = _order(list(known.values())) if known else None
        if together is None:
            raise InputError(
                f"{stacks[0][0].path.name} and others lie at the same position, and nothing tells "
                "their gates apart. Put each gate in a folder of its own, and name those folders "
                "in order, with commas between them."
            )
        telling = {" and ".join(known): together}
    (name, order), *others = telling.items()
    against = [other for other, its in others if not np.array_equal(its, order)]
    if against:
        warn(
            f"The frames of {subject} are ordered by {name}, but {against[0]} gives another "
            "order. Check it, for instance in the report's cine."
        )
    if varied := [key for key in _CONTRASTS if len({one.text(key) for one in stacks[0]}) > 1]:
        warn(
            f"The frames of {subject} differ in {varied[0]}, so they may be other contrasts of "
            "one moment and not a series in time."
        )
    return [[stack[at] for at in row] for stack, row in zip(stacks, order, strict=True)]


def _tables(stacks: Stacks, clues: Iterable[str], subject: object) -> Iterator[tuple[str, Table]]:
    """Yield each clue that all slices have, and in which some differ."""
    for name in clues:
        if _clue(stacks[0][0], name) is None:
            continue
        table = np.array([[_clue(one, name) for one in stack] for stack in stacks], float)
        if np.isfinite(table).all() and np.ptp(table, axis=1).any():
            yield name, _past_midnight(table, name, subject) if name in _CLOCKS else table


def _clue(one: Slice, keyword: str) -> float | None:
    """Return what an attribute says of a slice's place in the scan or in the cycle."""
    text = one.text(keyword)
    if keyword in _CLOCKS:
        when = stamped(one.acquisition_stamp(), "+0000") if keyword == "AcquisitionTime" else None
        when = when or moment(one.text(keyword.replace("Time", "Date")), text)
        return None if when is None else (when - datetime(2000, 1, 1)).total_seconds()
    if keyword == "ScanOptions":
        option = _SCAN_OPTION.search(text.upper())
        return float(option[1]) if option else None
    if keyword not in _IN_WORDS:
        return parse_number(text)
    if not (found := _PERCENT.findall(text)):
        return None
    percent, direction = found[-1]  # As in `Gated, 30.0%`. Amplitudes rise with In, fall with Ex.
    return 200 - abs(float(percent)) if direction.lower().startswith("ex") else float(percent)


def _past_midnight(table: Table, name: str, subject: object) -> Table:
    """Mend the times of a scan past midnight, whose date is missing or stands still."""
    times = np.unique(table)
    before, after = max(pairwise(times), key=lambda pair: pair[1] - pair[0])
    if times[0] // DAY != times[-1] // DAY or after - before < 0.75 * DAY:
        return table
    warn(
        f"The {name}s of {subject} lie before and after midnight, with no change of date. "
        "The scan is taken to have run past midnight."
    )
    return np.where(table <= before, table + DAY, table)


def _order(tables: list[Table]) -> NDArray[np.intp] | None:
    """Return each position's order by the tables, the first foremost; None if there is a tie."""
    order = np.lexsort(tables[::-1], axis=-1)
    steps = [np.diff(np.take_along_axis(table, order, 1), axis=1) for table in tables]
    return order if np.any(steps, axis=0).all() else None
