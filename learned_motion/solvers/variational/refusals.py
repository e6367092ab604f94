"""Why a method cannot take a study, said before any work."""

import math

from learned_motion.core.errors import InputError
from learned_motion.core.study import Study
from learned_motion.motion.settings import MotionSettings
from learned_motion.solvers.devices import check_card_memory
from learned_motion.solvers.em import memory
from learned_motion.solvers.variational import settings as options

# In voxels. A narrower kernel has many more coefficients than the image has voxels.
_NARROWEST_KERNEL = 0.25
# Arrays of float32 held at the peak: for each gate, for the gate in hand, for each unknown image.
_SINOGRAMS_PER_GATE, _SINOGRAMS_IN_HAND = 6, 10
_IMAGES_PER_GATE, _IMAGES_PER_UNKNOWN = 16, 40


def check_study(
    method: str, study: Study, settings: options.TvSettings, motion: MotionSettings
) -> None:
    """Raise an `InputError` unless the method can be run."""
    if settings.data_term == "poisson" and study.noise != "poisson":
        raise InputError("data_term=poisson needs counts, but the study says 'noise: gaussian'.")
    if settings.noise_level and (settings.data_term or study.noise) == "poisson":
        raise InputError("noise_level= is for Gaussian noise; leave it out, or add data_term=l2.")
    if isinstance(settings, options.TvTimeSettings):
        _check_times(method, study.times, template=False)
    if isinstance(settings, options.FlowSettings) and motion.kind != "none":
        _check_times(method, study.times, study.template is not None)
        _check_flow(study, settings)
        if motion.kind == "given":
            _check_given(method, study, settings)
    _check_memory(method, study, settings, motion)


def _check_times(method: str, times: tuple[float, ...], template: bool) -> None:
    for gate in range(1, len(times)):
        if not times[gate] > times[gate - 1]:
            raise InputError(
                f"method={method} needs times that increase, but gate {gate} is at "
                f"{times[gate]:g} and gate {gate - 1} at {times[gate - 1]:g}. List the gates in "
                "order and give each its own 'time', or give none."
            )
    if template and (times[0] < 0 or times[-1] == 0):
        raise InputError(
            f"The template stands at time 0, so method={method} needs gates after it, but gate 0 "
            f"is at {times[0]:g}. Mend its 'time'."
        )


def _check_flow(study: Study, settings: options.FlowSettings) -> None:
    if settings.transport_weight and settings.nonnegative is False:
        raise InputError(
            "The transport cost needs a mass, which cannot be negative. Leave nonnegative=false "
            "out, or set transport_weight=0."
        )
    voxel = min(study.grid.spacing)
    for width in settings.kernel_mm or ():
        if 0 < width < _NARROWEST_KERNEL * voxel:
            raise InputError(
                f"kernel_mm={width:g} is narrower than the voxels of {voxel:g} mm. Give a width in "
                "mm of a few voxels or more, or 0 for a velocity per voxel."
            )


def _check_memory(
    method: str, study: Study, settings: options.TvSettings, motion: MotionSettings
) -> None:
    gates, bins = len(study.gates), [math.prod(gate.sinogram.shape) for gate in study.gates]
    unknowns = gates
    if isinstance(settings, options.LddmmSettings):
        source = bool(settings.source) or settings.tries_source(study, motion)
        unknowns = 1 + source * min(settings.source_modes, gates)
    if isinstance(settings, options.FlowSettings) and 0 in (settings.kernel_mm or ()):
        unknowns += study.grid.ndim * (settings.time_steps or 2) * gates
    values = _SINOGRAMS_PER_GATE * sum(bins) + _SINOGRAMS_IN_HAND * max(bins)
    values += study.grid.size * (_IMAGES_PER_GATE * gates + _IMAGES_PER_UNKNOWN * unknowns)
    check_card_memory(4 * values, settings.device, settings.memory_gb)
    needed, limit = 4 * values / 1e9, settings.memory_gb or memory.usable_memory_gb()
    if limit is not None and needed > limit:
        raise InputError(
            f"method={method} needs about {needed:.2g} GB for this study, and may use {limit:.2g}. "
            "Use method=mmlem, larger voxels or fewer gates. "
            f"To try anyway, set memory_gb={math.ceil(needed)}."
        )


def _check_given(method: str, study: Study, settings: options.FlowSettings) -> None:
    if isinstance(settings, options.OpticalFlowSettings):
        raise InputError(
            "method=optical_flow estimates its own flow and cannot take motion=given; "
            "use method=lddmm or method=metamorphosis with given fields."
        )
    if study.template is not None:
        raise InputError(
            f"method={method} cannot take motion=given with a template, because the fields start "
            "at the reference gate and the template at time 0. Remove 'template' from the study."
        )
    for index, gate in enumerate(study.gates):
        if index != settings.reference and gate.motion is None:
            raise InputError(f"motion=given needs a field for gate {index}; add its 'motion' key.")
        if index == settings.reference and gate.motion is not None and gate.motion.any():
            raise InputError(
                f"Gate {index} is the reference, but its 'motion' is not zero. Set reference= to "
                "the gate from which the fields start."
            )
