"""The list mode of the Siemens Biograph mMR: an Interfile header and 32-bit words.

A word with bit 31 clear is an event: bit 30 marks a prompt, and the rest is its bin in the
sinograms of span 1. A word that starts with the bits 100 holds the time in ms, one with 101 a
bucket's rate of singles, and one with 1110 a trigger of a patient monitor. Others are passed over.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.acquisitions.events.events import EventStore, TimedEvents
from learned_motion.acquisitions.events.isotopes import Isotope, find_isotope
from learned_motion.acquisitions.events.pairs import PairTable
from learned_motion.acquisitions.events.scan import ListModeScan
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.scratch import release
from learned_motion.core.errors import InputError, warn
from learned_motion.core.exam import ZONE, Exam, moment, positive, spelt_time
from learned_motion.io.formats.interfile.header import Header
from learned_motion.io.formats.listmode.siemens_norm import (
    BINS,
    BLOCK,
    BUCKETS,
    DETECTORS,
    RINGS,
    VIEWS,
    Norm,
)
from learned_motion.io.formats.listmode.storage import mapped_file
from learned_motion.io.orientation import POSITIONS
from learned_motion.io.paths import about
from learned_motion.io.text import parse_number

_MOST_RING_DIFFERENCE = 60
_RING_DISTANCE = 4.0625
# The crystals' face, and the mean depth of interaction.
_RADIUS = 328.0 + 7.0
_WORDS_AT_ONCE = 1 << 20
# A zero is a delayed event in the first bin, which no scan has so often in a row.
_MOST_ZEROS = 7
# More different words than this are a monitor's trace.
_MOST_TRIGGERS = 16
_ADDRESS, _TIME, _RATE_BITS = (1 << 30) - 1, (1 << 29) - 1, 19
_EXPECTED = {
    "number of rings": RINGS,
    "number of projections": BINS,
    "number of views": VIEWS,
    "axial compression": 1,
    "maximum ring difference": _MOST_RING_DIFFERENCE,
    "number of TOF time bins": 1,
    "LM event and tag words format (bits)": 32,
}


def read_siemens(path: Path, norm: Norm | None = None, at_bed: bool = False) -> ListModeScan:
    """Read a header and its words. The scanner is in STIR's axes.

    Ring 0 is at z = 0, unless the scanner is to be `at_bed`, where its own images have it.
    """
    header = Header(path)
    system = header.word("originating system")
    if system not in ("2008", "siemensmmr", "mmr"):
        raise header.error(
            f"of Interfile list-mode files only the Siemens mMR's (system 2008) are read, not "
            f"those of '{header.text('originating system')}'. Convert it to PETSIRD."
        )
    for key, value in _EXPECTED.items():
        if header.number(key, value) != value:
            raise header.error(f"'{key}' must be {value} for the mMR, not {header.text(key)}.")
    data_file = header.data_file()
    with about(path):
        file = mapped_file(data_file)
    data = file[header.offset() :]
    if len(data) % 4:
        raise header.error(f"{data_file.name} is cut short inside a word. Copy it again.")
    blocks, prompts, delayeds, (tags, at) = _read_words(header, data.view("<u4"))
    times, monitored, polled = at / 1000 - blocks[0, 0], tags >> 28 == 14, tags >> 29 == 5
    singles = np.column_stack([times[polled], *np.divmod(tags[polled] & _TIME, 1 << _RATE_BITS)])
    exam, blocks = _exam(header).counted_from(blocks[0, 0]), blocks - blocks[0, 0]
    if len(data) // 4 < (stated := header.number("total listmode word counts", 0)):
        warn(
            f"{data_file.name} is cut short: it has {len(data) // 4:,} of the {stated:,.0f} words "
            f"that its header states. Its {blocks[-1, 1] - blocks[0, 0]:g} s are used."
        )
    position = header.text("patient orientation").upper()
    scanner, alive = _scanner(header, norm), None
    if norm is not None:
        scanner, alive = _with_dead_time(header, scanner, norm, singles)
        exam = exam.corrected(NORM=True, DTIM=alive is not None)
    if at_bed:
        middle = -header.number("start horizontal bed position (mm)", 0)
        scanner = scanner.moved(np.column_stack([np.eye(3), [middle - scanner.centre[0], 0, 0]]))
    return ListModeScan(
        scanner,
        blocks,
        prompts,
        delayeds if len(delayeds) else None,
        calibration=norm.calibration if norm else None,
        isotope=_isotope(header),
        patient_position=position if position in POSITIONS else None,
        metadata=exam,
        heartbeats=_heartbeats(tags[monitored], times[monitored]),
        sources=(path, data_file, *(norm.sources if norm else ())),
        format="Siemens mMR list mode",
        alive=alive,
    )


def _with_dead_time(
    header: Header, scanner: CrystalScanner, norm: Norm, singles: NDArray[np.float64]
) -> tuple[CrystalScanner, NDArray[np.float64] | None]:
    """Give each crystal its mean dead time, and return how that of a pair changes in time."""
    times, buckets, rates = singles[(singles[:, 1] < BUCKETS) & (singles[:, 2] > 0)].T
    if not len(times):
        warn(f"{header.path.name} holds no rates of singles, so dead time is not corrected.")
        return scanner, None
    seconds = max(header.number("singles polling interval (sec)", 2), 1)
    polls, poll = np.unique(times // seconds, return_inverse=True)
    sums, counts = np.zeros((2, len(polls), BUCKETS))
    np.add.at(sums, (poll, buckets.astype(int)), rates * header.number("singles scale factor", 8))
    np.add.at(counts, (poll, buckets.astype(int)), 1)
    # A bucket that a poll lacks has its usual share of the others' rates.
    usual = np.where(counts.any(0), sums.sum(0) / counts.sum(0).clip(1), sums.sum() / counts.sum())
    levels = sums.sum(1) / (counts @ usual)
    filled = np.where(counts, sums / counts.clip(1), np.outer(levels, usual))
    mean, overall = np.zeros((RINGS, DETECTORS), np.float32), []
    for alive in map(norm.alive, filled):
        mean += alive / len(polls)
        overall.append(alive.mean())
    course = polls * seconds, (np.array(overall) / mean.mean()) ** 2
    return replace(scanner, efficiencies=scanner.efficiencies * mean.ravel()), np.stack(course, 1)


def _read_words(
    header: Header, words: NDArray[Any]
) -> tuple[NDArray[np.float64], TimedEvents, TimedEvents, NDArray[np.int64]]:
    """Return the blocks, prompts and delayeds, and the other tags with their times in ms."""
    rings, detectors = _rings_of_planes(), _detectors_of_bins()
    stores = EventStore.of(RINGS * DETECTORS), EventStore.of(RINGS * DETECTORS)
    times, marks, totals = [np.zeros(0, np.int64)], [np.zeros((2, 0), np.int64)], np.zeros(2, int)
    tagged = [np.zeros((2, 0), np.int64)]
    for start in range(0, len(words), _WORDS_AT_ONCE):
        part = words[start : start + _WORDS_AT_ONCE]
        zeros = np.flatnonzero(part == 0)
        runs = zeros[:-_MOST_ZEROS][zeros[_MOST_ZEROS:] - zeros[:-_MOST_ZEROS] == _MOST_ZEROS]
        if len(runs):
            raise _damaged(header, f"its data hold only zeros from word {start + runs[0]:,}")
        tags = np.flatnonzero(part >> 29 == 4)
        places = [np.flatnonzero(part >> 30 == mark) for mark in (1, 0)]
        for store, place in zip(stores, places, strict=True):
            plane, within = np.divmod(part[place] & _ADDRESS, VIEWS * BINS)
            if plane.max(initial=0) >= rings.shape[1]:
                word = start + place[np.argmax(plane >= rings.shape[1])]
                raise _damaged(header, f"word {word:,} of its data names a bin that the mMR lacks")
            ends = rings[:, plane] * DETECTORS + detectors[:, within]
            store.add(ends[0], ends[1], np.zeros_like(ends[0]))
        others = np.flatnonzero(part >> 29 > 4)
        before = np.searchsorted(tags, others) + sum(map(len, times)) - 1
        tagged.append(np.stack([part[others], before.clip(0)]))
        times.append((part[tags] & _TIME).astype(np.int64))
        marks.append(np.array([np.searchsorted(place, tags) for place in places]) + totals[:, None])
        totals += [len(place) for place in places]
        release(part)
    starts, offsets = np.concatenate(times), np.concatenate(marks, 1)
    if not len(starts) or not totals[0]:
        raise _damaged(header, "its data hold no prompts or no time tags")
    others = np.concatenate(tagged, 1)
    others[1] = starts[others[1]]
    steps = np.diff(starts, prepend=-1)
    if steps.min() < 0:
        at = starts[steps.argmin() - 1] / 1000
        raise _damaged(header, f"time runs backwards {at:g} s into its data")
    starts, offsets = starts[steps > 0], np.column_stack([offsets[:, steps > 0], totals])
    # Events before the first tag join its block.
    offsets[:, 0] = 0
    edges = _edges(header, starts, np.diff(offsets.sum(0))) / 1000
    prompts, delayeds = (TimedEvents(s.events(), o) for s, o in zip(stores, offsets, strict=True))
    return np.stack([edges[:-1], edges[1:]], 1), prompts, delayeds, others


def _heartbeats(words: NDArray[np.int64], times: NDArray[Any]) -> NDArray[np.float64] | None:
    """Return the times of the one trigger that comes as a heart beats, 38 to 240 a minute."""
    runs = (np.unique(times[words == word]) for word in np.unique(words)[:_MOST_TRIGGERS])
    beating = [it for it in runs if len(it) > 2 and 0.25 <= np.median(np.diff(it)) <= 1.6]
    return beating[0] if len(beating) == 1 and len(np.unique(words)) <= _MOST_TRIGGERS else None


def _edges(header: Header, starts: NDArray[np.int64], counts: NDArray[Any]) -> NDArray[Any]:
    """Return the blocks' edges in ms, unless time tags are lost or wrong. They come evenly."""
    steps = np.diff(starts)
    usual = max(header.number("timing tagwords interval (msec)", 1), 1)
    usual = max(usual, np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) > 1 else usual
    if np.maximum(steps - usual, 0).sum() > min(0.01 * usual * len(starts), 1000):
        before, after = starts[steps.argmax() :][:2] / 1000
        raise _damaged(header, f"its time tags jump from {before:g} to {after:g} s")
    # No count rate grows fourfold for one block, give or take the noise of few events.
    around = np.pad(counts, 1)
    crowded = counts > 4 * np.maximum(around[:-2], around[2:]) + 1000
    if len(counts) > 2 and crowded.any():
        at = crowded.argmax()
        raise _damaged(
            header, f"{counts[at]:,} events follow the one time tag of {starts[at] / 1000:g} s"
        )
    return np.append(starts, starts[-1] + usual)


