"""The papers' parallel-beam scans, of phantoms drawn here."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from data_synth import paper_phantoms
from learned_motion.acquisitions.parallel.geometry import ParallelGeometry
from learned_motion.core.grid import Grid
from learned_motion.core.study import Gate, Study
from learned_motion.deform.smoothing import gaussian_blur
from learned_motion.operators.projector import make_projector

Angles = Callable[[int, np.random.Generator], NDArray[np.float64]]
_Phantom = Callable[[int], paper_phantoms.MovingPhantom]


@dataclass(frozen=True)
class StudyWithTruth:
    """A study and each gate's true image."""

    study: Study
    truth: Tensor


@dataclass(frozen=True)
class Protocol:
    """A phantom and how it is scanned.

    Attributes:
        size, width: the pixels and the mm across the image.
        bins, detector: the bins and the mm across the detector.
        angles: gives the views of a gate.
        snr_db: the variance of the clean data over that of the Gaussian noise; None for no noise.
        mass: whether the motion keeps mass, not intensity.
        template: whether the image at time 0 is known.
        blur: the deviation, in pixels at `size`, of a Gaussian that softens the phantom itself.
        true_motion: whether each gate comes with its true field, for `motion=given`.
    """

    phantom: _Phantom
    size: int
    width: float
    bins: int
    detector: float
    gates: int
    angles: Angles
    snr_db: float | None
    mass: bool = False
    template: bool = False
    blur: float = 0.0
    true_motion: bool = False

    def scan(self, seed: int = 0, size: int | None = None) -> StudyWithTruth:
        """Project from a grid twice as fine as the image's. A smaller `size` shrinks all alike."""
        size = size or self.size
        rng = np.random.default_rng([seed, 0])
        times = [(gate + 1) / self.gates for gate in range(self.gates)]
        fine = _frames(self.phantom, seed, 2 * size, (0.0, *times), self.mass)
        fine = gaussian_blur(fine, [2 * self.blur * size / self.size] * 2)
        frames = functional.avg_pool2d(fine, 2)
        grid = Grid((size, size), (self.width / size,) * 2)
        bins = round(self.bins * size / self.size)
        geometries = [
            ParallelGeometry(tuple(self.angles(gate, rng)), bins, self.detector / bins)
            for gate in range(self.gates)
        ]
        data = torch.stack(
            [
                make_projector(geometry, grid.with_shape(frame.shape)).forward(frame)
                for geometry, frame in zip(geometries, fine[1:], strict=True)
            ]
        ).numpy()
        if self.snr_db is not None:
            data += rng.normal(0, data.std() * 10 ** (-self.snr_db / 20), data.shape)
        gates = tuple(Gate(data[k], geometries[k], time=times[k]) for k in range(self.gates))
        if self.true_motion:
            fields = self.phantom(seed).fields(size, times) * self.width / size
            gates = tuple(replace(gate, motion=fields[k]) for k, gate in enumerate(gates))
        template = frames[0] if self.template else None
        return StudyWithTruth(Study(gates, grid, "gaussian", template=template), frames[1:])


@lru_cache(maxsize=1)
def _frames(
    phantom: _Phantom, seed: int, size: int, times: tuple[float, ...], mass: bool
) -> Tensor:
    return phantom(seed).frames(size, times, mass)


def _even(views: int, shift: float = 0.0) -> Angles:
    """Spread views over half a turn, which starts `shift` further on in each gate."""
    return lambda gate, rng: gate * shift + (np.arange(views) + 0.5) * math.pi / views


def _wedge(gate: int, rng: np.random.Generator) -> NDArray[np.float64]:
    return (gate + np.sort(rng.uniform(size=10))) * math.pi / 10


STARS = Protocol(paper_phantoms.stars, 438, 32, 620, 48, 5, _even(12, math.pi / 36), 14.67)
MASS_STARS = replace(STARS, angles=_even(6, math.pi / 36), snr_db=None, mass=True)
# Chen's table of masses says how much of the square his stars cover.
WHITE_STARS = partial(paper_phantoms.stars, mean=111.75 / 32**2)
# A gate's views "totally" number 20 in Chen et al., and five in Chen's later paper, which means
# each gate's by that word. Either way their shift by pi / 5 gives every gate the same lines.
HEART = Protocol(paper_phantoms.heart, 120, 9, 170, 12.8, 4, _even(20, math.pi / 5), 14.9)
SPARSE_HEART = replace(HEART, angles=_even(5, math.pi / 5))
MASS_HEART = replace(SPARSE_HEART, snr_db=13.0, mass=True)
TRIANGLES = Protocol(
    paper_phantoms.triangles, 256, 32, 362, 32 * math.sqrt(2), 1, _even(100), 15.6, template=True
)
HEAD = replace(TRIANGLES, phantom=paper_phantoms.shepp_logan, snr_db=10.6)
# The paper gives no noise level for its series.
HEAD_SERIES = replace(HEAD, gates=10, angles=_wedge, snr_db=22.0)
