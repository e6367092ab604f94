"""Running the solver for a method, and turning its solution into a `Result`."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.errors import SolverError
from learned_motion.core.motion import Motion
from learned_motion.core.result import Result
from learned_motion.core.study import Study
from learned_motion.motion.summary import describe_motion
from learned_motion.solvers.settings import Context
from learned_motion.solvers.variational.model import Model, choose_parts
from learned_motion.solvers.variational.settings import FlowSettings, TvSettings, TvTimeSettings
from learned_motion.solvers.variational.solver import Solver
from learned_motion.solvers.variational.terms import Variables


def solve(method: str, study: Study, settings: TvSettings, context: Context) -> Result:
    """Reconstruct a study with the parts that the settings choose."""
    parts = choose_parts(method, study, settings, context.motion.kind)
    network = context.estimator if context.motion.kind == "learned" else None
    solver = Solver(study, settings, parts, network)
    with torch.inference_mode(False), torch.enable_grad():
        model, variables = solver.run()
    # A template's negative values are the user's own, and stay.
    clip = solver.scales.nonnegative and not parts.known

    def in_study_units(values: Tensor) -> Tensor:
        return ((values.clamp(min=0) if clip else values) * solver.scales.intensity).cpu()

    gates = in_study_units(model.gates(variables))
    if not gates.isfinite().all():
        raise SolverError("The solver diverged: its image is not finite. Check the data's units.")
    image, path = gates[settings.reference], model.path(variables)

    def sample(time: float) -> Tensor:
        return in_study_units(model.images.at(time, variables, path))

    trajectory: Callable[[float], Tensor] | None = sample
    if parts.coupling == 0 and parts.motion == "none":
        trajectory = None
    elif parts.coupling is None and parts.motion == "none":
        trajectory = lambda time: image  # noqa: E731

    extras = {}
    if parts.source:
        without_source = variables | {"source": torch.zeros_like(variables["source"])}
        extras["deformation_only"] = in_study_units(model.gates(without_source))
        extras["intensity_only"] = in_study_units(model.images.gates(variables, None))
    details = _details(solver, model, variables)
    if (
        trajectory
        and isinstance(settings, FlowSettings | TvTimeSettings)
        and settings.frames_between
    ):
        times = _frame_times(study.times, parts.known, settings.frames_between)
        extras["frames"] = torch.stack([trajectory(time) for time in times])
        details["frame_times"] = times

    motion, checks = None, ()  # type: Motion | None, tuple[GateCheck, ...]
    if (fields := model.fields(variables)) is not None:
        motion = Motion.from_voxels(study.grid, fields.cpu(), settings.action)
    elif isinstance(settings, FlowSettings):
        motion = Motion.still(study.grid, len(gates), settings.action)
    if motion is not None:
        checks = describe_motion(motion, image, settings.reference)
    last = solver.stages[-1]
    return Result(
        study.grid,
        method,
        image,
        gates,
        settings.reference,
        motion,
        checks,
        extras=extras,
        convergence={"objective": last.objective},
        details=details,
        notes=tuple(
            f"The motion of gate {check.gate} folds. Raise motion_weight or kernel_mm."
            for check in checks
            if check.min_jacobian <= 0 and parts.motion == "estimated"
        ),
        trajectory=trajectory,
    )


def _frame_times(times: tuple[float, ...], template: bool, between: int) -> list[float]:
    stops = sorted({0.0, *times} if template else set(times))
    inner = (np.linspace(a, b, between + 1, endpoint=False) for a, b in pairwise(stops))
    return [*(float(time) for part in inner for time in part), stops[-1]]


def _details(solver: Solver, model: Model, variables: Variables) -> dict[str, Any]:
    scales, last = solver.scales, solver.stages[-1]
    details: dict[str, Any] = {
        "data_term": scales.data_term,
        "intensity": scales.intensity,
        "noise_level": scales.noise,
        "nonnegative": scales.nonnegative,
        "terms": {name: float(term.value) for name, term in model(variables).items()},
        "stages": [{"shape": list(s.shape), "iterations": len(s.objective)} for s in solver.stages],
        "stopped_by": "tolerance" if last.converged else "iterations",
    }
    if model.space is not None:
        details["kernel_mm"] = list(model.space.widths)
        details["time_steps"] = model.parts.timeline.steps_between
        details["proposals"] = {"made": len(solver.proposals), "kept": sum(solver.proposals)}
    return details
