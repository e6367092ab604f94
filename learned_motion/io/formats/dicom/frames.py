"""The order of the slices at one position: by their phase if they have one, else by their time."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.errors import InputError
from learned_motion.core.exam import DAY
from learned_motion.io.formats.dicom import timing
from learned_motion.io.formats.dicom.files import Slice

Stacks = list[list[Slice]]
Clue = Callable[[Slice], float | None]


def _numbers(*keywords: str) -> dict[str, Clue]:
    return {keyword: partial(timing.number, keyword=keyword) for keyword in keywords}


def _moments(*kinds: str) -> dict[str, Clue]:
    return {f"{kind}Time": partial(timing.moment, kind=kind) for kind in kinds}


# Gates that are sorted afterwards have times, but those say nothing of their place in the cycle.
_PHASES: dict[str, Clue] = {
    **_numbers("NominalPercentageOfRespiratoryPhase", "NominalRespiratoryTriggerDelayTime"),
    **_numbers("NominalPercentageOfCardiacPhase", "NominalCardiacTriggerDelayTime"),
    "ScanOptions": timing.phase_in_scan_options,
    **{
        keyword: partial(timing.phase_in_words, keyword=keyword)
        for keyword in ("SeriesDescription", "ImageComments")
    },
}
_POSITIONS = _numbers("TemporalPositionIndex", "TemporalPositionIdentifier")
_INDICES = _numbers("ImageIndex") | _POSITIONS
_TRIGGER = _numbers("TriggerTime")
_TIMES = _moments("Acquisition") | _numbers("FrameReferenceTime")
# These may tell when the images were reconstructed or sent, not when they were measured.
_HINTS = _numbers("AcquisitionNumber") | _moments("Content", "Series")
_COUNTERS = _numbers("SeriesNumber", "InstanceNumber")
_CONTRASTS = ("EchoTime", "EffectiveEchoTime", "DiffusionBValue", "ImageType", "KVP")


def has_phase(one: Slice) -> bool:
    return any(clue(one) is not None for clue in _PHASES.values())


def in_frame_order(stacks: Stacks, subject: object) -> Stacks:
    """Sort each position's slices by the best clue that tells them all apart.

    Warns where an equally good clue disagrees.
    """
    if len(stacks[0]) == 1:
        return stacks
    kind = stacks[0][0].text("SeriesType")
    if kind.startswith("GATED"):
        ranks = [_INDICES | _PHASES | _TRIGGER, _TIMES, _HINTS | _COUNTERS]
    elif kind.startswith("DYNAMIC"):
        ranks = [_TIMES | _INDICES, _PHASES | _TRIGGER, _HINTS | _COUNTERS]
    else:
        ranks = [_PHASES, _POSITIONS | _TRIGGER | _TIMES | _INDICES, _HINTS | _COUNTERS]
    known: dict[str, NDArray[np.float64]] = {}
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
        warnings.warn(
            f"The frames of {subject} are ordered by {name}, but {against[0]} gives another "
            "order. Check it, for instance in the report's cine.",
            stacklevel=2,
        )
    _question_contrasts(stacks[0], subject)
    return [[stack[at] for at in row] for stack, row in zip(stacks, order, strict=True)]


def _tables(
    stacks: Stacks, clues: dict[str, Clue], subject: object
) -> Iterator[tuple[str, NDArray[np.float64]]]:
    """Yield as `(position, slice)` each clue that all slices have, and in which some differ."""
    for name, clue in clues.items():
        if clue(stacks[0][0]) is None:
            continue
        table = np.array([[clue(one) for one in stack] for stack in stacks], float)
        if np.isfinite(table).all() and np.ptp(table, axis=1).any():
            is_clock = name in ("AcquisitionTime", "ContentTime", "SeriesTime")
            yield name, _past_midnight(table, name, subject) if is_clock else table


def _past_midnight(table: NDArray[np.float64], name: str, subject: object) -> NDArray[np.float64]:
    """Mend the times of a scan past midnight, whose date is missing or stands still."""
    times = np.unique(table)
    before, after = max(pairwise(times), key=lambda pair: pair[1] - pair[0])
    if times[0] // DAY != times[-1] // DAY or after - before < 0.75 * DAY:
        return table
    warnings.warn(
        f"The {name}s of {subject} lie before and after midnight, with no change of date. "
        "The scan is taken to have run past midnight.",
        stacklevel=2,
    )
    return np.where(table <= before, table + DAY, table)


def _order(tables: list[NDArray[np.float64]]) -> NDArray[np.intp] | None:
    """Return each position's order by the tables, the first foremost; None if there is a tie."""
    order = np.lexsort(tables[::-1], axis=-1)
    steps = [np.diff(np.take_along_axis(table, order, 1), axis=1) for table in tables]
    return order if np.any(steps, axis=0).all() else None


def _question_contrasts(stack: list[Slice], subject: object) -> None:
    for keyword in _CONTRASTS:
        if len({one.text(keyword) for one in stack}) > 1:
            warnings.warn(
                f"The frames of {subject} differ in {keyword}, so they may be other contrasts of "
                "one moment and not a series in time.",
                stacklevel=2,
            )
            return
