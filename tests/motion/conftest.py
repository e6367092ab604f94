import numpy as np
import pytest
import torch
from scipy import ndimage

from learned_motion.core.grid import Grid

_GRIDS = {2: ((56, 64), (2.5, 2.0)), 3: ((22, 28, 30), (4.0, 3.0, 3.0))}


class Scene:
    """Hot spots in a warm body, moved by scipy and not by the warp under test."""

    def __init__(self, ndim):
        self.shape, self.spacing = _GRIDS[ndim]
        self.grid = Grid(self.shape, self.spacing)
        self._random = np.random.default_rng(ndim)
        axes = np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in self.shape), indexing="ij"))
        self.body = np.linalg.norm(axes, axis=0) < 0.7
        self.image = self.body.astype(float)
        for centre in self._random.uniform(-0.4, 0.4, (8, ndim, *[1] * ndim)):
            self.image += 2 * (np.linalg.norm(axes - centre, axis=0) < 0.17)
        self.image = ndimage.gaussian_filter(self.image, 0.8)
        self._bump = np.exp(-(axes**2).sum(0))

    def field(self, size):
        """Return a smooth pull field of up to `size` voxels."""
        shares = (0.8, -0.5, 0.3)[: len(self.shape)]
        return torch.tensor(np.stack([size * share * self._bump for share in shares])).float()

    def seen(self, size, counts=None):
        """Return the moved image, with Poisson noise at `counts` for each unit of intensity."""
        points = np.indices(self.shape) + self.field(size).numpy()
        moved = ndimage.map_coordinates(self.image, points, order=3, mode="nearest").clip(0)
        return torch.tensor(self._random.poisson(counts * moved) if counts else moved).float()

    def error(self, field, size):
        """Return the mean distance from the true field in the body, in voxels."""
        return float((field - self.field(size)).norm(dim=0)[self.body].mean())


@pytest.fixture(params=[2, 3], ids=["2D", "3D"])
def scene(request):
    return Scene(request.param)
