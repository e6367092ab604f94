"""The most probable motion of all gates, given a linearised misfit and a Gaussian prior.

The network chooses both; the algebra here is fixed. Fields are `(batch, gate, component, *cells)`
in voxels, and the first gate stays at rest.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.deform.smoothing import along_each_axis
from learned_motion.networks import _arrays as arrays
from learned_motion.networks._arrays import Array, detached, flat, library, like
from learned_motion.networks.default_evidence import triangle

# Correlation lengths, in voxels, of the Gaussian kernels that the prior mixes.
LENGTHS = (3.0, 6.0, 11.0, 19.0, 34.0, 80.0)
COURSES = 5
TUNING = 3


class Misfit(NamedTuple):
    """Half a chi-square, to second order around the field `at`.

    Only the gates' steps relative to their weighted mean matter, because that mean is the image
    with which they are compared.

    Attributes:
        curvature: for a gate of unit weight, `(batch, upper triangle, *cells)`.
        descent: the negative gradient.
        weights: `(batch, gate, 1, *cells)`.
    """

    at: Array
    curvature: Array
    descent: Array
    weights: Array


class Belief(NamedTuple):
    """The prior `mean + amplitude · z`, where `z` has the covariance `gates ⊗ spectrum`.

    Attributes:
        amplitude: `(batch, 1, component, *cells)`.
        spectrum: variances in the cosine basis, `(batch, 1, 1, *cells)`.
        gates: `(batch, gate - 1, gate - 1)`.
        tuning: three numbers for each series, which shape the solver's start and preconditioner.
    """

    mean: Array
    amplitude: Array
    spectrum: Array
    gates: Array
    tuning: Array


def most_probable(misfit: Misfit, belief: Belief, steps: int) -> Array:
    """Take some steps of conjugate gradients towards the posterior's mean."""
    ndim, amplitude, weights = misfit.at.shape[2], belief.amplitude, misfit.weights
    xp, batch, point = library(amplitude), len(amplitude), [1] * ndim
    shares = weights / (weights.sum(1, keepdims=True) + 1e-6)
    # The curvature by `z`, `(batch, 1, component, component, *cells)`.
    curvature = misfit.curvature[:, None, _symmetric(ndim)]
    curvature = curvature * (amplitude[:, :, None] * amplitude[:, :, :, None])
    mixing, strengths = _gate_modes(belief.gates, weights)
    roots, back = xp.sqrt(belief.spectrum), mixing.swapaxes(1, 2)

    def curved(z: Array) -> Array:
        centred = weights * (z - (shares * z).sum(1, keepdims=True))
        return (curvature * centred[:, :, :, None]).sum(2)

    def z_of(white: Array) -> Array:
        return _mixed(mixing, cosine_transform(white * roots, ndim, inverse=True))

    def transposed(z: Array) -> Array:
        return cosine_transform(_mixed(back, z), ndim) * roots

    def inner(first: Array, second: Array) -> Array:
        products = first.reshape(batch, 1, -1) @ second.reshape(batch, -1, 1)
        return products.reshape(batch, 1, 1, *point)

    stiffness = arrays.mean(flat(detached(curvature), 4), 4).diagonal(0, 2, 3)
    gain = (strengths[:, :, None] * stiffness).reshape(batch, -1, ndim, *point) * belief.spectrum
    warmth, stiffer, power = belief.tuning.T.reshape(TUNING, batch, 1, 1, *point)
    preconditioner = xp.exp(-arrays.sigmoid(power + 1) * xp.log(1 + gain * xp.exp(stiffer - 1)))
    # The field so far is a good start at those frequencies which the data settle.
    so_far, settled = (misfit.at - belief.mean) / amplitude, gain * xp.exp(warmth + 1)
    white = cosine_transform(_mixed(arrays.inverse(mixing[:, 1:]), so_far[:, 1:]), ndim)
    z = z_of(white := white * (settled / (1 + settled) / roots))

    residual = transposed(curved(so_far - z) + amplitude * misfit.descent) - white
    direction = preconditioner * residual
    size = inner(residual, direction)
    for step in range(steps):
        change = z_of(direction)
        bent = direction + transposed(curved(change))
        length = size / (inner(direction, bent) + 1e-6)
        z = z + length * change
        if step < steps - 1:
            residual = residual - length * bent
            eased = preconditioner * residual
            size, last = inner(residual, eased), size
            direction = eased + size / (last + 1e-6) * direction
    return belief.mean + amplitude * z


