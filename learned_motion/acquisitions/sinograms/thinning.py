"""Dividing counts at random into two independent halves."""

import numpy as np

from learned_motion.acquisitions.rays import Array

_SAMPLE = 100_000
# So few values could share a step by chance.
_FEWEST_BINS = 30
# Beyond this many steps, float32 cannot tell whether a value lies on one.
_MOST_STEPS = 20_000
_NEAR_ONE = 4.0
_LONG_LIST = 200_000
_SET_BITS = np.array([byte.bit_count() for byte in range(256)], np.uint8)


def count_size(values: Array) -> float | None:
    """Return what one detected event adds to a bin, or None if the values are no whole events.

    >>> count_size(0.25 * np.random.default_rng(0).poisson(3.0, 100))
    0.25
    """
    sample = values[:: len(values) // _SAMPLE + 1]
    levels = np.unique(np.append(sample, 0).astype(np.float64))
    whole = 1.0 if np.array_equal(levels, np.rint(levels)) else None
    if len(sample) < _FEWEST_BINS or len(levels) < 3:
        return whole
    size = np.diff(levels).min()
    if levels[-1] > _MOST_STEPS * size:
        return whole
    # The smallest gap carries the rounding of large values; the lowest level, then the highest,
    # pin it down.
    for level in (levels[1], levels[-1]):
        size = level / max(round(level / size), 1)
    steps = levels / size
    return float(size) if np.abs(steps - np.rint(steps)).max() < 0.01 else whole


def apparent_count_size(sinogram: Array, factors: Array | None = None) -> float:
    """Tell the size of an event from the noise, for data that were corrected bin by bin.

    Four bins in a row, taken with the signs `+ - - +`, cancel the object and leave the noise.
    Interpolation and sharp edges upset that by a small factor, so a size near 1 counts as 1.
    """
    values = sinogram.astype(np.float64)
    factors = np.ones_like(values) if factors is None else np.where(factors > 0, factors, np.nan)
    width = values.shape[-1] // 4 * 4
    levels, spreads = ((values / factors**power)[..., :width].reshape(-1, 4) for power in (1, 2))
    counted = spreads.sum(1) > 0
    ratios = (levels[counted] @ (1, -1, -1, 1)) ** 2 / spreads[counted].sum(1)
    if np.count_nonzero(ratios) < _FEWEST_BINS:
        return 1.0
    size = float(np.minimum(ratios, 25 * np.median(ratios[ratios > 0])).mean())
    return 1.0 if 1 / _NEAR_ONE < size < _NEAR_ONE else size


def thin(values: Array, size: float, random: np.random.Generator) -> Array:
    """Keep each event of `size` with probability one half.

    A value that is no whole number of events is cut into the nearest number of equal pieces.
    """
    if values.dtype == np.uint8 and size == 1:
        if len(values) > _LONG_LIST:
            return _tossed(values, random)
        return random.binomial(values, 0.5).astype(np.uint8)
    events = np.clip(np.rint(values / size), 1, 2.0**53).astype(np.int64)
    return (values * (random.binomial(events, 0.5) / events)).astype(np.float32)


def _tossed(counts: Array, random: np.random.Generator) -> Array:
    """Draw the binomial from one random bit for each count, which is ten times as fast."""
    bits = np.frombuffer(random.bytes(len(counts)), np.uint8)
    kept: Array = _SET_BITS.take(bits >> (8 - np.minimum(counts, 8)))
    many = np.flatnonzero(counts > 8)
    kept[many] = random.binomial(counts[many], 0.5)
    return kept
