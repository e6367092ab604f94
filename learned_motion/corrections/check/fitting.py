"""How likely the pooled counts are under each reading of a study, at that reading's best image.

No image makes up for wrong factors, since those differ from view to view. Every reading may add
randoms and scatter of its own, so that none gains by standing in for what the study leaves out.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.grid import Grid
from learned_motion.core.units import CM_PER_MM, WATER_PER_CM
from learned_motion.corrections.check.pooling import Array, Pooled
from learned_motion.corrections.surroundings import covered, map_on

_BINS, _VOXELS = 26, 28
_MOMENTUM, _LEAST_FACTOR = 0.8, 0.2
# Scatter is the counts, blurred by this share of the field's radius.
_SCATTER_BLUR = 0.4
_THINNEST = 0.03  # In 1/cm, that of lung.


@dataclass(frozen=True, eq=False)
class Reading:
    """One way to take a study. `cause` and `mend` are empty if it finds no fault with it.

    `gain` is added to the log-likelihood, and `freedom` is what the reading could gain by fitting
    more of the noise. `in_grid` and `in_body` confine the activity, and each true from the air of
    the `mu_map` costs `air` nats.
    """

    mu_map: Tensor
    factors: Tensor
    background: Tensor
    cause: str = ""
    mend: str = ""
    gain: float = 0.0
    freedom: float = 0.0
    in_grid: bool = False
    in_body: bool = False
    air: float = 0.0


@dataclass(frozen=True, eq=False)
class Fit:
    """`shares` are the counts of each `(slab, voxel)`, and then of the randoms and scatters."""

    reading: Reading
    log_likelihood: float
    shares: Tensor
    expected: Tensor

    @property
    def trues(self) -> Tensor:
        return self.shares[:, : _VOXELS**2]


class CoarseScan:
    """The counts in a few bins across the body, and the matrix that projects a slab onto them.

    Attributes:
        mu_map: `(slab, y, x)` about the axis, with as many slabs again beyond each end.
        given: the study as it stands, but with an image as wide as the counts reach.
        in_grid: tells the voxels that the study's grid holds, or touches.
    """

    def __init__(self, pooled: Pooled) -> None:
        self.radius = radius = _radius(pooled)
        self.step = step = 2 * radius / _VOXELS
        width = max(2 * radius / _BINS, _pitch(pooled))
        centres = width * np.arange(-(radius // width), radius // width + 1)
        tents = _tents(pooled, centres, width)

        def binned(values: Array) -> Tensor:
            return torch.tensor(values @ tents / max(values.mean(), 1e-300)).float()

        slabs = pooled.bins.slabs
        count, thickness = slabs.shape[0], slabs.spacing[0]
        corner = np.subtract(slabs.origin, (count * thickness, *[radius - step / 2] * 2))
        self.box = Grid((3 * count, _VOXELS, _VOXELS), (thickness, step, step), tuple(corner))
        self.mu_map, self.slabs = torch.zeros(self.box.shape), torch.arange(count, 2 * count)
        if pooled.mu_map is not None:
            self.mu_map = map_on(pooled.mu_map, self.box).clamp(min=0)
        self.counts = torch.tensor(pooled.counts @ tents).float()
        self.inverse_gain = pooled.inverse_gain
        self.inverses = None if pooled.inverses is None else binned(pooled.inverses)
        background = torch.tensor(pooled.background @ tents).float()
        self.given = Reading(self.mu_map, binned(pooled.factors), background)
        self.in_grid = torch.ones(_VOXELS**2)
        if pooled.grid is not None:
            held = covered(pooled.grid, self.box).amax(0)
            self.in_grid = torch.max_pool2d(held[None], 3, 1, 1).flatten()

        body = (self.mu_map[self.slabs] > 0.1 * WATER_PER_CM).float()
        self.in_body = torch.max_pool2d(body, 3, 1, 1).flatten(1)

        lines = pooled.flat.sum((0, 1))
        weight = (lines @ tents).clip(1e-30)
        places = (lines * pooled.bins.places) @ tents / weight
        squares = (lines * pooled.bins.places**2) @ tents / weight
        spread = (squares - places**2).clip(0) + step**2 / 12
        y, x = (np.indices((_VOXELS, _VOXELS)).reshape(2, -1) - (_VOXELS - 1) / 2) * step
        cos, sin = np.cos(pooled.angles)[:, None, None], np.sin(pooled.angles)[:, None, None]
        off = torch.tensor((x * cos + y * sin - places[..., None]) ** 2 / spread[..., None])
        height = torch.tensor(step**2 / np.sqrt(math.tau * spread))[..., None]
        self._lines = matrix = ((-off / 2).clamp(min=-30).exp() * height * (off < 16)).float()[None]
        if pooled.bins.timing is not None:
            tof, times = pooled.bins.timing
            along = np.linspace(-1.5, 1.5, 121) * radius
            chances = np.zeros((self.counts.shape[1], len(along)))
            np.add.at(chances, times, tof.probability(np.arange(len(tof))[:, None], along))
            chances = (chances + chances[::-1, ::-1]) / 2 / tof.shares.sum()
            timed = np.stack([np.interp(y * cos - x * sin, along, it) for it in chances])
            matrix = matrix * torch.tensor(timed * (timed > 1e-6)).float()
        self._matrix = matrix.flatten(0, 2)
        self._flat, self._round_scatter = binned(pooled.flat), False
        self._blur = torch.tensor(np.subtract.outer(centres, centres) / (_SCATTER_BLUR * radius))
        self._blur = (-self._blur.square() / 2).exp().float()

    def integrals(self, mu_map: Tensor) -> Tensor:
        """Return `(slab, 1, view, bin)`: the exponent of each line's attenuation."""
        return torch.einsum("tvbn,sn->stvb", self._lines, mu_map[self.slabs].flatten(1)) * CM_PER_MM

    def fit(self, readings: Sequence[Reading], updates: int, near: Fit | None = None) -> list[Fit]:
        """Take EM steps with momentum for all readings at once, from the fit `near`."""
        shape = len(readings), *self.counts.shape
        counts, matrix, voxels = self.counts.flatten(1), self._matrix, _VOXELS**2
        factors = torch.stack(
            [it.factors * (-self.integrals(it.mu_map)).clamp(min=-20).exp() for it in readings]
        )
        factors = factors.expand(shape).flatten(2)
        background = (
            torch.stack([it.background for it in readings]).flatten(2) + 1e-4 * counts.mean()
        )
        smooth = self._smooth()
        sensitivity = factors @ matrix
        per_count = torch.where(sensitivity > 1e-6 * sensitivity.amax(2, True), 1 / sensitivity, 0)
        if near:
            shares = torch.lerp(near.shares, near.shares.mean(1, True), 0.02)
        else:
            start = torch.cat(
                [torch.full([voxels], 1 / voxels), torch.full([smooth.shape[1]], 0.1)]
            )
            shares = counts.sum(1, True) * start
        shares = shares.repeat(len(readings), 1, 1)
        for trues, it in zip(shares[..., :voxels], readings, strict=True):
            trues *= self.in_grid if it.in_grid else self.in_body if it.in_body else 1

        costs = torch.zeros_like(shares)
        for own, it in zip(costs[..., :voxels], readings, strict=True):
            own += it.air * (1 - it.mu_map[self.slabs].flatten(1) / _THINNEST).clamp(0) ** 2

        def expect(shares: Tensor) -> Tensor:
            trues = (shares[..., :voxels] * per_count) @ matrix.T * factors
            return trues.add_(background).add_(
                torch.einsum("rsk,skn->rsn", shares[..., voxels:], smooth)
            )

        previous = shares
        for _ in range(updates):
            ahead = torch.lerp(previous, shares, 1 + _MOMENTUM).maximum(_LEAST_FACTOR * shares)
            ratio = counts / expect(ahead)
            back = (
                (ratio * factors) @ matrix * per_count,
                torch.einsum("rsn,skn->rsk", ratio, smooth),
            )
            previous, shares = shares, ahead * (torch.cat(back, 2) / (1 + costs)).clamp(min=1e-3)
            shares = shares * (shares > 1e-12 * counts.mean())
        expected = expect(shares)
        misfits = (expected - counts + torch.xlogy(counts, counts / expected)).double().sum((1, 2))
        misfits += (costs * shares).sum((1, 2))
        return [
            Fit(reading, reading.gain - float(misfit), *parts)
            for reading, misfit, *parts in zip(readings, misfits, shares, expected, strict=True)
        ]

    def reversed_in_time(self) -> "CoarseScan":
        other = copy.copy(self)
        other.counts = self.counts.flip(1)
        other.given = replace(self.given, background=self.given.background.flip(1))
        return other

    def unexplained(self, fit: Fit, updates: int) -> float:
        """Return the relative error that neighbouring views share, and so is surely no noise."""
        strict = copy.copy(self)  # Scatter that follows each view would explain anything smooth.
        strict._round_scatter = True
        (fit,) = strict.fit([fit.reading], updates)
        residual = self.counts - fit.expected.view_as(self.counts)
        shared = residual[:, :, 1:] * residual[:, :, :-1]
        return float((shared.sum() - 5 * shared.norm()).clamp(min=0).sqrt() / fit.expected.norm())

    def _smooth(self) -> Tensor:
        """Return `(slab, shape, row)`: randoms and two kinds of scatter, of one count each."""
        factors = self.given.factors
        scatter = self.counts @ self._blur / (factors @ self._blur).clamp(min=1e-20) * factors
        if self._round_scatter:
            scatter = scatter.mean(2, True) * self._flat
        untimed = (scatter + scatter.mean(1, True)) / 2
        shapes = torch.stack([self._flat, scatter, untimed], 1).flatten(2)
        return shapes / shapes.sum(2, True).clamp(min=1e-20)


