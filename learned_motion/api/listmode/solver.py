"""Reconstructing a list-mode study."""

from dataclasses import replace
from typing import Any

from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.api.listmode.coarse import with_whole_body
from learned_motion.api.listmode.gated import GatedScan
from learned_motion.api.listmode.grids import check_coverage, image_grid
from learned_motion.api.listmode.pipeline import Pipeline
from learned_motion.api.listmode.sorting import sort_blocks
from learned_motion.core.errors import InputError
from learned_motion.core.result import Result
from learned_motion.corrections.breathing.signal import Signal
from learned_motion.corrections.decay import unit_of
from learned_motion.solvers.em.mlem import solve_mlem
from learned_motion.solvers.em.mmlem import solve_mmlem
from learned_motion.solvers.em.settings import MlemSettings, MmlemSettings
from learned_motion.solvers.em.stages import Stages
from learned_motion.solvers.settings import Context

# Of the strength of least squared error. In simulations this gains lesions about a tenth of their
# uptake, and keeps the liver's noise below the 15% that clinics allow.
_SMOOTHING = 0.6
_MOST_SUBSETS, _EVENTS_PER_SUBSET = 12, 50_000


def solve_list_mode(
    study: ListModeStudy, signal: Signal | None, settings: MlemSettings, context: Context
) -> tuple[Result, tuple[float, ...]]:
    """Return the result, and the seconds of the scan that each gate took.

    `signal` is the one in the file that the study's gating names.
    """
    if not len(study.scan.prompts) or not study.scan.duration > 0:
        raise InputError("The list-mode file holds no prompt events, or no time.")
    scan, stage = study.scan.while_counting(), Stages()
    study = replace(study, scan=scan)
    check_coverage(study)
    with stage("signal"):
        gated = GatedScan(scan, sort_blocks(study, signal))
    if settings.reference >= len(gated.gates):
        raise InputError(
            f"Cannot use reference={settings.reference}: the scan's gates are numbered 0 to "
            f"{len(gated.gates) - 1}. {' '.join(gated.sorting.notes)}".strip()
        )
    with stage("completing_the_mu_map"):
        given_study, study = study, with_whole_body(study, gated, settings)
    grid = image_grid(study)
    pipeline = Pipeline(study, gated, grid, settings, context, stage)
    pipeline.run()
    mu_map, given = pipeline.mu_map(grid), pipeline.mu_map(grid, aligned=False)
    with stage("background"):
        corrected = gated.study(grid, gated.gates, pipeline.scatter, mu_map)
    if isinstance(settings, MmlemSettings):
        unaligned = None if given is None or mu_map is None or given.equal(mu_map) else given
        result = solve_mmlem(
            corrected,
            _with_subsets(settings, study),
            context,
            pipeline.estimate,
            unaligned,
            _SMOOTHING,
        )
    else:
        result = solve_mlem(corrected, settings, context)

    unit, unit_notes = unit_of(scan, mu_map is not None)
    breathing, position = gated.sorting.breathing, pipeline.position
    if breathing is not None and position is not None:
        breathing = replace(breathing, ct_amplitude=position.amplitude)
    notes = [*gated.sorting.notes, *_notes(pipeline), *unit_notes]
    if study is not given_study:
        notes.append("The mu-map lacks a part of the body, which was completed from the events.")
    # The solver knows neither of the steps that were resumed before it, nor of the alignment.
    resumed = context.resume and not pipeline.state.notes()
    outdated = ("There was no saved state",) * resumed + ("The study's mu-map was taken",)
    notes += [note for note in result.notes if not note.startswith(outdated)]
    stages = {key: it | result.details.get(key, {}) | it for key, it in stage.details().items()}
    result = replace(
        result,
        unit=unit,
        breathing=breathing,
        mu_map=mu_map,
        on_ct=pipeline.on_ct(result.image),
        given_mu_map=given,
        details=result.details | _details(pipeline) | stages,
        notes=tuple(notes),
    )
    seconds = tuple(float(scan.durations[blocks].sum()) for blocks in gated.gates)
    return result, seconds


def _with_subsets(settings: MmlemSettings, study: ListModeStudy) -> MmlemSettings:
    """An update sees all gates, so it can have more subsets than one gate's events would allow."""
    if settings.subsets or settings.iterations or settings.prior not in ("rdp", "tv"):
        return settings
    subsets = min(max(len(study.scan.prompts) // _EVENTS_PER_SUBSET, 1), _MOST_SUBSETS)
    return settings.model_copy(update={"subsets": subsets})


def _details(pipeline: Pipeline) -> dict[str, Any]:
    gated, scatter, position = pipeline.gated, pipeline.scatter, pipeline.position
    prompts = len(gated.scan.prompts)
    amplitudes = [round(gated.amplitude(blocks), 3) for blocks in gated.gates]
    details: dict[str, Any] = {
        "prompts": prompts,
        "breathing": gated.sorting.details | {"gate_amplitudes": amplitudes},
    }
    details["randoms_share"] = gated.randoms.total / prompts
    if scatter is not None:
        details["randoms_share"] *= scatter.randoms_scale
        details["scatter_share"] = scatter.total * float(gated.exposures.sum()) / prompts
        details["scatter_scales"] = scatter.scales
    if position is not None and pipeline.study.mu_map_matches == "unknown":
        details["mu_map"] = {"amplitude": position.amplitude, "likelihood_gain": position.gain}
    return details


def _notes(pipeline: Pipeline) -> list[str]:
    study, position, notes = pipeline.study, pipeline.position, []
    if isinstance(pipeline.settings, MmlemSettings) and pipeline.settings.crop is not None:
        notes.append("crop= had no effect: the study's 'image' sets the grid of events.")
    if study.mu_map is None:
        return [*notes, "The study has no mu_map, so attenuation and scatter were not corrected."]
    notes += filter(None, [pipeline.mismatch()])
    if study.mu_map_matches == "reference":
        return notes
    if position is None and len(pipeline.gated.gates) > 1:
        notes.append("Without motion to move it along, the mu-map was used as it is.")
    elif position is not None and position.at_limit:
        notes.append(
            "The mu-map fits best at the end of the range of breaths that was searched. Check in "
            "the report that it lies on the patient."
        )
    elif position is not None and study.scan.scanner.tof is None:
        notes.append(
            "Without time of flight the events say little of the mu-map's place in the breath. "
            "Check it in the report."
        )
    return notes
