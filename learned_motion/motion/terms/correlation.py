"""The correlation of two images under a rigid map, each on its own grid."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.grid import Grid
from learned_motion.deform.resampling import resample
from learned_motion.deform.sampling import identity
from learned_motion.motion.models.rigid import Matrix, placed
from learned_motion.motion.pyramid import shrink_measured
from learned_motion.motion.terms.quadratic import image_slopes

_BLUR = 0.8
# Pixels that share a sample of noise under that blur, along one axis.
_SHARED = 3.0
# An angle survives only if it is over about 2 sqrt(this) deviations of the noise.
_DOUBT = 2.5


class View:
    """An image's square root, blurred on pixels of about `size` mm."""

    def __init__(self, values: Tensor, weights: Tensor, grid: Grid, size: float) -> None:
        self.size, self.grid = size, grid.coarsened(size)
        values, weights = shrink_measured(values, weights, self.grid.shape, _BLUR)
        values = (values - values[weights > 0].min().clamp(max=0)).clamp(min=0)
        roots = (values / values.max().clamp(min=1e-30)).cpu().add_(0.01).sqrt_()
        weights = (2 * weights / weights[weights > 0].mean()).clamp(max=1).square().cpu()
        self.layers = torch.stack([roots, weights])
        self.mass = (
            (roots - roots[weights > 0].min()) * weights
        ).flatten().double().numpy() + 1e-12
        indices = identity(self.grid.shape, roots).flatten(1).numpy()
        points = self.grid.affine[:-1, :-1] @ indices + self.grid.affine[:-1, -1:]
        self.centre = points @ self.mass / self.mass.sum()
        self.offsets = points - self.centre[:, None]
        self.spreads = np.sqrt(self.offsets**2 @ self.mass / self.mass.sum())
        self.radius = float(np.linalg.norm(self.spreads)) + 1e-3 * size

    def travel(self, pose: Matrix) -> float:
        """Return the root mean square distance in mm that a pose moves the object."""
        change = (pose - np.eye(len(pose)))[:-1]
        moves = change[:, :-1] @ (self.offsets + self.centre[:, None]) + change[:, -1:]
        return math.sqrt((moves**2).sum(0) @ self.mass / self.mass.sum())


def turn(angles: Matrix, centre: Matrix, shift: Matrix | float = 0.0) -> Matrix:
    """Return a turn about `centre`, with an angle for each pair of axes, and then a shift."""
    ndim = len(centre)
    generator = np.zeros((ndim, ndim))
    generator[np.triu_indices(ndim, 1)] = angles
    generator = generator - generator.T
    # Rodrigues' formula; `sinc` takes its angle in half turns.
    angle = np.linalg.norm(angles) / np.pi
    pose = np.eye(ndim + 1)
    pose[:-1, :-1] += (
        np.sinc(angle) * generator + np.sinc(angle / 2) ** 2 / 2 * generator @ generator
    )
    pose[:-1, -1] = centre + shift - pose[:-1, :-1] @ centre
    return pose


