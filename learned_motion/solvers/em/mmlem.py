"""`method=mmlem`: Algorithm 1 of Öktem et al., ending in one image from all the counts."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from learned_motion.core.errors import InputError
from learned_motion.core.motion import Motion
from learned_motion.core.result import Result
from learned_motion.core.study import Study
from learned_motion.deform.fields import warp
from learned_motion.motion.summary import describe_motion
from learned_motion.solvers.em.choice import LARGE_STUDY_VOXELS, Choice, choose_plan
from learned_motion.solvers.em.cropping import Box, patient_box, smoothing_as_uncropped
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.memory import release_memory, result_fits
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.motion_round import MotionEstimate, count_rounds, motion_round
from learned_motion.solvers.em.plan import Plan
from learned_motion.solvers.em.preparation import data_notes, read_study
from learned_motion.solvers.em.settings import MmlemSettings
from learned_motion.solvers.em.stages import Stages
from learned_motion.solvers.em.state import SavedState, saved_without
from learned_motion.solvers.settings import Context


@dataclass(frozen=True, eq=False)
class _Iterate:
    template: Tensor
    log_likelihoods: tuple[float, ...] = ()


def solve_mmlem(
    study: Study,
    settings: MmlemSettings,
    context: Context,
    estimate: MotionEstimate | None = None,
    unaligned: Tensor | None = None,
    smoothing: float = 1.0,
) -> Result:
    """Find the motion, unless an `estimate` is at hand, and reconstruct the reference gate.

    `unaligned` is the mu-map as it was before any alignment, for the ungated image. `smoothing`
    multiplies a strength that is chosen from the data.
    """
    stage = Stages()
    with stage("reading"):
        box = None if estimate else _box(study, settings, context)
        data, given = read_study(study, settings, context, box)
    state = SavedState(data, context, "mmlem")
    with stage("motion"):
        start = box.cut(given) if box and given is not None else given
        estimate = estimate or _find_motion(data, start, settings, context, state)
    fields = estimate.fields
    with stage("attenuation"):
        data.move_mu_maps(fields)
    with stage("smoothness"):
        updates = settings.n_inner if settings.prior == "none" else None
        choice = state.once("choice", Choice, partial(choose_plan, data, fields, settings, updates))
        if box and choice.from_data and choice.plan.penalised:
            smoothing *= smoothing_as_uncropped(box, study, data, fields)
        choice = choice.with_prior(context.prior).scaled(smoothing)
    with stage("image"):
        image, curve = _reconstruct(JointModel(data, fields), choice.plan, state)
        moved = [warp(image[None, None], u[None], settings.action, "itk") for u in fields]
        gates = torch.cat(moved)[:, 0]
    with stage("uncorrected"):
        uncorrected = (
            _uncorrected(data, choice, fields, image, unaligned) if settings.uncorrected else {}
        )

    motion = Motion.from_voxels(data.study.grid, fields.cpu(), settings.action)
    result = Result(
        data.study.grid,
        "mmlem",
        image.cpu(),
        gates.cpu(),
        settings.reference,
        motion,
        describe_motion(
            motion, image.cpu(), settings.reference, estimate.scores, estimate.rejected
        ),
        uncorrected,
        convergence={"log_likelihood": list(curve)},
        details={**choice.details(), "ranks": data.ranks.size, **stage.details()},
        notes=(*data_notes(data), *estimate.notes, *state.notes()),
    )
    del data, state, estimate, fields, moved  # They make room for images on the whole grid.
    release_memory()
    return box.restored(result, given) if box else result


def _box(study: Study, settings: MmlemSettings, context: Context) -> Box | None:
    """Return the box to reconstruct, unless the whole grid is wanted or needed."""
    wanted = settings.crop
    if wanted is None:
        # Plain EM's iterates depend on the grid, and so may a user's own parts.
        free = settings.prior in ("rdp", "tv") and context.estimator_name is None
        large = len(study.gates) * study.grid.size > LARGE_STUDY_VOXELS
        wanted = free and large and not saved_without(context, "crop")
    if not wanted or study.noise != "poisson" or not result_fits(study, settings.memory_gb):
        return None
    return patient_box(study, settings)


def _find_motion(
    data: GatedData,
    given: Tensor | None,
    settings: MmlemSettings,
    context: Context,
    state: SavedState,
) -> MotionEstimate:
    if context.motion.kind == "none" or len(data.gates) == 1:
        still = data.zeros(len(data.study.gates), data.study.grid.ndim)
        return MotionEstimate(still if given is None else given)
    if given is None and settings.reference not in data.counts:
        raise InputError(
            f"The reference gate {settings.reference} holds no counts, so no other gate can be "
            f"matched to it. Choose another, such as reference={data.gates[0]}."
        )
    estimate, done = state.load("motion", MotionEstimate)
    if estimate is None and given is not None:
        estimate = MotionEstimate(given)
    for index in range(done, count_rounds(data, settings) if given is None else 1):
        estimate = motion_round(data, estimate, settings, context)
        state.save("motion", estimate, index + 1)
    assert estimate is not None
    return estimate


def _reconstruct(
    model: JointModel, plan: Plan, state: SavedState
) -> tuple[Tensor, tuple[float, ...]]:
    """Return the image and its curve. It starts uniform, so it depends on the motion alone."""
    saved, done = state.load("image", _Iterate)
    current = saved or _Iterate(model.uniform())
    for template, likelihood in plan.iterate(model, current.template, done, "Reconstructing"):
        current = _Iterate(template, (*current.log_likelihoods, likelihood))
        state.save_if_due("image", current, len(current.log_likelihoods))
    return model.crop(plan.filtered(model, current.template)), current.log_likelihoods


def _uncorrected(
    data: GatedData, choice: Choice, fields: Tensor, image: Tensor, unaligned: Tensor | None
) -> dict[str, Tensor]:
    """Reconstruct all gates as if still, and the reference alone, by the same rule as `image`."""
    images = {"ungated": image}
    if fields.any() or unaligned is not None:
        still = data if unaligned is None else data.with_mu_map(unaligned)
        model, plan, start = JointModel(still), choice.plan, None
        if plan.penalised:
            # The maximum does not depend on the start, and the mean of the gates is close to it.
            start = _mean_of_gates(data, fields, image).clamp(min=0.01 * model.uniform())
            start = start * (model.total_sensitivity > 0)
            plan = replace(plan, updates=max(plan.updates // 4, 1))
        images["ungated"], _ = plan.run(model, start, "Reconstructing without correction")
    reference = data.settings.reference
    if len(data.gates) > 1 and reference in data.counts:
        plan = choice.for_counts(data.counts[reference] / data.total_counts)

        def single_gate() -> Tensor:
            return plan.run(JointModel(data.alone(reference)), label="Reconstructing one gate")[0]

        images["single_gate"] = data.ranks.once(single_gate, reference)
    return {name: values.cpu() for name, values in images.items()}


def _mean_of_gates(data: GatedData, fields: Tensor, image: Tensor) -> Tensor:
    mean = torch.zeros_like(image)
    for index, counts in data.counts.items():
        moved = warp(image[None, None], fields[index, None], data.settings.action)
        mean += counts / data.total_counts * moved[0, 0]
    return mean
