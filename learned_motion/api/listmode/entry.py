"""What reconstructing a list-mode study needs beyond one of sinograms."""

from dataclasses import replace
from pathlib import Path

from learned_motion.acquisitions.events.geometry import EventGeometry
from learned_motion.acquisitions.events.measurements import EventMeasurements
from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.acquisitions.validation import validate_study
from learned_motion.api.listmode.grids import image_grid
from learned_motion.api.listmode.solver import solve_list_mode
from learned_motion.core.errors import InputError
from learned_motion.core.result import Result
from learned_motion.core.study import Gate, Study
from learned_motion.corrections.breathing.signal import Signal
from learned_motion.io.formats.signal import load_signal
from learned_motion.io.study.list_mode import corrected_exam
from learned_motion.solvers.em.settings import MlemSettings
from learned_motion.solvers.ranks import Ranks
from learned_motion.solvers.settings import Context, SolverSettings


def outline(study: ListModeStudy) -> Study:
    """Return the gated study to come, without its events, to check options and paths against."""
    gates = _empty_gates(study, 1 if study.gating.signal == "none" else study.gating.gates)
    return Study(gates, image_grid(study), sources=study.sources, metadata=study.metadata)


def reconstruct_events(
    study: ListModeStudy, method: str, settings: SolverSettings, context: Context
) -> tuple[Result, Study]:
    """Return the result, and an outline with the gates' seconds, its unit and its metadata."""
    if not isinstance(settings, MlemSettings):
        raise InputError(f"method={method} needs sinograms. For events, use mmlem or mlem.")
    if context.motion.kind == "given":
        raise InputError("A study of events has no fields for motion=given; use motion=learned.")
    if Ranks.current().size > 1:
        raise InputError("Events are reconstructed in one process; leave torchrun out.")
    signal, notes = _given_signal(study), _mu_map_notes(study)
    result, seconds = solve_list_mode(study, signal, settings, context)
    result, plan = replace(result, notes=(*result.notes, *notes)), outline(study)
    gates = tuple(replace(plan.gates[0], duration=each) for each in seconds)
    exam = corrected_exam(study, randoms="randoms_share" in result.details)
    return result, replace(plan, gates=gates, grid=result.grid, unit=result.unit, metadata=exam)


def _given_signal(study: ListModeStudy) -> Signal | None:
    source, recorded = study.gating.signal, study.scan.breathing
    if isinstance(source, Path):
        return Signal(*load_signal(source))
    if source != "recorded":
        return None
    if recorded is None:
        raise InputError("The scan holds no breathing trace. Use the signal 'data'.")
    return Signal(*recorded.T)


def _mu_map_notes(study: ListModeStudy) -> list[str]:
    """Check the map on its own grid, as that of any study is checked."""
    if study.mu_map is None:
        return []
    values, grid = study.mu_map.values, study.mu_map.grid
    alone = Study(_empty_gates(study, 1), grid, mu_map=values, sources=study.sources)
    return validate_study(alone, is_read=lambda _: False)


def _empty_gates(study: ListModeStudy, count: int) -> tuple[Gate, ...]:
    scan = study.scan
    return (Gate(EventMeasurements(scan.prompts.events[:0]), EventGeometry(scan.scanner)),) * count
