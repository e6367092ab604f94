"""Reconstructing a study."""

import pickle
import time
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import nn

from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry
from learned_motion.acquisitions.events.scratch import pieces
from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.acquisitions.sinograms.measurements import measurements_of
from learned_motion.api.check import check_study, map_aside
from learned_motion.api.listmode.length import scanned_grid, with_length_of
from learned_motion.api.listmode.outline import outline_of
from learned_motion.api.options import (
    MotionOption,
    check_effect,
    custom_prior,
    method_settings,
    motion_settings,
)
from learned_motion.api.reconstructed import Reconstruction as Reconstruction
from learned_motion.core.devices import packed
from learned_motion.core.errors import InputError, SolverError
from learned_motion.core.image import Image
from learned_motion.core.motion import Motion, MotionModel, voxel_centres
from learned_motion.core.result import Result
from learned_motion.core.study import Study
from learned_motion.corrections.surroundings import map_on
from learned_motion.deform.resampling import resample
from learned_motion.io.results.record import Provenance
from learned_motion.io.study.any_study import load_study
from learned_motion.io.study.list_mode import corrected_exam
from learned_motion.motion.estimators.base import MotionEstimator
from learned_motion.motion.estimators.chain import make_estimator
from learned_motion.operators.warp import Warp
from learned_motion.solvers.budget import Budget
from learned_motion.solvers.devices import best_device, device_name, on_device
from learned_motion.solvers.em.data import gate_states
from learned_motion.solvers.em.driver import drive
from learned_motion.solvers.em.memory import check_events, release_memory
from learned_motion.solvers.em.settings import MlemSettings
from learned_motion.solvers.methods import METHODS
from learned_motion.solvers.ranks import Ranks, joined_ranks
from learned_motion.solvers.settings import Context, SolverSettings


def reconstruct(
    study: Study | ListModeStudy | Path | str,
    method: str = "mmlem",
    motion: MotionOption | MotionEstimator | MotionModel = "learned",
    *,
    refine: bool | None = None,
    weights: Path | str | None = None,
    check: bool | None = None,
    network: nn.Module | None = None,
    state_folder: Path | str | None = None,
    resume: bool = False,
    distributed: bool = False,
    **options: Any,
) -> Reconstruction:
    """Reconstruct a study, or the study file at a path.

    A study of events is gated and corrected first; see the manual's page on list mode.

    Args:
        method: as on the command line; `options` are its keys, such as `iterations=20`. `prior=`
            also takes a `Prior` of your own.
        motion: `learned`, `iterative`, `given`, `none`, or your own `MotionEstimator`, or your
            own `MotionModel`, which is used as it is.
        refine, weights, check: the command's `motion.refine`, `.weights` and `.check`.
        network: a module of your own in place of the shipped network.
        state_folder: where a long run saves its progress, from which `resume` continues.
        distributed: divide the gates among the ranks of the process group, or of `torchrun`.
            Every rank must then make this same call.

    Raises:
        InputError: an option or the study cannot be used.
        SolverError: the computation failed.

    >>> import learned_motion as lm
    >>> study = lm.simulate("derenzo", size=16, gates=2).study
    >>> reconstruct(study, "mlem", iterations=2).gates.shape
    torch.Size([2, 16, 16])
    """
    started = time.monotonic()
    prior = custom_prior(options)
    if isinstance(motion, Motion) and method != "mlem":
        options.setdefault("action", motion.action)
    settings = method_settings(method, options)
    own = motion if isinstance(motion, MotionEstimator) else None
    model = motion if isinstance(motion, MotionModel) else None
    moving = motion_settings(motion, refine=refine, weights=weights, check=check)
    if resume and state_folder is None:
        raise InputError("resume=True needs the state_folder= of the run to continue.")
    if distributed and not METHODS[method].scales:
        raise InputError(f"method={method} runs in one process; leave distributed=True out.")
    loaded = load_study(Path(study)) if isinstance(study, str | PathLike) else study
    study = outline_of(loaded)
    if loaded is not study and not isinstance(settings, MlemSettings):
        raise InputError(f"method={method} needs sinograms. For events, use mmlem or mlem.")
    settings.check_reference(study)
    device = options.get("device", "auto")
    if device == "auto" and network is None and _is_all_ours(study, prior, own, model):
        settings = settings.model_copy(update={"device": best_device()})
    name = None if own is None and model is None else type(motion).__name__
    objects = {} if own is None else {"motion=custom": f"motion={name}"}
    objects |= {} if network is None else {"network": "network="}
    notes = check_effect(method, study, settings, moving, objects)
    estimates = "motion=custom" not in settings.idle_keys(study, moving)
    estimator = (
        make_estimator(moving, study.grid.ndim, settings.device, network, own)
        if estimates
        else None
    )
    state = None if state_folder is None else Path(state_folder)
    if model is not None:
        moving = moving.model_copy(update={"check": False})
    budget = Budget.of_run(estimator is not None or (moving.kind == "given" and moving.check))
    context = Context(moving, estimator, state, resume, prior, name, model, budget)

    with joined_ranks() if distributed else nullcontext(Ranks.current()) as ranks:
        config = _config(study, method, settings, context) | {"device": device}
        used = estimator.weights if estimator else None
        provenance = ranks.once(partial(Provenance.of_run, config, study.sources, used))
        with torch.inference_mode(False), torch.enable_grad(), on_device(settings.device):
            if isinstance(loaded, Study):
                result = _from_gates(loaded, method, settings, context)
            else:
                result, study = _from_events(loaded, study, settings, context)
    release_memory()
    _require_finite(result)
    if settings.device != "cpu" and not (model or isinstance(result.motion_model, Motion | None)):
        on_host = pickle.loads(packed(result.motion_model, for_host=True))
        result = result.updated(motion_model=on_host)
    parts = {
        "device": device_name(settings.device),
        "motion_model" if own is None else "motion_estimator": name,
        "prior": None if prior is None else repr(prior),
    }
    details = result.details | {key: part for key, part in parts.items() if part}
    result = result.updated(unit=study.unit, notes=(*result.notes, *notes), details=details)
    provenance = provenance.finished(time.monotonic() - started, result.motion is not None)
    return Reconstruction(
        **vars(result),
        provenance=provenance,
        metadata=study.metadata,
        durations=tuple(gate.duration for gate in study.gates),
        from_stir=isinstance(study.gates[0].geometry, CylindricalGeometry),
    )


