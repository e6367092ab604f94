"""Training series, and the symmetries and selections of gates that turn one into many."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from data_synth.series import STRIDE, Series, make_series
from learned_motion.training.samples import Source

_GATES = 6
# Pairs are the cheapest to train on, and all that `register` sees.
_GATES_IN_A_BATCH = (2, 2, 2, 2, 3, 4, 4, 4, 6, 6)
_CROPPED_SHARE, _SMALLEST_CROP = 0.3, 0.6


@dataclass(frozen=True)
class GeneratedSeries(Source):
    """Random bodies in motion. A sample is a `Series` with its parts laid end to end."""

    shape: tuple[int, ...]
    runs_on_card = True

    @property
    def sample_bytes(self) -> int:
        return 4 * sum(map(math.prod, self._shapes))

    def __getitem__(self, seed: Sequence[int]) -> Tensor:
        return torch.cat([part.flatten() for part in make_series(self.shape, _GATES, seed)])

    def batch(self, samples: Sequence[Tensor], rngs: Sequence[np.random.Generator]) -> Series:
        """Keep equally many gates of each sample, flip it at random, and sometimes crop it."""
        gates = int(rngs[0].choice(_GATES_IN_A_BATCH))
        varied = [
            _varied(self._unpacked(sample), gates, rng)
            for sample, rng in zip(samples, rngs, strict=True)
        ]
        whole = Series(*map(torch.stack, zip(*varied, strict=True)))
        return _cropped(whole, rngs[0]) if rngs[0].random() < _CROPPED_SHARE else whole

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        controls = [math.ceil(size / STRIDE) for size in self.shape]
        images = (_GATES, *(STRIDE * size for size in controls))
        return [images, images, (_GATES, len(controls), *controls), (1, *controls)]

    def _unpacked(self, sample: Tensor) -> Series:
        parts = sample.split([math.prod(shape) for shape in self._shapes])
        return Series(*map(Tensor.view, parts, self._shapes))


def _varied(series: Series, gates: int, rng: np.random.Generator) -> Series:
    ndim = series.images.ndim - 1
    others = np.sort(rng.choice(np.arange(1, _GATES), gates - 1, replace=False)).tolist()
    kept = [0, *(others if rng.random() < 0.6 else range(1, gates))]
    *flips, transpose = (rng.random(ndim + 1) < 0.5).tolist()
    axes = [axis - ndim for axis in range(ndim) if flips[axis]]
    parts = [part[kept] for part in series[:3]] + [series.support]
    parts = [part.flip(axes) for part in parts]
    parts[2] *= parts[2].new_tensor([-1 if flip else 1 for flip in flips]).view(-1, *[1] * ndim)
    if transpose and series.images.shape[-1] == series.images.shape[-2]:
        parts = [part.transpose(-1, -2) for part in parts]
        parts[2] = parts[2][:, [*range(ndim - 2), ndim - 1, ndim - 2]]
    return Series(*parts)


def _cropped(batch: Series, rng: np.random.Generator) -> Series:
    """Cut a box out, so that the network meets other sizes, and bodies that fill the image."""
    for axis in range(2 - batch.images.ndim, 0):
        controls = batch.support.shape[axis]
        kept = math.ceil(controls * rng.uniform(_SMALLEST_CROP, 1))
        first = int(rng.integers(controls - kept + 1))
        scales = STRIDE, STRIDE, 1, 1
        parts = zip(batch, scales, strict=True)
        batch = Series(*(part.narrow(axis, scale * first, scale * kept) for part, scale in parts))
    return Series(*map(Tensor.contiguous, batch))
