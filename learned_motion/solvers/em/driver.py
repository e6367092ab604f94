"""The order of the work, for sinograms and events alike: Algorithm 1 of Öktem et al., widened.

Scatter, motion and the CT's place in the breath are each found with the help of the others. Then
comes the image. Every step is saved, so that a run can be resumed.
"""

from learned_motion.core.errors import InputError
from learned_motion.core.motion import Motion
from learned_motion.core.notes import Note, sentences
from learned_motion.core.result import Result
from learned_motion.motion.estimate import Estimate
from learned_motion.solvers.em.mlem import each_gate
from learned_motion.solvers.em.mmlem import one_image
from learned_motion.solvers.em.motion_round import motion_round
from learned_motion.solvers.em.preparation import data_notes
from learned_motion.solvers.em.settings import MmlemSettings
from learned_motion.solvers.em.source import Source


def drive(source: Source) -> Result:
    """Run `method=mmlem` or `method=mlem`, whichever the source's settings are for."""
    settings, context = source.settings, source.context
    if isinstance(context.model, Motion) and len(context.model.by_gate) != len(source.states):
        given, gates = len(context.model.by_gate), len(source.states)
        raise InputError(f"The Motion has fields for {given} gates, but the study has {gates}.")
    source.estimate_scatter()
    estimate = source.start
    if context.model is not None:
        source.place_ct(context.model)
    elif isinstance(settings, MmlemSettings) and context.motion.kind != "none":
        estimate = _alternate(source, settings)
    source.estimate_scatter()
    motion = estimate if context.model is None else context.model
    source.find_heart(motion)

    data, state = source.for_image()
    with source.stage("attenuation"):
        data.move_mu_maps(motion)
    if isinstance(settings, MmlemSettings):
        result = one_image(source, data, motion, estimate.verdict, state)
    else:
        result = each_gate(source, data, state)

    notes = [*data_notes(data), *estimate.verdict.notes(), *estimate.notes()]
    if context.resume and not (source.state.resumed or state.resumed):
        text = "There was no saved state to resume, so the run started from the beginning."
        notes.append(Note("nothing_resumed", text))
    details = {"prior": settings.prior, **result.details, "ranks": data.ranks.size}
    result = source.finished(result.updated(details=details | source.stage.details()))
    return result.updated(notes=sentences([*source.notes, *notes]))


def _alternate(source: Source, settings: MmlemSettings) -> Estimate:
    """Estimate the motion in rounds, or check the study's own fields in one."""
    context, filled = source.context, source.filled
    if len(filled) == 1:
        return source.start
    if context.estimator and settings.reference not in filled:
        raise InputError(
            f"The reference gate {settings.reference} holds no counts, so no other gate can be "
            f"matched to it. Choose another, such as reference={min(filled)}."
        )
    estimate, done = source.state.load("motion", Estimate)
    estimate = estimate or (None if context.estimator else source.start)
    for index in range(source.rounds if context.estimator else 1):
        if index >= done:
            with source.stage("motion"):
                estimate = motion_round(source.for_motion(), estimate, settings, context)
            source.state.save("motion", estimate, index + 1)
        if estimate is None or not estimate.moving:
            break
        if index == 0:
            source.place_ct(estimate)
            source.estimate_scatter()
    assert estimate is not None
    return source.amended(estimate)
