"""A course in time through noisy poses: steady where the patient rests, and sharp at jerks.

The pose takes a Gaussian step from each window to the next, whose size is one of a few. The sizes
are drawn with the poses integrated out (Gerlach, Carter and Kohn, JASA 95, 2000). How sizes follow
one another, and the directions in which this patient moves, are learned on the way.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.kernels import kernel

Array = NDArray[Any]

# The steps' variances, in units of a usual window's noise.
_SIZES = np.array([0, *8.0 ** np.arange(-2, 5)])
_SWEEPS, _DISCARDED = 200, 60


def smoothed(values: Array, weights: Array, feigned: Array) -> Array:
    """Return the posterior mean of `(window, axis)` values, whose noise is `1 / sqrt(weights)`.

    Each axis also holds the `(window, course)` `feigned`, times unknown factors of about one.
    """
    random, (count, axes) = np.random.default_rng(0), values.shape
    unit = np.sqrt(weights.mean())
    values, feigned, weights = values * unit, feigned * unit, weights / unit**2 + 1e-9
    courses, factors = feigned.repeat(axes, 1), np.zeros((feigned.shape[1], axes))
    usual = 0.5 ** np.arange(len(_SIZES))
    shape, follows = np.eye(axes), np.tile(usual / usual.sum(), (len(_SIZES), 1))
    sizes, total = np.zeros(count + 1, np.int64), np.zeros_like(values)
    for sweep in range(_SWEEPS):
        variances, basis = np.linalg.eigh(shape * axes / np.trace(shape))
        draws = random.gumbel(size=(count, len(_SIZES)))  # The best odds plus these are a draw.
        columns = np.hstack([(values - feigned @ factors) @ basis, courses])
        means, steps, known, news = _sweep(columns, weights, variances, follows, sizes, draws)
        total += (sweep >= _DISCARDED) * means[:, :axes] @ basis.T
        factors += _change(news.reshape(count, -1, axes).T, (factors @ basis).T).T @ basis.T
        # MacKay's update counts a step only as far as the data determine it.
        scale = basis / np.sqrt(known + 1)
        shape = scale @ (steps.T @ steps + np.eye(axes)) @ scale.T
        pairs = np.bincount(sizes[:-1] * len(_SIZES) + sizes[1:], minlength=follows.size)
        follows = pairs.reshape(follows.shape) + usual
        follows /= follows.sum(1, keepdims=True)
    return np.asarray(total / (_SWEEPS - _DISCARDED) / unit)


def _change(news: Array, factors: Array) -> Array:
    """Return the step to the likeliest `(axis, course)` factors, by the filter's innovations."""
    products = news[:, 1:] @ news.swapaxes(1, 2)
    slopes = products[..., :1] - factors[..., None]
    return np.linalg.solve(products[..., 1:] + np.eye(factors.shape[1]), slopes)[..., 0]


@kernel
def _sweep(
    values: Array,
    weights: Array,
    variances: Array,
    follows: Array,
    sizes: NDArray[np.int64],
    draws: Array,
) -> tuple[Array, Array, Array, Array]:
    """Draw anew each of the `sizes`, which lead into the windows, between two Kalman filters.

    Returns the mean values, the mean steps in units of their size, how many steps are known, and
    the innovations. Columns beyond the axes of the `variances` go through the same filters.
    """
    (count, columns), axes = values.shape, len(variances)
    # Each other way to make an array would take numba a tenth of a second to compile.
    later, doubts = np.zeros(values.shape), np.zeros(values.shape)
    means, news, steps = np.zeros(values.shape), np.zeros(values.shape), np.zeros((count, axes))
    mean, doubt = np.zeros(columns), np.zeros(columns)
    known, odds = np.zeros(axes), np.zeros(len(_SIZES))
    for j in range(columns):
        later[-1, j], doubts[-1, j] = values[-1, j], 1 / weights[-1]
    for k in range(count - 2, -1, -1):
        for j in range(columns):
            before = 1 / (doubts[k + 1, j] + _SIZES[sizes[k + 1]] * variances[j % axes])
            doubts[k, j] = 1 / (before + weights[k])
            later[k, j] = (later[k + 1, j] * before + values[k, j] * weights[k]) * doubts[k, j]
    for j in range(columns):
        means[0, j], mean[j], doubt[j] = later[0, j], values[0, j], 1 / weights[0]
    for k in range(1, count):
        drawn = 0
        for size in range(len(_SIZES)):
            squares, volume = 0.0, 1.0
            for j in range(axes):
                spread = doubt[j] + doubts[k, j] + _SIZES[size] * variances[j]
                squares, volume = squares + (later[k, j] - mean[j]) ** 2 / spread, volume * spread
            chance = follows[sizes[k - 1], size] * follows[size, sizes[k + 1]]
            odds[size] = np.log(chance**2 / volume) / 2 - squares / 2 + draws[k, size]
            drawn = size if odds[size] > odds[drawn] else drawn
        sizes[k] = drawn
        for j in range(columns):
            step, gap = _SIZES[sizes[k]] * variances[j % axes], later[k, j] - mean[j]
            spread = doubt[j] + doubts[k, j] + step
            means[k, j] = later[k, j] - gap * doubts[k, j] / spread
            if j < axes:
                steps[k, j] = np.sqrt(step * variances[j]) * gap / spread
                known[j] += step / spread
            before = 1 / (doubt[j] + step)
            news[k, j] = (values[k, j] - mean[j]) / np.sqrt(1 / before + 1 / weights[k])
            doubt[j] = 1 / (before + weights[k])
            mean[j] = (mean[j] * before + values[k, j] * weights[k]) * doubt[j]
    return means, steps, known, news
