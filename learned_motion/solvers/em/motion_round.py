"""The motion step of Algorithm 1."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from torch import Tensor

from learned_motion.core.motion import Motion
from learned_motion.motion.estimators.aligner import Aligner
from learned_motion.motion.estimators.alignment import Alignment
from learned_motion.motion.self_check import Advantage, rejected_gates
from learned_motion.motion.stages import align_gates, is_rigid, stage_notes
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.early_images import EarlyImages
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.motion_check import check_gates, check_trial
from learned_motion.solvers.em.motion_fit import fit_to_counts, gate_fields
from learned_motion.solvers.em.osem import osem
from learned_motion.solvers.em.settings import MmlemSettings
from learned_motion.solvers.settings import Context

# The image's smoothness is chosen on the split with number 0.
_CHECK_SPLIT = 1
# A reference with less than this share of the fullest gate's counts is worth a remark.
_FAINT = 0.25


@dataclass(frozen=True, eq=False)
class MotionEstimate:
    """The motion after a round, the same on every rank.

    Attributes:
        fields: pull fields in voxels, shaped `(gate, component, [z,] y, x)`. They are exactly
            zero for gates that are taken as still.
        scores: the self-check's score of each gate that it tested.
        rejected: the gates whose motion it turned down.
        notes: sentences for the user.
        velocity, layout: the `Alignment` from which the next round goes on.
    """

    fields: Tensor
    scores: dict[int, float] = field(default_factory=dict)
    rejected: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    velocity: Tensor | None = None
    layout: dict[str, Any] = field(default_factory=dict)


def count_rounds(data: GatedData, settings: MmlemSettings) -> int:
    """Return `n_outer`. In a large study a second round would cost as much as the image."""
    return settings.n_outer or (1 if data.large else 2)


def motion_round(
    data: GatedData, previous: MotionEstimate | None, settings: MmlemSettings, context: Context
) -> MotionEstimate:
    """Estimate the motion, or improve on the `previous` round's.

    With `motion=given` there is one round, and `previous` holds the study's fields. A round
    depends on its arguments alone, so a resumed run repeats it exactly.
    """
    estimator, check = context.estimator, context.motion.check
    if estimator is None:
        assert previous is not None
        return _checked_given(data, previous.fields, settings) if check else previous
    if previous is None:
        return _first_round(_without_shared_mu_map(data), settings, estimator, check)
    if not previous.fields.any() or not estimator.improves:
        return previous
    return _later_round(data, previous, settings, estimator)


def _first_round(
    data: GatedData, settings: MmlemSettings, estimator: Aligner, check: bool
) -> MotionEstimate:
    """Register early images of the gates: from half of the counts to check, then from all."""
    early = EarlyImages.suiting(data, settings.n_init)
    images, exposures = early(data), _exposures(data)
    gates, grid = data.gates, data.study.grid

    def align(*series: Tensor, start: Alignment | None = None) -> list[Alignment]:
        given = exposures[gates], grid, settings.action, gates.index(settings.reference), start
        works = [partial(align_gates, estimator, each[gates], *given) for each in series]
        # Other threads round differently, and a small study would gain nothing by them.
        return data.ranks.each(works, borrow=data.large)

    trial: Alignment | None = None
    found: Alignment | None = None
    advantages: dict[int, Advantage] = {}
    if check:
        fitted, unseen = data.halves(_CHECK_SPLIT)
        if data.large and data.ranks.size > 1:
            trial, found = align(early(fitted), images)
        else:
            [trial] = align(early(fitted))
        others = early(unseen) if trial.contrast_changes else None
        trial, advantages = check_trial(unseen, trial, images, exposures, others)
    verdict = _verdict(data.zeros(len(images), grid.ndim), advantages, estimated=True)
    if verdict.rejected and data.counts[settings.reference] < _FAINT * data.counts[data.fullest]:
        advice = f"The reference gate has few counts; reference={data.fullest} may show the motion."
        verdict = replace(verdict, notes=(*verdict.notes, advice))
    if len(verdict.rejected) == len(gates) - 1:
        changes = trial is not None and trial.contrast_changes
        return replace(verdict, notes=(*stage_notes("gate", contrast=changes), *verdict.notes))
    # A large study has the counts to do without the trial, so that ranks can find both at once.
    binding = trial is not None and (trial.contrast_changes or is_rigid(trial))
    start = trial if binding or not data.large else None
    if found is None or start is not None:
        [found] = align(images, start=start)
    notes = stage_notes("gate", found.poses is not None, found.contrast_changes)
    return _with_alignment(replace(verdict, notes=(*verdict.notes, *notes)), data, found)


def _later_round(
    data: GatedData, previous: MotionEstimate, settings: MmlemSettings, estimator: Aligner
) -> MotionEstimate:
    """Reconstruct with the motion so far, and compare that image with each gate's own data."""
    assert previous.velocity is not None
    alignment = Alignment.restore(data.study.grid, previous.velocity, previous.layout)
    # One image cannot stand for gates of different contrast, and `realign` knows no poses.
    posed = alignment.poses is not None and not estimator.refine
    if alignment.contrast_changes or posed or is_rigid(alignment):
        return previous
    early = EarlyImages.suiting(data, settings.n_init)
    data.move_mu_maps(Motion.from_voxels(data.study.grid, previous.fields))
    updates = settings.n_inner or early.updates
    if estimator.refine:
        alignment = fit_to_counts(data, alignment, updates)
    else:
        model = JointModel(data, Motion.from_voxels(data.study.grid, gate_fields(data, alignment)))
        template = model.crop(osem(model, updates))
        images, reference = early(data)[data.gates], data.gates.index(settings.reference)
        alignment = estimator.realign(alignment, images, template, reference)
    return _with_alignment(previous, data, alignment)