def _is_all_ours(study: Study, *given: object) -> bool:
    """A user's own part may work in numpy, and so gets a card only if that is asked for."""
    parts = [*given, *(gate.geometry for gate in study.gates), *map(measurements_of, study.gates)]
    return all(it is None or type(it).__module__.startswith("learned_motion.") for it in parts)


def _from_events(
    study: ListModeStudy, outline: Study, settings: SolverSettings, context: Context
) -> tuple[Result, Study]:
    """Return the result, and the `outline` with the gates' seconds, the unit and the exam."""
    from learned_motion.api.listmode.beds import from_beds  # Sinograms need not wait for these.
    from learned_motion.api.listmode.source import EventSource

    assert isinstance(settings, MlemSettings)
    if study.later_beds:
        return from_beds(
            study, context, lambda bed, own: _from_events(bed, outline_of(bed), settings, own)
        )
    check_events(outline, len(pieces(len(study.scan.prompts))[-1]), settings, context.budget)
    grid = scanned_grid(study)
    source = EventSource(replace(study, grid=grid), settings, context)
    result = drive(source)
    if study.grid_given and result.grid != study.grid:
        result = with_length_of(study.grid, result, source.states)
    gates = tuple(replace(outline.gates[0], duration=it) for it in source.gated.durations)
    exam = corrected_exam(replace(study, scan=source.gated.scan))  # Without its pauses.
    return result, replace(outline, gates=gates, unit=result.unit, metadata=exam)


def _from_gates(study: Study, method: str, settings: SolverSettings, context: Context) -> Result:
    doubts = check_study(_as_in_reference(study, settings, context.model), settings.reference)
    grid, given = study.grid, study.mu_map
    aside = map_aside(study, settings.reference) if context.model is None else None
    if aside is not None and given is not None:
        study = replace(study, mu_map=map_on(Image(given, aside), grid))
    if context.model is not None and not METHODS[method].scales:
        study = _with_fields(study, context.model)
    result = METHODS[method].solve(study, settings, context)
    # A gated study's mu-map shows the reference.
    has_map = given is not None or study.gates[settings.reference].mu_map is not None
    result = result.updated(on_ct=result.image if has_map else None, notes=(*doubts, *result.notes))
    if aside is None:
        return result
    apart = float((voxel_centres(aside) - voxel_centres(grid)).norm(dim=1).mean())
    note = (
        f"The mu-map lay about {apart:.0f} mm from where the counts show the patient, and was "
        "moved there. Fuse on_ct with the CT. To keep the map in its place, add 'insist: [counts]'."
    )
    on_ct, notes = resample(result.image, grid, aside), (note, *result.notes)
    return result.updated(on_ct=on_ct, mu_map=study.mu_map, given_mu_map=given, notes=notes)


def _as_in_reference(study: Study, settings: SolverSettings, model: MotionModel | None) -> Study:
    """Move the mu-map to the reference gate, which a user's model need not leave where it is."""
    if model is None or study.mu_map is None or study.mu_map.shape != study.grid.shape:
        return study
    field = model.field_on(study.grid, gate_states(study)[settings.reference])
    return replace(study, mu_map=Warp(field).forward(study.mu_map)) if field.any() else study


def _with_fields(study: Study, model: MotionModel) -> Study:
    """Return the study with the model's samples, for a method that holds all gates anyway."""
    fields = Motion.of(model, study.grid, gate_states(study)).by_gate
    gates = (replace(gate, motion=field) for gate, field in zip(study.gates, fields, strict=True))
    return replace(study, gates=tuple(gates))


def _config(
    study: Study, method: str, settings: SolverSettings, context: Context
) -> dict[str, Any]:
    """Return the keys that repeat the run. A part of the user's own is recorded as `custom`."""
    motion = dict(context.motion) | ({"kind": "custom"} if context.own_motion else {})
    config = {"method": method, "motion": motion, **dict(settings)}
    if study.sources and study.sources[0].suffix.lower() in (".yaml", ".yml"):
        return {"study": study.sources[0].absolute(), **config}
    return config


def _require_finite(result: Result) -> None:
    images = [result.image, *result.uncorrected.values(), *result.extras.values()]
    # What is made on demand comes from the image, and from fields that have shaped it.
    for series in (vars(result)["gates"], result.motion and result.motion.by_gate):
        images += series if isinstance(series, torch.Tensor) else ()
    extremes = (torch.stack(values.aminmax()) for values in images if values.numel())
    if not all(pair.isfinite().all() for pair in extremes):
        raise SolverError(
            f"method={result.method} ended with values that are not finite. "
            "Check the scale of the data and of their factors."
        )