def cosine_transform(values: Array, ndim: int, inverse: bool = False) -> Array:
    return along_each_axis(values, _cosines, (inverse,) * ndim)


@lru_cache(maxsize=128)
def _cosines(size: int, inverse: bool) -> Tensor:
    with torch.inference_mode(False):
        return cosine_matrix(size).T.contiguous() if inverse else cosine_matrix(size)


@lru_cache(maxsize=128)
def cosine_matrix(size: int) -> Tensor:
    """Return the orthonormal cosine basis of an axis, a row for each frequency."""
    with torch.inference_mode(False):
        index = torch.arange(size, dtype=torch.float64)
        basis = torch.cos(math.pi / size * index[:, None] * (index + 0.5))
        return (basis / basis.norm(dim=1, keepdim=True)).float()


@lru_cache(maxsize=32)
def kernel_spectra(cells: Sequence[int], shape: Sequence[int]) -> Tensor:
    """Return the spectrum of each of `LENGTHS`, for a unit variance, on cells of an image."""
    with torch.inference_mode(False):
        squared = torch.zeros(())
        for count, size in zip(cells, shape, strict=True):
            squared = squared[..., None] + (math.pi * torch.arange(count) / size) ** 2
        powers = [(-0.5 * length**2 * squared).clamp(min=-18).exp() for length in LENGTHS]
        return torch.stack([power / power.mean() for power in powers])


def gate_covariances(field: Array, emphasis: Array) -> Array:
    """Return `COURSES` ways in which gates may move together, each with a mean variance of 1.

    They are: as in the field so far, as in its main patterns, round a cycle, one way, and not
    at all. `emphasis` weighs the cells.
    """
    usual = like(_usual_courses(field.shape[1], len(field)), field)
    if field.shape[1] == 2:
        return usual[:, [0] * COURSES]
    gram = flat(field[:, 1:], 2) @ flat(field[:, 1:] * emphasis, 2).swapaxes(1, 2)
    gram = _unit_variance(gram + 1e-6 * (field.shape[1] / 2) * usual[:, 1])[:, None]
    return library(field).concatenate([gram, _unit_variance(gram @ gram), usual], 1)


@lru_cache(maxsize=32)
def _usual_courses(gates: int, batch: int) -> Tensor:
    with torch.inference_mode(False):
        steps = torch.arange(1.0, gates)
        walk = torch.minimum(steps[:, None], steps)
        usual = [walk - steps[:, None] * steps / gates, walk, 1 + torch.eye(gates - 1)]
        return _unit_variance(torch.stack(usual)).expand(batch, -1, -1, -1)


def _unit_variance(matrices: Array) -> Array:
    return matrices / arrays.mean(matrices.diagonal(0, -2, -1), -1)[..., None, None]


def _gate_modes(covariance: Array, weights: Array) -> tuple[Array, Array]:
    """Return a root of the covariance whose columns the data tell apart, and how well they do."""
    identity = like(np.eye(weights.shape[1]), covariance)
    root = identity[:, 1:] @ arrays.cholesky(covariance + 2e-4 * identity[1:, 1:])
    mean = arrays.mean(flat(detached(weights), 2), 2, keepdims=True)
    centring = mean * (identity - mean.swapaxes(1, 2) / (mean.sum(1, keepdims=True) + 1e-6))
    strengths, turn = arrays.eigen(root.swapaxes(1, 2) @ centring @ root)
    return root @ turn, arrays.between(strengths, 0)


def _mixed(matrices: Array, values: Array) -> Array:
    rows = flat(values, 2)
    mixed = matrices * rows if rows.shape[1] == 1 else matrices @ rows
    return mixed.reshape(len(values), -1, *values.shape[2:])


@lru_cache
def _symmetric(ndim: int) -> NDArray[np.int64]:
    """Return where each element of a symmetric matrix lies in its upper triangle."""
    place = {pair: index for index, pair in enumerate(triangle(ndim))}
    return np.array([[place[min(i, j), max(i, j)] for i in range(ndim)] for j in range(ndim)])