def _damaged(header: Header, problem: str) -> InputError:
    return header.error(f"{problem}, so the file is damaged. Copy or export it again.")


def _exam(header: Header) -> Exam:
    start, injected = (
        moment(day, header.text(f"{event} time (hh:mm:ss GMT+00:00)"))
        if (day := header.text(f"{event} date (yyyy:mm:dd)"))
        else None
        for event in ("study", "tracer injection")
    )
    labels = {
        "PatientID": header.text("patient ID"),
        "PatientName": header.text("patient name"),
        "Radiopharmaceutical": header.text("radiopharmaceutical"),
        ZONE: "+0000" if start else "",
    }
    injection = (injected - start).total_seconds() if start and injected else None
    dose = positive(parse_number(header.text("tracer activity at time of injection (Bq)")) or 0)
    return Exam(start=start, injection=injection, dose=dose) | labels | spelt_time("Study", start)


def _rings_of_planes() -> NDArray[np.uint16]:
    """Return both ends' rings. The segments' ring differences run 0, -1, 1, -2, 2 and so on."""
    planes = [
        (ring + max(-difference, 0), ring + max(difference, 0))
        for size in range(_MOST_RING_DIFFERENCE + 1)
        for difference in sorted({-size, size})
        for ring in range(RINGS - size)
    ]
    return np.array(planes, np.uint16).T.copy()


