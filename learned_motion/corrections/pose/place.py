"""How a patient lay and breathed otherwise than in the CT."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import chdtrc, ndtri
from torch import Tensor

from learned_motion.core.motion import voxel_centres
from learned_motion.core.poses import Matrices, moved, rigid
from learned_motion.corrections.pose.anatomy import Anatomy
from learned_motion.corrections.pose.smoother import Array
from learned_motion.deform.smoothing import gaussian_blur

POSE, BREATH = slice(6), slice(6, None)
# How far a patient usually lies from the CT, in radii of the body and in radians.
_USUAL = np.repeat([0.08, 0.07], 3)


@dataclass(frozen=True, eq=False)
class Place:
    """Six `values` of pose and those of the breath, in units of their usual size.

    Attributes:
        start: the pose that is expected, from which the values count.
        ribs: how far along the body the ribs were found from their place, in mm.
    """

    anatomy: Anatomy
    start: Matrices
    values: Array
    covariance: Array
    ribs: float | None = None

    @classmethod
    def at(cls, anatomy: Anatomy, start: Matrices) -> "Place":
        count = 6 + len(anatomy.breaths)
        return cls(anatomy, start, np.zeros(count), np.eye(count))

    @property
    def matrix(self) -> Matrices:
        """It takes a point of the CT to where the patient lay."""
        return np.asarray(self.start @ np.linalg.inv(self._pull))

    @property
    def field(self) -> Tensor:
        """It pulls the CT to the events' breath, in mm."""
        return torch.tensordot(torch.tensor(self.values[BREATH]).float(), self.anatomy.breaths, 1)

    def distance(self, part: slice) -> float:
        """Return how far the pose moves the body, or the breath its lungs, as a mean in mm."""
        ct = self.anatomy
        if part == BREATH:
            return float(self.field.norm(dim=0)[ct.lungs].mean().nan_to_num())
        points = voxel_centres(ct.grid)[ct.body.flatten() > 0][::10].numpy()
        return float(np.linalg.norm(moved(self._pull, points) - points, axis=1).mean())

    def surprise(self, part: slice) -> float:
        """Return the deviations by which a part differs from zero, as for a single number."""
        values = self.values[part]
        squares = values @ np.linalg.solve(self.covariance[part, part], values)
        return -float(ndtri(chdtrc(max(len(values), 1), squares)))

    def without(self, part: slice) -> "Place":
        """Return the best fit in which a part is zero."""
        share = np.linalg.solve(self.covariance[part, part], self.values[part])
        values = self.values - self.covariance[:, part] @ share
        values[part] = 0
        return replace(self, values=values)

    def with_ribs(self) -> "Place":
        """Move the body to its ribs' height. The first mode of breath keeps the lungs in place."""
        values, ct = self.values.copy(), self.anatomy
        if self.ribs:
            values[0] += self.ribs / self._units[0]
            values[6] -= self.ribs / float(ct.breaths[0].max())
        return replace(self, values=values, ribs=None)

    def changes(self, soft: Tensor, bone: Tensor, blur: float) -> Tensor:
        """Return how the map changes with each value, if its edges are widened by `blur` radii."""
        ct, spacing = self.anatomy, np.array(self.anatomy.grid.spacing)
        soft, bone = (
            torch.stack(torch.gradient(it, spacing=spacing.tolist()))
            for it in gaussian_blur(torch.stack([soft, bone]), blur * ct.radius / spacing)
        )
        both, arms = soft + bone, (voxel_centres(ct.grid) - ct.centre).T.reshape(soft.shape)
        of_pose = torch.cat([both, torch.linalg.cross(arms, both, dim=0)])
        of_pose *= torch.tensor(self._units).float().view(6, 1, 1, 1)
        of_breath = ct.breaths[:, 0] * soft[0] + ct.breaths[:, 1] * both[1]
        return torch.cat([of_pose, of_breath + ct.breaths[:, 2] * both[2]])

    @property
    def _units(self) -> Array:
        return _USUAL * np.repeat([self.anatomy.radius, 1], 3)

    @property
    def _pull(self) -> Matrices:
        return rigid(self.values[POSE] * self._units, self.anatomy.centre.numpy())
