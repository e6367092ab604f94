"""Choosing the breathing signal, and sorting a scan's time blocks into gates by it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.core.breathing import Breathing
from learned_motion.core.errors import InputError
from learned_motion.corrections.breathing.gating import assign_gates
from learned_motion.corrections.breathing.signal import Signal, find_breathing

_LEAST_COVERED = 0.95
_LONGEST_GAP_SECONDS = 2.0
_AGREES = 0.5


@dataclass(frozen=True, eq=False)
class Sorting:
    """The gate and the amplitude of each time block, and what to tell of the signal."""

    gates: NDArray[np.int64]
    amplitudes: NDArray[np.float64]
    breathing: Breathing | None = None
    details: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        return int(self.gates.max()) + 1


def sort_blocks(study: ListModeStudy, given: Signal | None) -> Sorting:
    """Gate by the `given` signal, which the study's file holds, or else as the study says."""
    scan, gating = study.scan, study.gating
    still = np.zeros(len(scan.blocks), np.int64), np.zeros(len(scan.blocks))
    if gating.signal == "none":
        return Sorting(*still, details={"signal": "none"})
    if given is not None:
        given = _within_scan(given, study)
    found = find_breathing(scan)
    source = gating.signal if gating.signal == "recorded" else "data" if given is None else "file"
    details: dict[str, Any] = {"signal": source, "score": found.score}
    signal, notes = found.signal, list[str]()
    if given is not None:
        signal, notes = _checked(given, found.signal, details)
    if signal is None:
        reason = (
            "The scan is too short, or its time blocks too long, to show breathing"
            if found.score is None
            else "No breathing was found in the events"
        )
        times = np.linspace(scan.blocks[0, 0], scan.blocks[-1, 1], 2)
        flat = Breathing(times, np.zeros(2), np.zeros(2, np.int64))
        return Sorting(*still, flat, details, (f"{reason}, so it was reconstructed as still.",))
    counts = scan.prompts.counts.astype(float)
    # Counts fall with decay and rise with the tracer, and each gate should have as many.
    gates = assign_gates(signal, scan.times, counts, gating.by, gating.gates)
    if gates.max() + 1 < gating.gates:
        notes.append(f"The signal fills only {gates.max() + 1} of the {gating.gates} gates.")
    blocks = np.searchsorted(scan.blocks[:, 1], signal.times).clip(max=len(gates) - 1)
    breathing = Breathing(signal.times, signal.values, gates[blocks])
    return Sorting(gates, signal.at(scan.times), breathing, details | {"by": gating.by}, (*notes,))


def _within_scan(signal: Signal, study: ListModeStudy) -> Signal:
    scan, times = study.scan, signal.times
    start, stop = scan.blocks[0, 0], scan.blocks[-1, 1]
    after = np.searchsorted(times, scan.times).clip(1, len(times) - 1)
    gaps = np.minimum(np.abs(times[after] - scan.times), np.abs(times[after - 1] - scan.times))
    covered = scan.durations[gaps < _LONGEST_GAP_SECONDS / 2].sum() / scan.duration
    kept = (times > start - _LONGEST_GAP_SECONDS) & (times < stop + _LONGEST_GAP_SECONDS)
    if covered < _LEAST_COVERED or kept.sum() < 2:
        raise InputError(
            f"The signal ({study.gating.signal}) runs from {times[0]:g} to {times[-1]:g} s, and "
            f"covers {covered:.0%} of the scan, which runs from {start:g} to {stop:g} s. Give its "
            "times in seconds from the start of the scan, at least one a second."
        )
    return Signal(times[kept], signal.values[kept]).normalised()


def _checked(
    given: Signal, found: Signal | None, details: dict[str, Any]
) -> tuple[Signal, list[str]]:
    """Compare the user's signal with the events' own, which knows which way is in."""
    if found is None:
        return given, [
            "The events show no breathing to compare the given signal with. It was taken to rise "
            "with inhalation, and its clock to start with the scan."
        ]
    if not np.ptp(given.at(found.times)):
        return given, []
    agreement = float(np.corrcoef(given.at(found.times), found.values)[0, 1])
    details["correlation_with_events"] = agreement
    if agreement < -_AGREES:
        turned = Signal(given.times, -given.values).normalised()
        return turned, ["The given signal falls as the events show inhalation, so it was negated."]
    if agreement < _AGREES:
        return given, [
            f"The given signal hardly follows the breathing in the events (correlation "
            f"{agreement:.2f}). Check that its clock starts with the scan."
        ]
    return given, []
