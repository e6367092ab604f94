"""`method=mmlem`: Algorithm 1 of Öktem et al., ending in one image from all the counts."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from learned_motion.core.errors import InputError
from learned_motion.core.motion import Motion, MotionModel
from learned_motion.core.notes import Note, sentences
from learned_motion.core.on_demand import deferred
from learned_motion.core.result import Result
from learned_motion.core.study import Study
from learned_motion.deform.fields import warp
from learned_motion.motion.estimate import Estimate
from learned_motion.motion.summary import describe_motion
from learned_motion.solvers.em.choice import choose_plan
from learned_motion.solvers.em.cropping import Box, patient_box, smoothing_as_uncropped
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.memory import release_memory, result_fits
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.motion_round import count_rounds, motion_round
from learned_motion.solvers.em.plan import Plan
from learned_motion.solvers.em.preparation import data_notes, given_motion, load_data
from learned_motion.solvers.em.priors import PLANS
from learned_motion.solvers.em.settings import MmlemSettings
from learned_motion.solvers.em.stages import Stages
from learned_motion.solvers.em.state import SavedState, saved_setting
from learned_motion.solvers.settings import Context


@dataclass(frozen=True, eq=False)
class _Iterate:
    template: Tensor
    log_likelihoods: tuple[float, ...] = ()


def solve_mmlem(
    study: Study,
    settings: MmlemSettings,
    context: Context,
    estimate: Estimate | None = None,
    unaligned: Tensor | None = None,
    smoothing: float = 1.0,
) -> Result:
    """Find the motion, unless an `estimate` is at hand, and reconstruct the reference gate.

    `unaligned` is the mu-map as it was before any alignment, for the ungated image. `smoothing`
    multiplies a strength that is chosen from the data.
    """
    stage = Stages()
    if settings.crop is None:
        settings = settings.model_copy(update={"crop": saved_setting(context, "crop")})
    with stage("reading"):
        box = None if estimate else _box(study, settings, context)
        data = load_data(study, settings, context.budget, box=box)
    grid, state = data.study.grid, SavedState(data, context, "mmlem")
    motion: MotionModel
    given = None
    if context.model is not None:
        motion, estimate = context.model, Estimate(())
    else:
        with stage("motion"):
            given = given_motion(study, settings) if context.motion.kind == "given" else None
            start = None if given is None else given.displacement
            start = box.cut(start) if box and start is not None else start
            motion = estimate = estimate or _find_motion(data, start, settings, context, state)
    with stage("attenuation"):
        data.move_mu_maps(motion)
    with stage("smoothness"):
        updates = settings.n_inner if settings.prior == "none" else None
        choose = partial(choose_plan, data, motion, settings, updates, context.prior)
        plan = choose() if context.prior else state.once("choice", PLANS[settings.prior], choose)
        if plan.from_data and plan.converges:
            smoothing *= smoothing_as_uncropped(box, study, data, motion) if box else 1
            plan = replace(plan, amount=smoothing * plan.amount)
    with stage("image"):
        image, curve = _reconstruct(JointModel(data, motion), plan, state)
    with stage("uncorrected"):
        uncorrected = (
            _uncorrected(data, plan, motion, image, unaligned) if settings.uncorrected else {}
        )
    image = image.cpu()
    sampled = Motion.of(motion, grid, data.states, settings.action)
    checks = describe_motion(sampled, image, settings.reference, estimate.verdict)
    details = {"prior": settings.prior, **plan.details(), "ranks": data.ranks.size}
    notes: list[Note | str] = [
        *data_notes(data),
        *_reference_notes(study, settings),
        *estimate.verdict.notes(),
        *estimate.notes(),
        *state.notes(),
    ]
    if box:
        image, sampled, details = box.pad(image), box.widened(sampled), details | box.details()
        uncorrected = {name: box.pad(values) for name, values in uncorrected.items()}
        if given is not None:
            motion = sampled = given
            given.displacement[list(estimate.verdict.rejected)] = 0
    del data, state, estimate
    release_memory()
    return Result(
        study.grid,
        "mmlem",
        image,
        deferred(len(study.gates), partial(_gate_image, image, sampled)),
        settings.reference,
        sampled,
        checks,
        uncorrected,
        convergence={"log_likelihood": list(curve)},
        details=details | stage.details(),
        notes=sentences(notes),
        motion_model=motion,
    )


def _reference_notes(study: Study, settings: MmlemSettings) -> list[str]:
    if not settings.reference or study.mu_map is None:
        return []
    return [
        f"The study's mu-map was taken to match the reference, gate {settings.reference}. If it "
        "shows another gate's position, choose that gate as the reference."
    ]


def _gate_image(image: Tensor, motion: Motion, gate: int) -> Tensor:
    return warp(image[None, None], motion.in_voxels(gate)[None], motion.action, "itk")[0, 0]


def _box(study: Study, settings: MmlemSettings, context: Context) -> Box | None:
    """Return the box to reconstruct, unless the whole grid is wanted or needed."""
    wanted = settings.crop
    if wanted is None:
        # Plain EM's iterates depend on the grid, and so may a user's own parts.
        free = PLANS[settings.prior].converges and not (context.prior or context.own_motion)
        wanted = free and context.budget.is_large(len(study.gates), study.grid.size)
    if not wanted or study.noise != "poisson" or not result_fits(study, settings.memory_gb):
        return None
    return patient_box(study, settings)


def _find_motion(
    data: GatedData,
    given: Tensor | None,
    settings: MmlemSettings,
    context: Context,
    state: SavedState,
) -> Estimate:
    start = Estimate(()) if given is None else Estimate.given(data.study.grid, given)
    if context.motion.kind == "none" or len(data.gates) == 1:
        return start
    if given is None and settings.reference not in data.counts:
        raise InputError(
            f"The reference gate {settings.reference} holds no counts, so no other gate can be "
            f"matched to it. Choose another, such as reference={data.gates[0]}."
        )
    estimate, done = state.load("motion", Estimate)
    if estimate is None and given is not None:
        estimate = start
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
    return model.crop(plan.finished(model, current.template)), current.log_likelihoods


def _uncorrected(
    data: GatedData, plan: Plan, motion: MotionModel | None, image: Tensor, unaligned: Tensor | None
) -> dict[str, Tensor]:
    """Reconstruct all gates as if still, and the reference alone, by the same rule as `image`."""
    images = {"ungated": image}
    if unaligned is not None or any(data.field(motion, gate) is not None for gate in data.gates):
        model = JointModel(data if unaligned is None else data.with_mu_map(unaligned))
        short, start = plan, None
        if plan.converges:
            # The mean of the gates is close to the maximum.
            start = _mean_of_gates(data, motion, image).clamp(min=0.01 * model.uniform())
            short = replace(plan, updates=max(plan.updates // 4, 1))
        images["ungated"], _ = short.run(model, start, "Reconstructing without correction")
    reference = data.settings.reference
    own = [index for index in data.gates if data.states[index].gate == reference]
    if 0 < len(own) < len(data.gates):
        plan = plan.for_counts(data.only(own).total_counts / data.total_counts)

        def single_gate() -> Tensor:
            return plan.run(JointModel(data.alone(*own)), label="Reconstructing one gate")[0]

        images["single_gate"] = data.ranks.once(single_gate, reference)
    return {name: values.cpu() for name, values in images.items()}


def _mean_of_gates(data: GatedData, motion: MotionModel | None, image: Tensor) -> Tensor:
    mean = torch.zeros_like(image)
    for gate, counts in data.counts.items():
        field, moved = data.field(motion, gate), image
        if field is not None:
            moved = warp(image[None, None], field[None], data.settings.action)[0, 0]
        mean += counts / data.total_counts * moved
    return mean
