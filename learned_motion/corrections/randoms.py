"""Randoms: from delayed coincidences, or else from the prompts that miss the body."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.sampling import random_lines
from learned_motion.acquisitions.events.scanner import CrystalScanner

_SECTORS, _RINGS = 48, 8
_PAIRS_FOR_TWO_GROUPS = 16
_ITERATIONS = 30
# The outermost shell holds 3% of the lines and timing bins, which no body reaches.
_SHELLS, _SHELL_LINES = 32, 400_000


@dataclass(frozen=True, eq=False)
class Randoms:
    """The randoms expected between crystals `i` and `j` in a whole scan: `singles[i] * singles[j]`.

    A line holds a delayed event or none, but a crystal's fan of lines holds hundreds. The factors
    are those of greatest likelihood, which make each fan's sum the measured one.
    """

    scanner: CrystalScanner
    singles: NDArray[np.float32]
    total: float

    @classmethod
    def from_delayeds(cls, scanner: CrystalScanner, delayeds: Events) -> "Randoms":
        fans = np.zeros(len(scanner))
        for _, events in delayeds.chunks():
            for crystals in (events.first, events.second):
                fans += np.bincount(crystals, minlength=len(scanner))
        groups = _groups(scanner)
        fans = _shrunk(fans, scanner.efficiencies)
        coincident = _share_in_coincidence(scanner, groups)
        singles = fans / math.sqrt(max(fans.sum(), 1))
        for _ in range(_ITERATIONS):
            partners = (coincident @ np.bincount(groups, singles))[groups]
            # Both ends of every line are updated at once, so a whole step would swing forever.
            singles = np.sqrt(singles * fans / np.maximum(partners, 1e-30))
        return cls(scanner, singles.astype(np.float32), float(len(delayeds)))

    @classmethod
    def from_prompts(
        cls, scanner: CrystalScanner, prompts: Events, singles: NDArray[np.floating] | None = None
    ) -> "Randoms":
        """Take the shape from the `singles` or the efficiencies, and the level from the prompts.

        The level is that of the lines and timing bins furthest from where the prompts gather.
        Some scatter reaches even those, so the fit of the scatter has the last word.
        """
        shape = scanner.efficiencies if singles is None else singles / singles.max()
        unit = cls(scanner, shape.astype(np.float32), 0.0)
        lines, weights = random_lines(scanner, _SHELL_LINES)
        places = prompts.likeliest_positions(scanner)[:, 1:]
        middle = np.median(places, 0)
        distances = np.hypot(*(lines.likeliest_positions(scanner)[:, 1:] - middle).T)
        edge, expected = np.quantile(distances, 1 - 1 / _SHELLS), unit.at(lines) * weights
        found = np.count_nonzero(np.hypot(*(places - middle).T) >= edge)
        level = found / max(float(expected[distances >= edge].sum()), 1e-30)
        return replace(unit, total=float(expected.sum())).scaled(level)

    def scaled(self, share: float) -> "Randoms":
        """Return the randoms of a part of the scan."""
        return Randoms(self.scanner, self.singles * math.sqrt(share), self.total * float(share))

    def at(self, events: Events) -> NDArray[np.float32]:
        """Return the randoms expected in each event's line and time-of-flight bin."""
        values = self.singles.take(events.first) * self.singles.take(events.second)
        if self.scanner.tof is not None:
            values *= self.scanner.tof.shares.astype(np.float32).take(events.tof)
        return values


def _groups(scanner: CrystalScanner) -> NDArray[np.intp]:
    """Number the crystals by their sector and their part of the scanner's length."""
    z, y, x = (scanner.positions - scanner.centre).T
    sectors = np.floor(np.arctan2(y, x) / math.tau * _SECTORS) % _SECTORS
    rings = np.floor((z - z.min()) / (np.ptp(z) + 1e-3) * _RINGS)
    return np.unique(rings * _SECTORS + sectors, return_inverse=True)[1]


def _shrunk(fans: NDArray[np.float64], efficiencies: NDArray[np.float32]) -> NDArray[np.float64]:
    """Pull each fan's sum towards its crystal's efficiency, as far as they differ only by noise.

    Otherwise a short scan would expect no randoms at all in many crystals.
    """
    usual = efficiencies * (fans.sum() / max(float(efficiencies.sum()), 1e-30))
    excess = (np.square(fans - usual) - usual).sum() / max(np.square(usual).sum(), 1e-30)
    trust = usual * max(excess, 0) / (1 + usual * max(excess, 0))
    return np.where(efficiencies > 0, usual + trust * (fans - usual), fans)


def _share_in_coincidence(scanner: CrystalScanner, groups: NDArray[np.intp]) -> NDArray[np.float64]:
    """Return, for each two groups, the share of their pairs that the scanner records."""
    sizes, members = np.bincount(groups), np.argsort(groups, kind="stable")
    starts, random = np.cumsum(sizes) - sizes, np.random.default_rng(0)
    shares = np.zeros((len(sizes), len(sizes)))
    for _ in range(_PAIRS_FOR_TWO_GROUPS):
        drawn = members[starts + (random.random(shares.shape) * sizes).astype(int)]
        shares += scanner.geometric(drawn.T, drawn) > 0
    return shares / _PAIRS_FOR_TWO_GROUPS
