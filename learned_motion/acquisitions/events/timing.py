"""Time of flight, as a distance along the line of response."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from learned_motion.core.errors import InputError
from learned_motion.core.units import FWHM_PER_SIGMA

MM_PER_PS = 0.299792458 / 2
MOST_BINS = 1 << 16


@dataclass(frozen=True, eq=False)
class TimeOfFlight:
    """The bins of time of flight, in mm from a line's middle, positive towards its second crystal.

    Each array has one entry for each bin. Where kinds of crystal pairs have different bins, their
    lists follow each other, so the bins need not be in order or apart.

    Attributes:
        centres: the middle of each bin.
        widths: its width.
        sigmas: the deviation of the timing error, before binning.
        shares: its part of the coincidence window, which is its share of a pair's randoms.

    >>> tof = TimeOfFlight.from_edges([-300, -10, 10, 300], fwhm=60)
    >>> tof.centres.tolist(), round(float(tof.probability(1, 0.0)), 3)
    ([-155.0, 0.0, 155.0], 0.305)
    """

    centres: NDArray[np.float64]
    widths: NDArray[np.float64]
    sigmas: NDArray[np.float64]
    shares: NDArray[np.float64]

    def __post_init__(self) -> None:
        if len(self) > MOST_BINS:
            raise InputError(f"There are {len(self):,} time-of-flight bins; {MOST_BINS:,} at most.")

    @classmethod
    def from_edges(cls, edges: ArrayLike, fwhm: float) -> "TimeOfFlight":
        """Return the bins between rising `edges`, with a resolution of `fwhm`, both in mm."""
        limits = np.asarray(edges, float)
        bounded = limits.ndim == 1 and len(limits) > 1 and (np.abs(limits) < 1e9).all()
        if not bounded or not (np.diff(limits) > 0).all():
            raise InputError("The edges of the time-of-flight bins must be finite and rise.")
        if not 0 < fwhm < 1e9:
            raise InputError(f"The time-of-flight resolution must be positive, not {fwhm} mm.")
        widths = np.diff(limits)
        sigmas = np.full(len(widths), fwhm / FWHM_PER_SIGMA)
        return cls(limits[:-1] + widths / 2, widths, sigmas, widths / widths.sum())

    @classmethod
    def joined(cls, parts: Sequence["TimeOfFlight"]) -> "TimeOfFlight":
        """Return several lists of bins, one after the other."""
        columns = [(part.centres, part.widths, part.sigmas, part.shares) for part in parts]
        return cls(*(np.concatenate(column) for column in zip(*columns, strict=True)))

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def fwhm(self) -> float:
        """The usual resolution in mm."""
        return float(np.median(self.sigmas)) * FWHM_PER_SIGMA

    @property
    def reach(self) -> float:
        """Half the width of the coincidence window in mm."""
        return float((np.abs(self.centres) + self.widths / 2).max())

    def probability(self, bins: ArrayLike, distance: ArrayLike) -> NDArray[np.float64]:
        """Return the chance that a pair from `distance` is put into `bins`. Both broadcast."""
        index = np.asarray(bins)
        offset, half = self.centres[index] - np.asarray(distance), self.widths[index] / 2
        sigma = self.sigmas[index]
        return normal_below((offset + half) / sigma) - normal_below((offset - half) / sigma)


def normal_below(x: ArrayLike) -> NDArray[np.float64]:
    """Return the standard normal distribution function."""
    return torch.special.ndtr(torch.from_numpy(np.array(x, float))).numpy()
