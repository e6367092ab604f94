"""A signal from a belt or a camera, set right against the one that the events show."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from learned_motion.acquisitions.events.scan import ListModeScan
from learned_motion.core.errors import InputError
from learned_motion.corrections.breathing.signal import GAP_SECONDS, Finding, Samples, Signal

_LEAST_COVERED = 0.95
# A step is about a hundredth of a breath. A clock that is further off is refused.
_LAGS = np.arange(-1200, 1201) / 20
# The gain in log-likelihood that moving the clock or turning the sign must each bring.
_EVIDENCE = 5.0
# The least correlation, as a share of that which the true breathing would reach. More is asked
# after a search, in which another patient's breaths may fit by chance.
_AGREES, _AGREES_AFTER_A_SEARCH = 0.55, 0.85


@dataclass(frozen=True, eq=False)
class Matched:
    """A given signal on the scan's clock, its correlation with the events, and what was changed."""

    signal: Signal
    correlation: float | None = None
    notes: tuple[str, ...] = ()


def match_signal(given: Signal, found: Finding, scan: ListModeScan, insist: bool) -> Matched:
    """Drop stand-ins for missing values, and find the clock and the sign that the events show.

    Raises:
        InputError: if the signal leaves too much of the scan out, or is not this scan's breathing.
    """
    valid = _valid(given.values)
    notes = [] if valid.all() else [_stand_ins_note(given.values[~valid])]
    given, own = Signal(given.times[valid], given.values[valid]), found.signal
    covered = _covered(given, scan)
    if own is None:
        _require_cover(given, covered, scan)
        notes.append(
            "The events show no breathing to compare the given signal with. It was taken to rise "
            "with inhalation, and its clock to start with the scan."
        )
        return Matched(_during(given, scan), None, (*notes,))

    lag, correlation = _best_lag(given, own, _LAGS)
    agrees = abs(correlation) > found.fidelity * (_AGREES_AFTER_A_SEARCH if lag else _AGREES)
    if not agrees:
        lag, correlation = _best_lag(given, own, np.zeros(1))
    sign = -1 if agrees and correlation < 0 else 1
    moved = Signal(given.times - lag, sign * given.values)
    _require_cover(given, max(covered, _covered(moved, scan)), scan)
    if not agrees and not insist:
        raise InputError(
            "The given signal does not follow the breathing in the events: their correlation is "
            f"{correlation:.2f}, and no shift of its clock by up to {_LAGS[-1]:g} s mends that. "
            "Check its file, column and clock, or set 'gating: {signal: data}'. To use it as it "
            "is, add 'insist: [signal]'."
        )
    if lag:
        way = "ahead of" if lag > 0 else "behind"
        notes.append(f"The given signal's clock is {abs(lag):g} s {way} the scan's, and was set.")
    if sign < 0:
        notes.append("The given signal falls as the events show inhalation, so it was negated.")
    return Matched(_completed(_during(moved, scan), own), sign * correlation, (*notes,))


def _valid(values: Samples) -> NDArray[np.bool_]:
    """Tell breaths, whose values leave no gaps, from stand-ins such as -9999 or 0."""
    levels, level, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(levels) < 5:
        return np.ones(len(values), bool)
    # A stand-in that lies among the true values recurs, and is reached by jumps.
    steps = np.abs(np.diff(values))
    suspect = np.bincount(np.append(level[1:], level[:-1]), np.tile(steps, 2)).argmax()
    others = level != suspect
    jump = 10 * np.median(np.trim_zeros(np.sort(np.abs(np.diff(values[others])))))
    recurs = counts[suspect] > 2 and np.median(steps[others[1:] != others[:-1]]) > jump
    quarter = len(levels) // 4
    groups = np.append(0, np.diff(levels) > max(np.ptp(levels[quarter:-quarter]), jump)).cumsum()
    return (groups[level] == groups[len(levels) // 2]) & (others | (not recurs))


def _stand_ins_note(values: Samples) -> str:
    return (
        f"{len(values):,} values of the given signal, such as {values[0]:g}, lie apart from its "
        "breaths, and were taken as missing."
    )


def _near(times: Samples, others: Samples, reach: float = GAP_SECONDS / 2) -> NDArray[np.bool_]:
    """Tell which `times` have one of the rising `others` within `reach`."""
    return np.searchsorted(others, times - reach, "right") < np.searchsorted(others, times + reach)


def _covered(signal: Signal, scan: ListModeScan) -> float:
    return float(scan.durations[_near(scan.times, signal.times)].sum() / scan.duration)


def _require_cover(given: Signal, covered: float, scan: ListModeScan) -> None:
    if covered < _LEAST_COVERED:
        raise InputError(
            f"The given signal runs from {given.times[0]:g} to {given.times[-1]:g} s, and its "
            f"values cover {covered:.0%} of the scan, which runs from {scan.blocks[0, 0]:g} to "
            f"{scan.blocks[-1, 1]:g} s. Give its times in seconds from the start of the scan, at "
            "least one a second, or set 'gating: {signal: data}'."
        )


def _during(signal: Signal, scan: ListModeScan) -> Signal:
    """Leave out what the patient did while the scanner did not count."""
    kept = _near(signal.times, scan.times, GAP_SECONDS)
    return Signal(signal.times[kept], signal.values[kept]).normalised()


def _completed(given: Signal, own: Signal) -> Signal:
    """Follow the events where the given signal has no values."""
    both = _near(own.times, given.times)
    if both.all():
        return given
    line = np.polyfit(own.values[both], given.at(own.times[both]), 1)
    lacking = ~_near(own.times, given.times, GAP_SECONDS / 8)
    times = np.append(given.times, own.times[lacking])
    values = np.append(given.values, np.polyval(line, own.values[lacking]))
    return Signal(np.sort(times), values[times.argsort()])


def _best_lag(given: Signal, own: Signal, lags: Samples) -> tuple[float, float]:
    """Return how far the given clock is ahead, and the correlation of the breaths after that."""
    theirs, ours = Signal(given.times, given.swing()), own.swing()
    ours -= ours.mean()
    correlations = np.zeros(len(lags))
    for index, lag in enumerate(lags):
        # Time that is not covered counts as unexplained, so a short overlap cannot win.
        values = np.interp(own.times + lag, theirs.times, theirs.values, 0, 0)
        size = math.sqrt(len(ours) * values.var() * (ours @ ours))
        correlations[index] = values @ ours / size if size else 0
    # The band of breathing has about one independent value in two seconds.
    independent = len(ours) * float(np.median(np.diff(own.times))) / 2
    gain = -independent / 2 * np.log(1.01 - correlations**2)
    best = np.argmax(gain - _EVIDENCE * (lags != 0) - _EVIDENCE * (correlations < 0))
    return float(lags[best]), float(correlations[best])