def _tents(pooled: Pooled, centres: Array, width: float) -> Array:
    """Return the matrix that shares each pooled bin among the `centres` within `width` of it."""
    return np.asarray(1 - np.abs(pooled.bins.places[:, None] - centres) / width).clip(0)


def _pitch(pooled: Pooled) -> float:
    """Return the distance between the scanner's own bins."""
    filled = int(pooled.flat.any((0, 1)).sum(1).max())
    return float(np.ptp(pooled.bins.places)) / max(filled - 1, 1)


def _radius(pooled: Pooled) -> float:
    """Return how far from the axis there is a body, and some of the air around it."""
    tents = _tents(pooled, pooled.bins.places, 2 * _pitch(pooled))
    lines = pooled.flat.sum((0, 1, 2)) @ tents
    rates = (pooled.counts.sum((0, 1, 2)) @ tents)[lines > 0] / lines[lines > 0]
    rates -= np.quantile(rates, 0.1)
    reach = np.abs(pooled.bins.places[lines > 0][rates >= 0.1 * rates.max()]).max()
    if (mu_map := pooled.mu_map) is not None:
        step = max(1, round(mu_map.grid.size ** (1 / 3) / 40))
        sample = mu_map.values[::step, ::step, ::step]
        voxels = torch.nonzero(sample > 0.3 * sample.mean()).numpy() * step
        points = (
            voxels @ mu_map.grid.affine[:3, :3].T + mu_map.grid.origin - pooled.bins.slabs.origin
        )
        reach = np.hypot(*points[:, 1:].T).max(initial=1.2 * reach) / 1.2
    return float(np.clip(1.3 * reach, pooled.bins.places[-1] / 8, pooled.bins.places[-1]))
