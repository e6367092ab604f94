"""Dividing a scan's time into gates."""

from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.errors import InputError
from learned_motion.corrections.breathing.signal import Samples, Signal, stretches

# A breath rises above, and falls below, the signal's local middle by this much of a usual one.
_LEAST_SWING = 0.12


def assign_gates(
    signal: Signal, times: Samples, weights: Samples, by: Literal["amplitude", "phase"], gates: int
) -> NDArray[np.int64]:
    """Return the gate of each time. Gate 0 is the end of exhalation, and none is empty.

    By amplitude, the gates have equal shares of `weights`, and deepen in turn. By phase, they have
    equal shares of each breath, and follow each other.

    >>> rising = Signal(np.array([0.0, 3.0]), np.array([0.0, 1.0]))
    >>> assign_gates(rising, np.arange(4.0), np.ones(4), "amplitude", 2).tolist()
    [0, 0, 1, 1]
    """
    amplitude = signal.at(times)
    if by == "amplitude":
        levels, level = np.unique(amplitude, return_inverse=True)
        shares = np.bincount(level, weights, len(levels)) / weights.sum()
        numbers = ((shares.cumsum() - shares / 2) * gates).astype(int).clip(0, gates - 1)[level]
        return _without_empty(numbers, weights)
    numbers = _without_empty(np.round(_phase(signal, times) * gates).astype(int) % gates, weights)
    means = np.bincount(numbers, amplitude * weights) / np.bincount(numbers, weights)
    return (numbers - means.argmin()) % len(means)


def _without_empty(numbers: NDArray[np.int64], weights: Samples) -> NDArray[np.int64]:
    filled = np.bincount(numbers, weights) > 0
    return (filled.cumsum() - 1).clip(0)[numbers]


def _phase(signal: Signal, times: Samples) -> Samples:
    """Count breaths from one deepest inhalation to the next, which is sharper than a pause."""
    parts = [Signal(signal.times[run], signal.values[run]) for run in stretches(signal.times)]
    peaks = [_peaks(part) for part in parts]
    periods = np.concatenate([np.diff(each) for each in peaks])
    if not len(periods):
        raise InputError(
            "Gating by phase needs two whole breaths or more, and the signal has fewer. "
            "Set 'gating: {by: amplitude}' in the study."
        )
    # Nobody knows how many breaths a pause held. Between pauses too close for a whole
    # inhalation, the depth stands in for the phase.
    phase = (1 - signal.at(times).clip(0, 1)) / 2
    middles = [(one.times[-1] + other.times[0]) / 2 for one, other in pairwise(parts)]
    owners = np.searchsorted(middles, times)
    for index, tops in enumerate(peaks):
        if len(tops):
            own = times[owners == index]
            beyond = (own - own.clip(tops[0], tops[-1])) / np.median(periods)
            phase[owners == index] = np.interp(own, tops, np.arange(len(tops))) + beyond
    return phase


def _peaks(signal: Signal) -> Samples:
    times, values, swing = signal.times, signal.values, signal.swing()
    clear = np.flatnonzero(np.abs(swing) > _LEAST_SWING)
    runs = np.split(clear, np.flatnonzero(np.diff(np.sign(swing[clear]))) + 1)
    tops = [run[values[run].argmax()] for run in runs if len(run) and swing[run[0]] > 0]
    return times[[top for top in tops if 0 < top < len(times) - 1]]