def _detectors_of_bins() -> NDArray[np.uint16]:
    """Return both ends' places in the ring. A view interleaves the lines of two angles."""
    view, offset = np.arange(VIEWS)[:, None], np.arange(BINS) - BINS // 2
    ends = np.stack([view + offset // 2, view - (offset + 1) // 2 + DETECTORS // 2])
    return (ends % DETECTORS).reshape(2, -1).astype(np.uint16)


def _scanner(header: Header, norm: Norm | None) -> CrystalScanner:
    ring, place = np.divmod(np.arange(RINGS * DETECTORS), DETECTORS)
    angle = place * 2 * math.pi / DETECTORS
    axes = [ring * _RING_DISTANCE, -_RADIUS * np.cos(angle), _RADIUS * np.sin(angle)]
    keys = (f"energy window {end} level (keV)[1]" for end in ("lower", "upper"))
    low, high = (header.number(key, usual) for key, usual in zip(keys, (430, 610), strict=True))
    return CrystalScanner(
        np.stack(axes, 1).astype(np.float32),
        (place % BLOCK != 0) * (norm.of_crystals.ravel() if norm else np.float32(1)),
        _pairs(norm),
        energy_window=(low, high),
        energy_resolution=0.145,
        name="Siemens mMR",
        crystal_width=4.0,
        crystal_depth=20.0,
    )


def _pairs(norm: Norm | None) -> PairTable:
    """Each ring is a module. Which end of a bin lies in the higher one changes its factor a bit.

    A table for each size of that change, to 0.2%, spares one for each of the 837 planes.
    """
    table = np.zeros((DETECTORS, DETECTORS), np.float32)
    table[tuple(_detectors_of_bins())] = norm.of_bins.ravel() if norm else 1
    rings = norm.of_rings if norm else np.ones((RINGS, RINGS))
    scales = np.sqrt(rings * rings.T, dtype=np.float32)
    changes, groups = np.unique((np.tril(rings / scales - 1) / 4e-3).round(), return_inverse=True)
    tables = [(table * k + table.T / k).astype(np.float32) for k in 1 + 4e-3 * changes]
    apart = np.abs(np.arange(RINGS)[:, None] - np.arange(RINGS))
    groups = np.where(apart <= _MOST_RING_DIFFERENCE, groups.reshape(apart.shape), -1)
    return PairTable(
        np.full(RINGS, DETECTORS), groups.astype("i4"), tables, scales if norm else None
    )


def _isotope(header: Header) -> Isotope | None:
    name = header.text("isotope name")
    known = find_isotope(name) or Isotope(name, 0, 0)
    isotope = replace(
        known,
        half_life=header.number("isotope gamma halflife (sec)", known.half_life),
        positron_fraction=header.number("isotope branching factor", known.positron_fraction),
    )
    return isotope if isotope.half_life > 0 and 0 < isotope.positron_fraction <= 1 else None
