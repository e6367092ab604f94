"""What the U-Net is shown. No cue changes when an axis is flipped or the gates are more."""

from typing import NamedTuple

from learned_motion.deform.smoothing import gaussian_blur
from learned_motion.networks._arrays import Array, between, flat, library, like, mean, stack
from learned_motion.networks.default_evidence import triangle
from learned_motion.networks.series_evidence import BANDS, Evidence
from learned_motion.networks.series_posterior import (
    COURSES,
    LENGTHS,
    cosine_transform,
    gate_covariances,
)


class Cues(NamedTuple):
    """The U-Net's inputs, and by-products that the pass needs as well.

    Attributes:
        local, overall: `(batch, cue, *cells)` and `(batch, cue)`.
        precision: what a band would weigh if its residual were all noise, `(batch, band, *cells)`.
        oddness: the logarithm of each gate's residual over the mean of all.
        lit: where the object is; its sum is 1.
        courses: the `gate_covariances`.
        size: the root mean square of each component of the field in the object.
    """

    local: Array
    overall: Array
    precision: Array
    oddness: Array
    lit: Array
    courses: Array
    size: Array


def count_cues(ndim: int) -> tuple[int, int]:
    """Return the numbers of local and of overall cues."""
    return 5 * len(BANDS) + 4 * ndim + 6, len(BANDS) + 2 * len(LENGTHS) + COURSES + ndim + 4


def make_cues(
    found: Evidence, field: Array, step: Array, grain: Array, spectra: Array, samples: Array
) -> Cues:
    """Describe the evidence, the `field` so far and its last `step`.

    `samples` is how many independent samples of noise a cell holds in each band.
    """
    xp, ndim, others = library(field), field.shape[2], field.shape[1] - 1
    axes, diagonal = (
        tuple(range(-ndim, 0)),
        [k for k, (i, j) in enumerate(triangle(ndim)) if i == j],
    )

    def blurred(values: Array, cells: float) -> Array:
        return gaussian_blur(values, [cells] * ndim)

    coverage = mean(found.weights, 1, keepdims=True)
    body = between(2 * found.brightness[:, 1:2] - 0.44, 2e-3, 1)
    lit = body * xp.sqrt(coverage) + 1e-9
    volume = lit.sum(axes, keepdims=True)
    lit = lit / volume
    residual = found.residual.sum(2) / others
    noise = (residual * lit).sum(axes, keepdims=True) + 1e-6
    precision = samples / (blurred(residual, 2.0) + 0.3 * noise)
    edges = found.structure[:, :, diagonal]
    slopes = edges.sum(2)
    pooled = blurred(found.mismatch, 1.0)
    explained = (pooled * pooled).sum((2, 3)) / (others * blurred(slopes, 1.0) + 1e-7)
    stiffness = (precision[:, :, None] * edges).sum(1)
    descent = (precision[:, :, None, None] * pooled).sum(1)
    descent = descent / xp.sqrt(blurred(stiffness, 1.0) + 1e-4)[:, None]
    energy = (field * field).sum(1) / others
    size = (energy * lit).sum(axes, keepdims=True)
    agreement = (descent * field).sum(1) / xp.sqrt(others * (energy + 0.1 * size + 0.01))
    local = [
        _log(30 * residual),
        _relative(residual / noise),
        _log(100 * slopes),
        _log(100 * explained),
        _log((found.excess**2).sum(2) * (100 / others)),
        between(found.brightness[:, :2], 0, 3) - 0.6,
        4 * blurred(body, 1.5) - 2,
        xp.sqrt(coverage) - 1,
        2 * xp.amin(found.weights, 1, keepdims=True) / (coverage + 1e-3) - 1,
        _log(stiffness),
        _log(0.1 * energy),
        _relative(energy / (size + 0.01)),
        xp.sign(agreement) * xp.log(abs(agreement) + xp.sqrt(agreement**2 + 1)),
        _log((step * step).sum((1, 2)) / others)[:, None],
    ]

    shares = flat(spectra / spectra.sum(0), 1)
    both = (cosine_transform(stack([field, descent], 1), ndim) ** 2).sum((2, 3))
    by_length = flat(both, 2) @ shares.T / (others * shares.sum(1))
    courses = gate_covariances(field, lit[:, None])
    likeness = (courses * courses[:, :1]).sum((2, 3)) / others**2
    counts = like([[1 / others, others / (others + 4)]] * len(field), field)
    overall = [_log(30 * noise), 0.5 * _log(by_length), 2 * likeness - 1, _log(size), counts]
    overall += [0.5 * xp.log(volume) - 2.5, _log(grain)]

    own = blurred(found.residual[:, 1], 1.0) + 0.3 * noise[:, 1:2]
    oddness = xp.log(own / mean(own, 1, keepdims=True))
    inputs = xp.concatenate(local, 1), xp.concatenate([flat(cue, 1) for cue in overall], 1)
    return Cues(*inputs, precision, oddness, lit, courses, xp.sqrt(size))


def _log(energy: Array) -> Array:
    return 0.3 * library(energy).log(energy + 1e-4) + 0.8


def _relative(ratio: Array) -> Array:
    xp = library(ratio)
    return xp.log(1 + xp.sqrt(ratio)) - 0.6
