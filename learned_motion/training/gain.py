"""The share of the gain: how much of what motion costs a reconstruction a network wins back."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from data_synth.ellipsoids import random_image
from data_synth.fields import deform, integrate, random_velocity
from learned_motion.acquisitions.parallel.geometry import ParallelGeometry
from learned_motion.core.grid import Grid
from learned_motion.core.motion import Motion
from learned_motion.core.study import Gate, Study
from learned_motion.deform.fields import exponential
from learned_motion.operators.projector import make_projector
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.osem import gate_images
from learned_motion.solvers.em.plan import Plan
from learned_motion.solvers.settings import SolverSettings
from learned_motion.training.samples import RECONSTRUCTION

_GATES = 4
_SHAPES = {2: (72, 72), 3: (16, 36, 36)}
_COUNTS_PER_VOXEL = 6.0
_MOTION_LENGTH, _MOTION_SIZE = {2: 20.0, 3: 12.0}, {2: 2.5, 3: 1.5}
_FIRST_ITERATIONS, _MOST_ITERATIONS = 8, 60

Register = Callable[[Tensor, Tensor], Tensor]


class SmallStudy:
    """Four gates of one of the generator's images, scanned with parallel beams.

    Attributes:
        one_gate: the best PSNR in dB from gate 0 alone.
        still: the same from all the counts of a patient who keeps still.
    """

    def __init__(self, ndim: int, number: int) -> None:
        rng = np.random.default_rng((RECONSTRUCTION, number))
        shape, width = _SHAPES[ndim], _SHAPES[ndim][-1]
        angles = tuple(np.linspace(0, math.pi, 2 * width // 3, endpoint=False))
        self._geometry = ParallelGeometry(angles, math.ceil(width * math.sqrt(2)), 1.0)
        self._grid = Grid(shape, (1.0,) * ndim)
        self._projector = make_projector(self._geometry, self._grid)
        image = random_image(shape, rng)
        self._truth = image * (_COUNTS_PER_VOXEL * image.numel() / self._projector(image).sum())
        gates = [self._truth]
        for _ in range(_GATES - 1):
            velocity = random_velocity(shape, rng, _MOTION_LENGTH[ndim], _MOTION_SIZE[ndim])
            gates.append(deform(self._truth, integrate(velocity)))
        self._data = self._scan(torch.stack(gates), rng)
        self._first_images = self._data.gather(gate_images(self._data, _FIRST_ITERATIONS))[:, None]
        self.one_gate = self._best_psnr(JointModel(self._data.only([0])))
        self.still = self._best_psnr(
            JointModel(self._scan(self._truth.expand(_GATES, *shape), rng))
        )

    def corrected(self, register: Register) -> float:
        """Return the best PSNR with the velocities that `register(moving, fixed)` finds."""
        others = self._first_images[1:]
        fields = exponential(register(self._first_images[:1].expand_as(others), others)).detach()
        if not fields.isfinite().all():
            return math.nan
        fields = torch.cat([torch.zeros_like(fields[:1]), fields])
        return self._best_psnr(JointModel(self._data, Motion.from_voxels(self._grid, fields)))

    def _scan(self, images: Tensor, rng: np.random.Generator) -> GatedData:
        counts = rng.poisson(self._projector(images).clamp(min=0).numpy())
        study = Study(tuple(Gate(data, self._geometry) for data in counts), self._grid)
        return GatedData.load(study, SolverSettings(), subsets=1)

    def _best_psnr(self, model: JointModel) -> float:
        """Run M-ML-EM until its error against the truth starts to grow."""
        least = math.inf
        for template, _ in Plan(_MOST_ITERATIONS, 1).iterate(model):
            error = float((model.crop(template) - self._truth).square().mean())
            if not error < least:
                break
            least = error
        return 10 * (math.log10(float(self._truth.max()) ** 2) - math.log10(least))


def gain_share(studies: list[SmallStudy], register: Register) -> float:
    """Return the gain in dB over gate 0 alone, as a share of that with no motion."""
    won = sum(study.corrected(register) - study.one_gate for study in studies)
    return won / sum(study.still - study.one_gate for study in studies)
