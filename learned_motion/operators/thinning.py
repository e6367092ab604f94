"""Dividing counts at random into two independent halves."""

import numpy as np

from learned_motion.operators.rays import Array

_SAMPLE = 100_000
# So few values could share a step by chance.
_FEWEST_BINS = 30
# Beyond this many steps, float32 cannot tell whether a value lies on one.
_MOST_STEPS = 20_000


def count_size(values: Array) -> float:
    """Return what one detected event adds to a bin: 1, unless all data are scaled counts.

    >>> count_size(0.25 * np.random.default_rng(0).poisson(3.0, 100))
    0.25
    """
    sample = values[:: len(values) // _SAMPLE + 1]
    levels = np.unique(np.append(sample, 0).astype(np.float64))
    if len(sample) < _FEWEST_BINS or len(levels) < 3:
        return 1.0
    size = np.diff(levels).min()
    if levels[-1] > _MOST_STEPS * size:
        return 1.0
    # The smallest gap carries the rounding of large values; the lowest level, then the highest,
    # pin it down.
    for level in (levels[1], levels[-1]):
        size = level / max(round(level / size), 1)
    steps = levels / size
    return float(size) if np.abs(steps - np.rint(steps)).max() < 0.01 else 1.0


def thin(values: Array, size: float, random: np.random.Generator) -> Array:
    """Keep each event of `size` with probability one half.

    A value that is no whole number of events is cut into the nearest number of equal pieces.
    """
    if values.dtype == np.uint8 and size == 1:
        return random.binomial(values, 0.5).astype(np.uint8)
    events = np.clip(np.rint(values / size), 1, 2.0**53).astype(np.int64)
    return (values * (random.binomial(events, 0.5) / events)).astype(np.float32)
