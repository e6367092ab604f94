"""Motion-corrected tomographic reconstruction.

    import learned_motion as lm

    lm.reconstruct(lm.load_study("study.yaml")).save("out")

Each name is imported when it is first used, so that the command's help starts without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from learned_motion.acquisitions.cylindrical.geometry import (
        CylindricalGeometry as CylindricalGeometry,
    )
    from learned_motion.acquisitions.cylindrical.geometry import Scanner as Scanner
    from learned_motion.acquisitions.cylindrical.geometry import Segment as Segment
    from learned_motion.acquisitions.events.events import Events as Events
    from learned_motion.acquisitions.events.geometry import EventGeometry as EventGeometry
    from learned_motion.acquisitions.events.measurements import (
        EventMeasurements as EventMeasurements,
    )
    from learned_motion.acquisitions.events.projector import EventProjector as EventProjector
    from learned_motion.acquisitions.events.scanner import CrystalScanner as CrystalScanner
    from learned_motion.acquisitions.events.study import Gating as Gating
    from learned_motion.acquisitions.events.study import ListModeStudy as ListModeStudy
    from learned_motion.acquisitions.events.timing import TimeOfFlight as TimeOfFlight
    from learned_motion.acquisitions.fan.geometry import FanGeometry as FanGeometry
    from learned_motion.acquisitions.fan.offset import find_detector_offset as find_detector_offset
    from learned_motion.acquisitions.parallel.geometry import ParallelGeometry as ParallelGeometry
    from learned_motion.api.loading import load_result as load_result
    from learned_motion.api.reconstruction import Reconstruction as Reconstruction
    from learned_motion.api.reconstruction import reconstruct as reconstruct
    from learned_motion.api.registration import Registered as Registered
    from learned_motion.api.registration import register as register
    from learned_motion.core.breathing import Breathing as Breathing
    from learned_motion.core.errors import InputError as InputError
    from learned_motion.core.errors import LearnedMotionError as LearnedMotionError
    from learned_motion.core.errors import SolverError as SolverError
    from learned_motion.core.geometry import Geometry as Geometry
    from learned_motion.core.grid import Grid as Grid
    from learned_motion.core.image import Image as Image
    from learned_motion.core.linear import LinearOperator as LinearOperator
    from learned_motion.core.measurements import Measurements as Measurements
    from learned_motion.core.motion import Motion as Motion
    from learned_motion.core.motion import MotionModel as MotionModel
    from learned_motion.core.motion import State as State
    from learned_motion.core.study import Gate as Gate
    from learned_motion.core.study import Study as Study
    from learned_motion.deform.toolkit import exponential as exponential
    from learned_motion.deform.toolkit import warp as warp
    from learned_motion.experiments.listmode.simulation import simulate_events as simulate_events
    from learned_motion.experiments.metrics import score as score
    from learned_motion.experiments.simulation import simulate as simulate
    from learned_motion.io.formats.images import load_image as load_image
    from learned_motion.io.formats.listmode.files import load_events as load_events
    from learned_motion.io.formats.nifti import save_image as save_image
    from learned_motion.io.study.any_study import load_study as load_study
    from learned_motion.io.study.writer import save_study as save_study
    from learned_motion.motion.estimators.base import MotionEstimator as MotionEstimator
    from learned_motion.networks.weights import load_weights as load_weights
    from learned_motion.objectives.priors import Prior as Prior
    from learned_motion.objectives.relative_difference import (
        RelativeDifference as RelativeDifference,
    )
    from learned_motion.objectives.total_variation import TotalVariation as TotalVariation
    from learned_motion.operators.linear import Diagonal as Diagonal
    from learned_motion.operators.projector import make_projector as make_projector

_MODULES = {
    "acquisitions.cylindrical.geometry": ["CylindricalGeometry", "Scanner", "Segment"],
    "acquisitions.events.events": ["Events"],
    "acquisitions.events.geometry": ["EventGeometry"],
    "acquisitions.events.measurements": ["EventMeasurements"],
    "acquisitions.events.projector": ["EventProjector"],
    "acquisitions.events.scanner": ["CrystalScanner"],
    "acquisitions.events.study": ["Gating", "ListModeStudy"],
    "acquisitions.events.timing": ["TimeOfFlight"],
    "acquisitions.fan.geometry": ["FanGeometry"],
    "acquisitions.fan.offset": ["find_detector_offset"],
    "acquisitions.parallel.geometry": ["ParallelGeometry"],
    "api.loading": ["load_result"],
    "api.reconstruction": ["Reconstruction", "reconstruct"],
    "api.registration": ["Registered", "register"],
    "core.breathing": ["Breathing"],
    "core.errors": ["InputError", "LearnedMotionError", "SolverError"],
    "core.geometry": ["Geometry"],
    "core.grid": ["Grid"],
    "core.image": ["Image"],
    "core.linear": ["LinearOperator"],
    "core.measurements": ["Measurements"],
    "core.motion": ["Motion", "MotionModel", "State"],
    "core.study": ["Gate", "Study"],
    "deform.toolkit": ["exponential", "warp"],
    "experiments.listmode.simulation": ["simulate_events"],
    "experiments.metrics": ["score"],
    "experiments.simulation": ["simulate"],
    "io.formats.images": ["load_image"],
    "io.formats.listmode.files": ["load_events"],
    "io.formats.nifti": ["save_image"],
    "io.study.any_study": ["load_study"],
    "io.study.writer": ["save_study"],
    "motion.estimators.base": ["MotionEstimator"],
    "networks.weights": ["load_weights"],
    "objectives.priors": ["Prior"],
    "objectives.relative_difference": ["RelativeDifference"],
    "objectives.total_variation": ["TotalVariation"],
    "operators.linear": ["Diagonal"],
    "operators.projector": ["make_projector"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("learned-motion")
    if name == "__all__":
        return sorted(_HOMES)
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*_HOMES, "__version__"])
