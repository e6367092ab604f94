"""The interface of every motion estimator."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from learned_motion.core.grid import Grid
from learned_motion.core.motion import MotionModel
from learned_motion.motion.estimate import Estimate
from learned_motion.motion.series import Series


class MotionEstimator(ABC):
    """Finds the motion in a series of images. Pass an instance as `motion=`.

    It takes the network's place, among the same stages; `refine=False` and `check=False` leave its
    fields as they are.

    >>> from learned_motion import Motion
    >>> class Still(MotionEstimator):
    ...     def estimate(self, images, grid, reference, **evidence):
    ...         return Motion.still(grid, len(images))
    >>> Still().estimate(torch.ones(3, 4, 5), Grid((4, 5), (2.0, 2.0)), 0).displacement.shape
    torch.Size([3, 2, 4, 5])
    """

    @abstractmethod
    def estimate(self, images: Tensor, grid: Grid, reference: int, **evidence: Any) -> MotionModel:
        """Return a model with `images[k](x) ≈ images[reference](to_reference(x, State(gate=k)))`.

        A `Motion` is such a model: its pull fields `u` in mm take `x` to `x + u[k](x)`.

        Args:
            images: `(gate, [z,] y, x)`, in any unit.
            grid: where their voxels lie.
            reference: the index of the image that stays; its field is zero.
            evidence: what an estimator may use or ignore. `weights`, shaped like `images`, is
                each voxel's sensitivity times its gate's duration, and zero where nothing was
                measured. `action` is `intensity` or `mass`. Later releases may add more.
        """


class Stage(MotionEstimator):
    """An estimator that goes on from what earlier ones have found.

    Attributes:
        weights: the file from which its network came.
        takes_template: whether an image made from all gates lets it do better.
    """

    weights: Path | None = None
    takes_template: ClassVar[bool] = False

    @abstractmethod
    def improve(self, series: Series, found: Estimate) -> Estimate:
        """Return a better estimate for at least two images, or `found` if there is none."""

    @torch.no_grad()
    def estimate(self, images: Tensor, grid: Grid, reference: int, **evidence: Any) -> Estimate:
        images, gates = images.float(), tuple(range(len(images)))
        weights = torch.as_tensor(evidence.get("weights", 1.0)).to(images).expand_as(images)
        action = evidence.get("action", "intensity")
        series, still = Series(images, weights, grid, reference, action, gates), Estimate(gates)
        return self.improve(series, still) if series.others else still
