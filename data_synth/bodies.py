"""Random bodies of `Tissues`, and their velocity: smooth, rough, sliding or beating."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from data_synth.arrays import floats
from data_synth.chambers import beating, filling, shrinking
from data_synth.ellipsoids import log_uniform
from data_synth.noise import softened
from data_synth.series import STRIDE
from data_synth.tissues import Tissues, cover, on_cells


class Body:
    """Paints a wall and organs on a `scene`, and perhaps a heart that `beats` or `fills`.

    Attributes:
        depth: within the wall.
        support: how much each voxel's motion matters.
        velocity: on cells of `STRIDE` voxels, in the scene's unit; at first that of the heart.
    """

    def __init__(self, scene: Tissues, heart: str) -> None:
        beats, plain = heart == "beats", scene.rng.random() < (0.6 if heart == "fills" else 0.22)
        self._scene, self._rng, ndim = scene, scene.rng, scene.ndim
        self.velocity = torch.zeros_like(scene.cells)
        rng, size = scene.rng, float(scene.extent[-1])
        axes = scene.extent * rng.uniform(0.3 + 0.02 * ndim, 0.52, ndim)
        axes *= rng.uniform(1.1, 1.8) if rng.random() < (0.8 if beats else 0.13 * ndim) else 1
        axes[0] *= 6 if rng.random() < (0.2 if ndim == 2 else 0.45) else 1
        outer = scene.blob(scene.somewhere(0.06), axes, rng.uniform(0, 0.08), turned=False)
        layers = 0 if plain and rng.random() < 0.6 else int(rng.integers(4))
        self.depth, self.support = scene.shells(outer, layers), cover(outer + 1)
        inside = cover(self.depth)
        self._detailed = not plain
        if self._detailed and rng.random() < 0.5:
            scene.detail(cover(outer) - inside)
        if self._detailed and layers and rng.random() < 0.3:
            scene.ribs(self.depth, cover(outer) - inside)
        airy = rng.random() < 0.25
        scene.paint(inside, scene.tissue(rng.uniform(0.03, 0.2) if airy else None), 2)
        for _ in range(self._detailed * rng.choice(3, p=(0.15, 0.5, 0.35))):
            scene.detail(inside)
        count = rng.integers(4) if plain else rng.integers(2, 14)
        radii = [size * log_uniform(rng, 0.035, 0.35) for _ in range(count)]
        self._organs = [self._organ(radius, inside) for radius in sorted(radii, reverse=True)]
        if beats and plain and rng.random() < 0.75:
            self.velocity, where = shrinking(scene)
            self.support = 0.15 * self.support + where
        elif beats:
            self.velocity, where = beating(scene)
            self.support = 0.15 * self.support + where
        elif heart == "fills":
            filling(scene)
        if self._detailed:
            scene.texture(fleeting=beats)

    def move(self, rough: bool, size: float) -> None:
        """Add smooth motion of `size`, and if `rough`, the differences between two people."""
        rng, ndim = self._rng, self._scene.ndim
        length = log_uniform(rng, 8, 40)
        self.velocity += min(size, 0.22 * length) * self._scene.flow(length)
        if rng.random() < 0.4:
            offsets = self._scene.cells - self._scene.vector(self._scene.extent / 2)
            matrix = rng.normal(0, 0.015 * size, (ndim, ndim))
            self.velocity += torch.tensordot(floats(matrix), offsets, 1)
            self.velocity += self._scene.vector(rng.normal(0, 0.6 * size, ndim))
        strain = rng.uniform(0.08, 0.25) if rough else log_uniform(rng, 0.003, 0.06) * min(size, 2)
        for length in (log_uniform(rng, 2, 3.5), log_uniform(rng, 4.5, 9)):
            self.velocity += strain * length * self._scene.flow(length)
        swells = rng.random() < (0.15 if self._detailed else 0.7)
        for organ in self._organs[-4:] if rough else self._organs[: 2 * swells]:
            width = rng.uniform(1, 2) if rough else rng.uniform(1.5, 3)
            outwards = self._slopes(softened(on_cells(cover(organ)[None]), width)[0])
            self.velocity += rng.normal(0, 7 if rough else 16) * width * outwards
        if not rough and rng.random() < 0.6:
            for depth in [self.depth] if rng.random() < 0.5 else self._organs[:2]:
                self._slide(depth, size * rng.uniform(1, 4))

    def nudge(self) -> None:
        """Move a few small places, as is left to do when a solver has nearly converged."""
        length = log_uniform(self._rng, 3, 9)
        places = torch.sigmoid(3 * self._scene.flow(1.5 * length)[0] - self._rng.uniform(0, 3))
        self.velocity += self._rng.uniform(0.1, 0.3) * length * places * self._scene.flow(length)

    def _organ(self, radius: float, within: Tensor) -> Tensor:
        scene, rng = self._scene, self._rng
        axes = radius * np.exp(rng.normal(0, 0.4, scene.ndim))
        depth = scene.roughened(scene.blob(scene.somewhere(0.32), axes, rng.uniform(0.03, 0.3)))
        inside = cover(scene.shells(depth, int(rng.random() < 0.25), within)) * within
        scene.paint(inside)
        if self._detailed and radius > 6 and rng.random() < 0.5:
            scene.detail(inside)
        return torch.minimum(depth[0], self.depth)

    def _slide(self, depth: Tensor, size: float) -> None:
        """Move what lies inside a surface, which can only pass along it."""
        rng, scene = self._rng, self._scene
        depth = on_cells(depth[None])[0]
        normal = functional.normalize(self._slopes(softened(depth[None], 1.0)[0]), dim=0)
        heading = rng.normal(size=scene.ndim) + np.eye(scene.ndim)[0] * rng.normal(0, 4)
        flow = scene.vector(heading / np.linalg.norm(heading))
        flow = size * flow * torch.sigmoid(self._scene.flow(log_uniform(rng, 15, 40))[0] + 1)
        near = torch.exp(-depth.clamp(min=0) / (4 + 2 * size))
        free = torch.sigmoid(depth / log_uniform(rng, 0.2, 1.5))
        self.velocity += free * (flow - near * normal * (normal * flow).sum(0))

    def _slopes(self, values: Tensor) -> Tensor:
        return torch.stack(torch.gradient(values, spacing=(STRIDE * self._scene.spacing).tolist()))
