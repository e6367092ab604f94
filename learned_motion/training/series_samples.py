"""Training series, and the symmetries and selections of gates that turn one into many."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from data_synth.contrasts import LabelledPair, make_labelled_pair
from data_synth.series import STRIDE, Series, make_series
from data_synth.tissues import LABELS
from learned_motion.training.samples import Lesson, Source

_GATES = 6
# Pairs are the cheapest to train on.
_GATES_IN_A_BATCH = (2, 2, 2, 2, 3, 4, 4, 4, 6, 6)
_CROPPED_SHARE, _SMALLEST_CROP = 0.3, 0.6
# Crops have only a few shapes, since the network makes and keeps tables for each.
_CROPS = 5
# The matcher learns in a fifth of the first half's steps, each of which costs it four times as
# much. So only some batches have pairs, and these have half of the series' voxels.
_PAIRED_SHARE, _PAIR_SIZE = 0.25, 0.5
# A shorter side has no room for the matcher's three scales.
_SMALLEST_PAIR = 32


@dataclass(frozen=True)
class GeneratedSeries(Source):
    """Random bodies in motion. A sample is the parts of a `Lesson`, laid end to end."""

    shape: tuple[int, ...]
    with_pairs: bool = True
    paired_share: float = _PAIRED_SHARE
    runs_on_card = True

    @property
    def sample_bytes(self) -> int:
        return 4 * sum(map(math.prod, self._shapes))

    def __getitem__(self, seed: Sequence[int]) -> Tensor:
        pair = make_labelled_pair(self._pair_shape, (*seed, 1)) if self.with_pairs else ()
        return torch.cat([it.flatten() for it in (*make_series(self.shape, _GATES, seed), *pair)])

    def batch(self, samples: Sequence[Tensor], rngs: Sequence[np.random.Generator]) -> Lesson:
        """Keep equally many gates of each series, flip it at random, and sometimes crop it."""
        gates, series, pairs = int(rngs[0].choice(_GATES_IN_A_BATCH)), [], []
        paired = self.with_pairs and rngs[0].random() < self.paired_share
        for sample, rng in zip(samples, rngs, strict=True):
            parts = sample.split([math.prod(shape) for shape in self._shapes])
            images, weights, displacement, support, *pair = map(Tensor.view, parts, self._shapes)
            others = np.sort(rng.choice(np.arange(1, _GATES), gates - 1, replace=False)).tolist()
            kept = [0, *(others if rng.random() < 0.6 else range(1, gates))]
            series.append(_flipped([images[kept], weights[kept], displacement[kept], support], rng))
            pairs += [_flipped(pair, rng)] if paired else []
        whole = Series(*map(torch.stack, zip(*series, strict=True)))
        return Lesson(
            _cropped(whole, rngs[0]) if rngs[0].random() < _CROPPED_SHARE else whole,
            LabelledPair(*map(torch.stack, zip(*pairs, strict=True))) if pairs else None,
        )

    @property
    def _pair_shape(self) -> tuple[int, ...]:
        scale = _PAIR_SIZE ** (1 / len(self.shape))
        return tuple(max(round(size * scale), min(size, _SMALLEST_PAIR)) for size in self.shape)

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        pair = _part_shapes(self._pair_shape, 2)
        pair.append((2, LABELS, *pair[0][1:]))
        return _part_shapes(self.shape, _GATES) + (pair if self.with_pairs else [])


def _part_shapes(shape: Sequence[int], gates: int) -> list[tuple[int, ...]]:
    cells = [math.ceil(size / STRIDE) for size in shape]
    images = (gates, *(STRIDE * size for size in cells))
    return [images, images, (gates, len(cells), *cells), (1, *cells)]


def _flipped(parts: list[Tensor], rng: np.random.Generator) -> list[Tensor]:
    """Flip axes and transpose square planes at random. The third part is the displacement."""
    ndim = parts[0].ndim - 1
    *flips, transpose = (rng.random(ndim + 1) < 0.5).tolist()
    parts = [part.flip([axis - ndim for axis in range(ndim) if flips[axis]]) for part in parts]
    parts[2] *= parts[2].new_tensor([-1 if flip else 1 for flip in flips]).view(-1, *[1] * ndim)
    if transpose and parts[0].shape[-1] == parts[0].shape[-2]:
        parts = [part.transpose(-1, -2) for part in parts]
        parts[2] = parts[2][:, [*range(ndim - 2), ndim - 1, ndim - 2]]
    return parts


def _cropped(batch: Series, rng: np.random.Generator) -> Series:
    """Cut a box out, so that the network meets other sizes, and bodies that fill the image."""
    sizes = np.random.default_rng(rng.integers(_CROPS))
    for axis in range(2 - batch.images.ndim, 0):
        controls = batch.support.shape[axis]
        kept = math.ceil(controls * sizes.uniform(_SMALLEST_CROP, 1))
        first = int(rng.integers(controls - kept + 1))
        scales = STRIDE, STRIDE, 1, 1
        parts = zip(batch, scales, strict=True)
        batch = Series(*(part.narrow(axis, scale * first, scale * kept) for part, scale in parts))
    return Series(*map(Tensor.contiguous, batch))
