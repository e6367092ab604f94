"""The last step of `method=mmlem`: one image from all the counts, and those to compare it with."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from learned_motion.core.motion import Motion, MotionModel
from learned_motion.core.result import Result
from learned_motion.deform.fields import warp
from learned_motion.motion.check import Verdict
from learned_motion.motion.summary import describe_motion
from learned_motion.solvers.em.choice import choose_plan
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.plan import Plan
from learned_motion.solvers.em.priors import PLANS
from learned_motion.solvers.em.settings import MmlemSettings
from learned_motion.solvers.em.source import Source, moved_gates
from learned_motion.solvers.em.state import SavedState


def one_image(
    source: Source, data: GatedData, motion: MotionModel, verdict: Verdict, state: SavedState
) -> Result:
    """Choose the smoothing, and reconstruct the motion's reference."""
    settings, prior, stage = source.settings, source.context.prior, source.stage
    assert isinstance(settings, MmlemSettings)
    with stage("smoothness"):
        updates = settings.n_inner if settings.prior == "none" else None
        choose = partial(choose_plan, data, motion, settings, updates, prior)
        kind = PLANS[settings.prior]
        plan = choose() if prior else state.once("choice", kind, choose, together=True)
        if plan.from_data and plan.converges:
            plan = replace(plan, amount=source.smoothing(motion) * plan.amount)
    with stage("image"):
        image, curve = source.image(data, motion, plan, state)
    with stage("uncorrected"):
        uncorrected = (
            _uncorrected(source, data, plan, motion, image) if settings.uncorrected else {}
        )
    image, grid = image.cpu(), data.study.grid
    sampled = Motion.of(motion, grid, source.states, settings.action)
    return Result(
        grid,
        "mmlem",
        image,
        moved_gates(image, sampled),
        settings.reference,
        sampled,
        describe_motion(sampled, image, settings.reference, verdict),
        uncorrected,
        convergence={"log_likelihood": list(curve)},
        details=plan.details(),
        motion_model=motion,
    )


def _uncorrected(
    source: Source, data: GatedData, plan: Plan, motion: MotionModel | None, image: Tensor
) -> dict[str, Tensor]:
    """Reconstruct all gates as if still, and the reference alone, by the same rule as `image`."""
    images, unaligned = {"ungated": image}, source.unaligned
    moves = source.beats or any(data.field(motion, gate) is not None for gate in data.gates)
    if (recorded := source.as_recorded(data)) or moves or unaligned is not None:
        counts = recorded or data
        model = JointModel(counts if unaligned is None else counts.with_mu_map(unaligned))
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
            counts = data.only(own) if data.is_shared else data.alone(*own)
            return plan.run(JointModel(counts), label="Reconstructing one gate")[0]

        images["single_gate"] = (
            single_gate() if data.is_shared else data.ranks.once(single_gate, reference)
        )
    return {name: values.cpu() for name, values in images.items()}


def _mean_of_gates(data: GatedData, motion: MotionModel | None, image: Tensor) -> Tensor:
    mean = torch.zeros_like(image)
    for gate, counts in data.counts.items():
        field, moved = data.field(motion, gate), image
        if field is not None:
            moved = warp(image[None, None], field[None], data.settings.action)[0, 0]
        mean += counts / data.total_counts * moved
    return mean
