"""A small PET scanner and its OSEM, plane by plane, so that training sees real early images.

The noise of EM depends on the object and is far from Gaussian where counts are few, which no
filter imitates. The projector is a sparse matrix that shares nothing with the package's own.
"""

import math
import warnings
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from data_synth.arrays import poisson

_SUBSETS = (3, 6, 12)
_BIN_SIZE = 1.08
_LEAST_FACTOR = 0.05


def early_images(
    activity: Tensor, density: Tensor | None, exposures: Tensor, rng: np.random.Generator
) -> Tensor:
    """Scan `(gate, [z,] y, x)` activities and reconstruct each gate by itself.

    `exposures` are the counts that a unit of activity gives in each gate and plane. With a
    `density` the counts are attenuated, and corrected rightly, by the first gate's or not at all.
    """
    gates, plane = len(activity), activity.shape[-2:]
    # Mostly as in a reconstruction, which keeps about a count a voxel in each subset.
    suited = float(activity.mean() * exposures.mean()) if rng.random() < 0.7 else rng.uniform(0, 14)
    count = min(_SUBSETS, key=lambda subsets: abs(subsets - suited))
    with torch.device("cpu"):
        subsets = _matrices(*plane, count, activity.device)

    def columns(images: Tensor) -> Tensor:
        return images.reshape(-1, math.prod(plane)).T.contiguous()

    truth = columns(activity)
    scale = exposures.reshape(1, -1) / (count * subsets[0][2])
    mu = None if density is None else columns(density) * rng.uniform(1, 3.2) / max(plane)
    correction = rng.choice(["none", "right", "first"], p=[0.6, 0.3, 0.1])
    share = rng.uniform(0, 0.5) * (rng.random() < 0.7)
    scans = []
    for forward, back, _ in subsets:
        expected, factors = forward @ truth * scale, scale.expand(forward.shape[0], -1)
        if mu is not None:
            passed = torch.exp(-(forward @ mu))
            expected *= passed / passed.mean()
            if correction == "first":
                passed = passed[:, : passed.shape[1] // gates].repeat(1, gates)
            factors = factors if correction == "none" else factors * passed / passed.mean()
        background = share * expected.mean() * scale / scale.mean() + 1e-12
        counts = poisson(expected + background, rng)
        sensitivity = scale * subsets[0][2] if factors.stride(0) == 0 else back @ factors
        scans.append((counts, factors, background, sensitivity))

    images = torch.full_like(truth, float(truth.mean()))
    updates = count * max(round(rng.choice([9, 12, 18, 18, 24, 24]) / count), 1)
    for update in range(updates):
        (forward, back, _), scan = subsets[update % count], scans[update % count]
        counts, factors, background, sensitivity = scan
        ratio = counts * factors / (forward @ images).mul_(factors).add_(background)
        images *= (back @ ratio).div_(sensitivity).clamp_(min=_LEAST_FACTOR)
        images.clamp_(min=1e-12)
    return images.T.reshape(activity.shape)


class _Rows:
    """A sparse matrix on a card. Each row is summed in a fixed order, so that a seed repeats."""

    def __init__(self, matrix: Tensor, device: torch.device) -> None:
        self.shape = matrix.shape
        parts = matrix.crow_indices()[:-1], matrix.col_indices(), matrix.values()
        self._starts, self._columns, self._values = (part.to(device) for part in parts)

    def __matmul__(self, dense: Tensor) -> Tensor:
        return functional.embedding_bag(
            self._columns, dense, self._starts, mode="sum", per_sample_weights=self._values
        )


@lru_cache(maxsize=8)
def _matrices(
    rows: int, columns: int, count: int, device: torch.device
) -> list[tuple[Tensor | _Rows, Tensor | _Rows, int]]:
    """Return each subset's projection, its transpose and its number of views."""
    views = max(round(0.6 * max(rows, columns) / count), 1)
    bins = math.ceil(math.hypot(rows, columns) / _BIN_SIZE) + 2
    y, x = (np.indices((rows, columns)).reshape(2, -1).T - [(rows - 1) / 2, (columns - 1) / 2]).T
    subsets = []
    for offset in np.arange(count) * 5 % count:
        angles = (np.arange(views)[:, None] + (offset + 0.5) / count) * math.pi / views
        position = (x * np.cos(angles) + y * np.sin(angles)) / _BIN_SIZE + (bins - 1) / 2
        below = np.floor(position)
        rays = below.astype(int) + bins * np.arange(views)[:, None]
        pixels = np.broadcast_to(np.arange(rows * columns), (2, *rays.shape))
        index = np.stack([np.stack([rays, rays + 1]).ravel(), pixels.ravel()])
        weights = np.stack([1 + below - position, position - below]).ravel()
        with warnings.catch_warnings(action="ignore"):  # Torch calls its sparse layouts beta.
            size = (views * bins, rows * columns)
            matrix = torch.sparse_coo_tensor(torch.tensor(index), torch.tensor(weights), size)
            subsets.append((_compressed(matrix, device), _compressed(matrix.t(), device), views))
    return subsets


def _compressed(matrix: Tensor, device: torch.device) -> Tensor | _Rows:
    rows = matrix.float().to_sparse_csr()
    starts, columns = rows.crow_indices().int(), rows.col_indices().int()
    rows = torch.sparse_csr_tensor(starts, columns, rows.values(), rows.shape)
    return rows if device.type == "cpu" else _Rows(rows, device)