@dataclass(frozen=True, eq=False)
class Match:
    """How `moving(pose(x))` agrees with `fixed(x)`, after the best gain and offset.

    Attributes:
        misfit: one minus the squared correlation; 1 if the objects hardly overlap.
        residual, weights, slopes: for each pixel; slopes are by patient coordinates.
    """

    fixed: View
    pose: Matrix
    misfit: float
    residual: Matrix
    weights: Matrix
    slopes: Matrix

    @classmethod
    def of(cls, moving: View, fixed: View, pose: Matrix) -> "Match":
        grid = fixed.grid
        layers = resample(moving.layers, moving.grid, placed(grid, pose), antialias=False)
        pair = np.stack([layers[0].flatten().numpy(), fixed.layers[0].flatten().numpy()])
        covered = layers[1].flatten().double().numpy()
        weights = covered * fixed.layers[1].flatten().numpy()
        pair = pair - pair @ weights[:, None] / (weights.sum() + 1e-12)
        (first, both), (_, second) = (pair * weights) @ pair.T / (weights.sum() + 1e-12) + 1e-14
        pair = pair / np.sqrt([[first], [second]])
        pair[0] = np.where(covered > 0, pair[0], pair[1])
        volumes = [view.mass.sum() * math.prod(view.grid.spacing) for view in (fixed, moving)]
        overlaps = fixed.mass @ covered / fixed.mass.sum() > 0.3 * min(1, volumes[1] / volumes[0])
        misfit = 1 - max(both, 0) ** 2 / (first * second) if overlaps else 1.0
        mean = torch.from_numpy(pair.mean(0)).view(grid.shape)
        turned = np.array(grid.direction) @ image_slopes(mean, grid.spacing).flatten(1).numpy()
        return cls(fixed, pose, float(misfit), pair[0] - pair[1], weights, turned)

    @property
    def angles(self) -> Matrix:
        """The pose's angles, as far as they are small, and otherwise no less than a radian."""
        matrix = self.pose[:-1, :-1]
        angles = ((matrix - matrix.T) / 2)[np.triu_indices(len(matrix), 1)]
        return np.asarray(angles if np.trace(matrix) > len(matrix) - 1 else 0 * angles + 1)

    @property
    def variance(self) -> float:
        """The noise of the residual, as if its pixels were independent."""
        lit = self.weights * self.fixed.mass + 1e-30
        return float(self.residual**2 @ lit / lit.sum() + 1e-7) * _SHARED ** len(self.slopes)

    def rigid_parts(self) -> Matrix:
        """Return the residual's derivatives by the shifts, and then by the angles."""
        slopes, offsets = self.slopes, self.fixed.offsets
        pairs = zip(*np.triu_indices(len(slopes), 1), strict=True)
        return np.vstack(
            [slopes, *(slopes[a] * offsets[b] - slopes[b] * offsets[a] for a, b in pairs)]
        )

    def stepped(self, sparing: bool) -> Matrix:
        """Return the next pose. With `sparing`, angles that the noise could explain shrink away."""
        ndim, parts = len(self.slopes), self.rigid_parts()
        # What no rigid motion explains, such as a couch or a changed organ, has a limited say.
        weighted = parts * (
            self.weights / (1 + self.residual**2 * _SHARED**ndim / (4 * self.variance))
        )
        hessian, gradient = weighted @ parts.T, weighted @ self.residual
        hessian += np.diag(1e-3 * hessian.diagonal() + 1e-9 * hessian.trace() + 1e-30)
        if sparing and np.abs(self.angles).max() < 1:
            restraint = _DOUBT * self.variance / (self.angles**2 + 1e-9)
            hessian[ndim:, ndim:] += np.diag(restraint)
            gradient[ndim:] += restraint * self.angles
        step: Matrix = np.asarray(-np.linalg.solve(hessian, gradient), np.float64)
        length = np.linalg.norm(step[:ndim]) + np.linalg.norm(step[ndim:]) * self.fixed.radius
        step *= min(1, 2 * self.fixed.size / (length + 1e-30))
        return np.asarray(np.dot(self.pose, turn(step[ndim:], self.fixed.centre, step[:ndim])))

    def gains(self) -> tuple[float, float, float]:
        """Return the chi-square that the pose explains, that its turn does, and bending would."""
        ndim, parts = len(self.slopes), self.rigid_parts()
        hessian = (parts * self.weights) @ parts.T / self.variance
        centre = self.fixed.centre
        shift = self.pose[:-1, :-1] @ centre + self.pose[:-1, -1] - centre
        whole = np.concatenate([shift, self.angles])
        across = hessian[ndim:, :ndim]
        turning = hessian[ndim:, ndim:] - across @ np.linalg.pinv(hessian[:ndim, :ndim]) @ across.T
        places = np.vstack([self.fixed.offsets / self.fixed.radius, np.ones_like(self.residual)])
        terms = itertools.combinations_with_replacement(range(ndim + 1), 5 - ndim)
        bends = np.vstack([self.slopes * places[list(term)].prod(0) for term in terms])
        weighted = bends * self.weights
        pull = weighted @ self.residual
        bending = pull @ np.linalg.pinv(weighted @ bends.T, 1e-9) @ pull / self.variance
        turned = self.angles @ turning @ self.angles
        return float(whole @ hessian @ whole), float(turned), float(bending)
