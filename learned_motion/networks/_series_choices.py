"""What the U-Net's outputs mean: how far to trust the data, and what motion to expect."""

from typing import NamedTuple

import torch
from torch import Tensor

from learned_motion.deform.smoothing import gaussian_blur
from learned_motion.networks.series_cues import Cues
from learned_motion.networks.series_evidence import BANDS, Evidence
from learned_motion.networks.series_posterior import COURSES, LENGTHS, TUNING, Belief, Misfit

_FIRST_MIXTURE = (-6.0, -4.0, -2.0, 0.0, 0.0, -0.5)
_FIRST_COURSES = (1.0, 0.0, -1.0, -1.0, -1.5)
# The prior's mean blends the field so far and this blur of it, in control points.
_SMOOTHING = 1.5


class Local(NamedTuple):
    """The choices for each control point, each `(batch, channel, *controls)`.

    Attributes:
        trust, sharpness: in each band's descent, and in its curvature besides.
        strictness: how much less a gate counts that differs from the others.
        blend: how much of the field so far the prior's mean keeps, and how much of its detail.
        shading, speckle: the prior's amplitude in each direction, to be smoothed and not.
        spread: the error to expect in each direction.
    """

    trust: Tensor
    sharpness: Tensor
    strictness: Tensor
    blend: Tensor
    shading: Tensor
    speckle: Tensor
    spread: Tensor

    @staticmethod
    def sizes(ndim: int) -> list[int]:
        return [len(BANDS), len(BANDS), 1, 2, ndim, ndim, ndim]

    @classmethod
    def of(cls, outputs: Tensor) -> "Local":
        return cls(*outputs.split(cls.sizes(outputs.ndim - 2), 1))


class Overall(NamedTuple):
    """The choices for a whole series, each `(batch, channel)`."""

    lengths: Tensor
    courses: Tensor
    tuning: Tensor
    size: Tensor
    trust: Tensor

    @staticmethod
    def sizes(ndim: int) -> list[int]:
        return [len(LENGTHS), COURSES, TUNING, ndim, len(BANDS)]

    @classmethod
    def of(cls, outputs: Tensor, ndim: int) -> "Overall":
        return cls(*outputs.split(cls.sizes(ndim), 1))


def choose_misfit(
    found: Evidence, cues: Cues, field: Tensor, local: Local, overall: Overall
) -> Misfit:
    trust = cues.precision * bounded(local.trust + _spread_out(overall.trust, field))
    # Noise has slopes too, so only a share of the curvature is real.
    curvature = ((trust * bounded(0.5 * local.sharpness))[:, :, None] * found.structure).sum(1)
    kept = torch.exp(-2 * torch.sigmoid(local.strictness - 2) * cues.oddness)[:, :, None]
    descent = kept * (trust[:, :, None, None] * found.mismatch).sum(1)
    weights = kept * found.weights[:, :, None]
    shares = weights / (weights.sum(1, keepdim=True) + 1e-6)
    return Misfit(field, curvature, descent - shares * descent.sum(1, keepdim=True), weights)


def choose_belief(
    cues: Cues, field: Tensor, spectra: Tensor, local: Local, overall: Overall
) -> Belief:
    sigmas = [_SMOOTHING] * field.shape[2]
    blend, smooth = torch.sigmoid(local.blend - 1)[:, None], gaussian_blur(field, sigmas)
    mean = blend[:, :, :1] * (smooth + blend[:, :, 1:] * (field - smooth))
    shading = gaussian_blur(local.shading, sigmas) + 0.3 * local.speckle
    amplitude = (cues.size + 1.5) * bounded(0.5 * (shading + _spread_out(overall.size, field)))
    mixture = (2 * overall.lengths + field.new_tensor(_FIRST_MIXTURE)).softmax(-1)
    spectrum = (mixture @ spectra.flatten(1)).reshape(-1, 1, 1, *spectra.shape[1:])
    courses = (2 * overall.courses + field.new_tensor(_FIRST_COURSES)).softmax(-1)
    gates = (courses[:, :, None, None] * cues.courses).sum(1)
    tuning = 3 * torch.tanh(overall.tuning / 3)
    return Belief(mean, amplitude[:, None], spectrum, gates, tuning)


def bounded(logarithms: Tensor) -> Tensor:
    """Return factors that stay within a range in which single precision holds."""
    return torch.exp(5 * torch.tanh(logarithms / 5))


def _spread_out(values: Tensor, field: Tensor) -> Tensor:
    return values.reshape(*values.shape, *[1] * field.shape[2])
