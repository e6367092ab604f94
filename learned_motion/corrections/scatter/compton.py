"""Compton scattering of annihilation photons, and the chance that the detectors accept them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from learned_motion.core.units import FWHM_PER_SIGMA

ANNIHILATION_KEV = 511.0


Values = NDArray[np.float64]


@dataclass(frozen=True)
class EnergyWindow:
    """Thresholds in keV, and the resolution as FWHM over energy at 511 keV.

    The defaults are usual for a lutetium scintillator.
    """

    low: float = 425.0
    high: float = 650.0
    resolution: float = 0.12

    def acceptance(self, kev: Values) -> Values:
        """Return the share of photons that are measured within the window.

        >>> EnergyWindow().acceptance(np.array([425.0, 511.0])).round(2)
        array([0.5, 1. ])
        """
        sigma = max(self.resolution, 1e-3) * np.sqrt(ANNIHILATION_KEV * kev) / FWHM_PER_SIGMA
        return ndtr((self.high - kev) / sigma) - ndtr((self.low - kev) / sigma)


def scattered_share(cosine: Values) -> Values:
    """Return the share of its 511 keV that a photon keeps when it turns by an angle."""
    return 1 / (2 - cosine)


def cross_section(share: Values) -> Values:
    """Return Klein and Nishina's total cross-section at `share` of 511 keV.

    The unit is the square of the classical electron radius.
    """
    k, log = share, np.log1p(2 * share)
    bracket = (1 + k) / k**2 * (2 * (1 + k) / (1 + 2 * k) - log / k)
    return 2 * math.pi * (bracket + log / (2 * k) - (1 + 3 * k) / (1 + 2 * k) ** 2)


def angular_density(cosine: Values) -> Values:
    """Return the probability for each steradian that a scattered 511 keV photon turns so."""
    share = scattered_share(cosine)
    return share**2 * (share + 1 / share - 1 + cosine**2) / 2 / cross_section(np.ones(1))


def detection_table(window: EnergyWindow, cosines: Values, depths: Values) -> NDArray[np.float32]:
    """Return, by depth and cosine, the chance for each steradian to turn, escape and be accepted.

    A depth is the integral of mu at 511 keV on the way out. Acceptance is relative to that of an
    unscattered photon, which a line's efficiency already holds.
    """
    share, whole = scattered_share(cosines), np.ones(1)
    accepted = window.acceptance(ANNIHILATION_KEV * share)
    accepted /= max(float(window.acceptance(ANNIHILATION_KEV * whole)[0]), 1e-6)
    turning = angular_density(cosines) * accepted
    turning[turning < 1e-3 * turning.max()] = 0  # The kernel skips these.
    escape = np.exp(-np.outer(depths, cross_section(share) / cross_section(whole)))
    return (turning * escape).astype(np.float32)
