"""`method=mmlem`: Algorithm 1 of Öktem et al., ending in one image from all the counts."""

import torch

from learned_motion.core.motion import Motion
from learned_motion.core.result import Result
from learned_motion.core.study import Study
from learned_motion.deform.fields import warp_like_itk
from learned_motion.motion.summary import describe_motion
from learned_motion.solvers.em.choice import choose_plan
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.motion_round import MotionEstimate, motion_round
from learned_motion.solvers.em.preparation import Stages, empty_gate_notes, given_fields, load_data
from learned_motion.solvers.em.settings import MmlemSettings
from learned_motion.solvers.settings import Context


def solve_mmlem(study: Study, settings: MmlemSettings, context: Context) -> Result:
    stage, kind = Stages(), context.motion.kind
    estimate = MotionEstimate(given_fields(study, settings)) if kind == "given" else None
    with stage("reading"):
        data = load_data(study, settings)
    with stage("motion"):
        for _ in range({"none": 0, "given": 1}.get(kind, settings.n_outer)):
            estimate = motion_round(data, estimate, settings, context)
    estimate = estimate or MotionEstimate(data.zeros(len(study.gates), study.grid.ndim))
    fields = estimate.fields
    data.move_mu_maps(fields)
    with stage("smoothness"):
        choice = choose_plan(data, fields, settings)
    with stage("image"):
        model = JointModel(data, fields)
        template, curve = choice.plan.run(model, label="Reconstructing")
    image = model.crop(template).cpu()
    motion = Motion.from_voxels(study.grid, fields.cpu(), settings.action)
    gates = [warp_like_itk(image[None, None], f[None], settings.action)[0] for f in fields.cpu()]
    return Result(
        study.grid,
        "mmlem",
        image,
        torch.cat(gates),
        settings.reference,
        motion,
        describe_motion(motion, image, settings.reference, estimate.scores, estimate.rejected),
        convergence={"log_likelihood": curve},
        details={**choice.details(), "seconds": stage.seconds},
        notes=(*empty_gate_notes(data), *estimate.notes),
    )
