"""The peer: itk-elastix's B-spline registration of each gate's own ML-EM image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import itk
import torch
from torch import Tensor

from learned_motion.core.motion import Motion
from learned_motion.core.study import Study
from learned_motion.deform.smoothing import gaussian_blur
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.osem import gate_images
from learned_motion.solvers.settings import SolverSettings

_SUBSETS = 4


@dataclass(frozen=True)
class Preparation:
    """How the images that elastix registers are made.

    Attributes:
        updates: ML-EM updates of each gate's image.
        smoothing: the deviation, in voxels, of the Gaussian that then filters it.
        power: the images are raised to this.
    """

    updates: int
    smoothing: float
    power: float

    def images(self, study: Study) -> Tensor:
        """Return every gate's image, scaled together to a mean square of one."""
        # One mu-map would print gate 0's diaphragm into every gate, and hold elastix to it:
        # on the torso that raised its error at the lesions from 2 mm to 14 mm.
        data = GatedData.load(replace(study, mu_map=None), SolverSettings(), _SUBSETS)
        images = data.gather(gate_images(data, self.updates))
        images = gaussian_blur(images, [self.smoothing] * study.grid.ndim) ** self.power
        return images / images.square().mean().sqrt()


@dataclass(frozen=True)
class Setting:
    """One way to run elastix. All else is as in its default B-spline parameters.

    Attributes:
        grid_mm: the spacing of the finest B-spline grid.
        bending: the weight of the bending energy.
        levels: resolutions, each with `steps` gradient steps.
    """

    metric: str
    grid_mm: float
    bending: float
    levels: int
    steps: int


# The winners of a search against the true motion of seeds 500 to 502, with and without bending
# energy, which doubles the time. Searched, one at a time around the best so far: the metric
# (squares, correlation, and in 3D mutual information), grids of 13 to 28 mm in 2D and 40 to 90 mm
# in 3D, bending weights up to 2000, 1 to 4 levels, 80 to 600 steps, more samples, a mask, and for
# the images 6 to 70 updates, smoothing of 0 to 1.6 voxels and powers of 0.5 to 1.4.
PREPARATIONS = {"derenzo": Preparation(70, 1.0, 0.7), "torso": Preparation(20, 1.0, 1.4)}
LEADING = {
    "derenzo": {
        "elastix": Setting("AdvancedMeanSquares", 18, 0, levels=3, steps=300),
        "elastix with bending energy": Setting("AdvancedMeanSquares", 16, 20, levels=3, steps=300),
    },
    "torso": {
        "elastix": Setting("AdvancedNormalizedCorrelation", 60, 0, levels=2, steps=150),
        "elastix with bending energy": Setting(
            "AdvancedNormalizedCorrelation", 60, 300, levels=2, steps=150
        ),
    },
}


def find_motion(study: Study, images: Tensor, setting: Setting) -> Motion:
    """Register gate 0's image to each of the others."""
    fields = [register(images[0], fixed, study.grid.spacing, setting) for fixed in images[1:]]
    return Motion(study.grid, torch.stack([torch.zeros_like(fields[0]), *fields]))


def register(moving: Tensor, fixed: Tensor, spacing: Sequence[float], setting: Setting) -> Tensor:
    """Return the field in mm that pulls `moving` onto `fixed`, on as many threads as torch has."""
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
    target = _to_itk(fixed, spacing)
    method = itk.ElastixRegistrationMethod.New(target, _to_itk(moving, spacing))
    method.SetParameterObject(_parameters(setting, fixed.ndim))
    method.SetNumberOfThreads(torch.get_num_threads())
    method.SetLogToConsole(False)
    method.Update()
    vectors = itk.Image[itk.Vector[itk.F, fixed.ndim], fixed.ndim]
    sampler = itk.TransformToDisplacementFieldFilter[vectors, itk.D].New()
    sampler.SetTransform(method.GetCombinationTransform())
    sampler.SetReferenceImage(target)
    sampler.UseReferenceImageOn()
    sampler.Update()
    return torch.from_numpy(itk.array_from_image(sampler.GetOutput())).flip(-1).movedim(-1, 0)


def _to_itk(values: Tensor, spacing: Sequence[float]) -> Any:
    image = itk.image_from_array(values.contiguous().numpy())
    image.SetSpacing(list(reversed(spacing)))
    return image


def _parameters(setting: Setting, ndim: int) -> Any:
    parameters = itk.ParameterObject.New()
    defaults = parameters.GetDefaultParameterMap("bspline", setting.levels, setting.grid_mm)
    parameters.AddParameterMap(defaults)
    halvings = [2**level for level in reversed(range(setting.levels))]
    choices = {
        # The same splines as the default transform, evaluated faster.
        "Transform": ["RecursiveBSplineTransform"],
        "Metric": [setting.metric, "TransformBendingEnergyPenalty"],
        "Metric1Weight": [setting.bending],
        "MaximumNumberOfIterations": [setting.steps],
        "ImagePyramidSchedule": [factor for factor in halvings for _ in range(ndim)],
        "WriteResultImage": ["false"],
    }
    if not setting.bending:
        choices["Metric"].pop()
    for key, values in choices.items():
        parameters.SetParameter(key, [str(value) for value in values])
    return parameters