def _checked_given(data: GatedData, fields: Tensor, settings: MmlemSettings) -> MotionEstimate:
    """Check the user's fields. They were not fitted here, so all the counts count as unseen."""
    moving = [gate for gate in data.gates if fields[gate].any()]
    if not moving or settings.reference not in data.counts:
        return MotionEstimate(fields)
    data = _without_shared_mu_map(data).only([settings.reference, *moving])
    images = EarlyImages.suiting(data, settings.n_init)(data)
    counts = data.counts[settings.reference]
    advantages = check_gates(data, fields, images, _exposures(data), counts)
    return _verdict(fields.clone(), advantages, estimated=False)


def _verdict(fields: Tensor, advantages: dict[int, Advantage], estimated: bool) -> MotionEstimate:
    rejected = rejected_gates(advantages, estimated) if advantages else ()
    fields[list(rejected)] = 0
    notes = []
    if rejected:
        names = ("gates " if len(rejected) > 1 else "gate ") + ", ".join(map(str, rejected))
        finding = (
            f"No motion was found in {names} that explains unseen counts better than none"
            if estimated
            else f"The motion given for {names} explains the counts worse than no motion"
        )
        notes.append(f"{finding}, so none was used there; motion.check=false keeps it.")
    scores = {gate: found.score for gate, found in advantages.items()}
    return MotionEstimate(fields, scores, rejected, tuple(notes))


def _with_alignment(estimate: MotionEstimate, data: GatedData, found: Alignment) -> MotionEstimate:
    # Later rounds run on every rank, and other processors may round differently.
    found = replace(found, velocity=data.ranks.share(found.velocity, 0))
    fields = gate_fields(data, found)
    fields[list(estimate.rejected)] = 0
    return replace(estimate, fields=fields, velocity=found.velocity, layout=found.layout())


def _without_shared_mu_map(data: GatedData) -> GatedData:
    """Leave out attenuation: the reference's mu-map would print its anatomy into every gate."""
    if data.study.mu_map is None or all(gate.mu_map is not None for gate in data.study.gates):
        return data
    parts = {gate: [part.with_mu_map(None) for part in own] for gate, own in data.parts.items()}
    return replace(data, parts=parts)


def _exposures(data: GatedData) -> Tensor:
    everything = tuple(range(data.subsets))
    return data.gather(
        {gate: JointModel(data.alone(gate)).sensitivity(everything) for gate in data.parts}
    )
