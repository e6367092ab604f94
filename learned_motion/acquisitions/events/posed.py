"""The poses by which events' lines are moved, so that the patient seems to lie still."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.poses import Matrices, moved

MOST_POSES = 1 << 16
# The sensitivity is nearly linear in the pose, so the means of a few groups stand for all.
_GROUPS, _ALIKE_MM = 16, 1.0


@dataclass(frozen=True, eq=False)
class PoseTable:
    """The poses that a scan's events name.

    Attributes:
        matrices: `(pose, 4, 4)`; each takes a line from the scanner to the image.
        exposures: how much of the scan each pose takes, in any unit.
        counts: the scan's events in each.
        probes: a few points about the patient, at which poses are compared.
    """

    matrices: Matrices
    exposures: NDArray[Any]
    counts: NDArray[Any]
    probes: NDArray[np.float64]

    @cached_property
    def groups(self) -> NDArray[np.intp]:
        """Each pose's group. The widest is halved until all are narrow."""
        places = moved(self.matrices, self.probes).reshape(len(self.matrices), -1)
        groups, weights = np.zeros(len(places), np.intp), self._shares / len(self.probes)
        for new in range(1, _GROUPS):
            apart = places - self._means(places, groups)[groups]
            squares = np.bincount(groups, weights * (apart**2).sum(1))
            if squares.sum() < _ALIKE_MM**2:
                break
            widest = groups == squares.argmax()
            axis = np.linalg.eigh(apart[widest].T * weights[widest] @ apart[widest])[1][:, -1]
            groups[widest & (apart @ axis > 0)] = new
        return groups

    @cached_property
    def typical(self) -> Matrices:
        """The mean matrix of each group."""
        return self._means(self.matrices.reshape(-1, 16), self.groups).reshape(-1, 4, 4)

    def shares(self, poses: NDArray[np.uint16], repeats: Any = None) -> NDArray[np.float64]:
        """Return each group's share of the exposure that events in these `poses` stand for."""
        taken = np.bincount(poses, repeats, len(self.counts)) / self.counts.clip(1)
        shares = np.bincount(self.groups, self._shares * (taken if len(poses) else 1))
        return shares / shares.sum()

    @cached_property
    def _shares(self) -> NDArray[np.float64]:
        return self.exposures / self.exposures.sum() + 1e-12

    def _means(self, rows: NDArray[np.float64], groups: NDArray[np.intp]) -> NDArray[np.float64]:
        members = (groups == np.arange(groups.max() + 1)[:, None]) * self._shares
        return np.asarray(members @ rows / members.sum(1, keepdims=True))
