"""`method=mlem`: every gate from its own counts."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from learned_motion.core.notes import Note, sentences
from learned_motion.core.progress import track
from learned_motion.core.result import Result
from learned_motion.core.study import Study
from learned_motion.solvers.em.choice import choose_plan
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.plan import Plan
from learned_motion.solvers.em.preparation import data_notes, given_motion, load_data
from learned_motion.solvers.em.priors import PLANS
from learned_motion.solvers.em.settings import MlemSettings
from learned_motion.solvers.em.stages import Stages
from learned_motion.solvers.em.state import SavedState
from learned_motion.solvers.settings import Context


@dataclass(frozen=True, eq=False)
class _Gates:
    """The image of every gate, and the log-likelihoods of those that are finished."""

    images: Tensor
    curves: dict[int, list[float]]


def solve_mlem(study: Study, settings: MlemSettings, context: Context) -> Result:
    """Reconstruct gate by gate. Given motion serves only to move the study's mu-map.

    The smoothness is chosen once, on the gate with the most counts, and scaled to the others'.
    """
    stage = Stages()
    with stage("reading"):
        data = load_data(study, settings, context.budget)
        motion = context.model
        if motion is None and context.motion.kind == "given":
            motion = given_motion(study, settings)
        data.move_mu_maps(motion)
    state = SavedState(data, context, "mlem")
    with stage("smoothness"):
        fullest = data.only([data.fullest])
        choose = partial(choose_plan, fullest, None, settings, prior=context.prior)
        plan = choose() if context.prior else state.once("choice", PLANS[settings.prior], choose)
    with stage("image"):
        plans = {
            index: plan.for_counts(counts / fullest.total_counts)
            for index, counts in data.counts.items()
        }
        gates = _reconstruct(data, plans, state)
    notes = data_notes(data)
    if study.mu_map is not None and motion is None and len(study.gates) > 1:
        text = "method=mlem finds no motion, so the study's mu-map was not moved."
        notes.append(Note("unmoved_mu_map", text))
    images = gates.images.cpu()
    return Result(
        study.grid,
        "mlem",
        images[settings.reference],
        images,
        settings.reference,
        convergence={f"log_likelihood_gate_{k}": curve for k, curve in gates.curves.items()},
        details={
            "prior": settings.prior,
            **plan.details(),
            "ranks": data.ranks.size,
            **stage.details(),
        },
        notes=sentences([*notes, *state.notes()]),
    )


def _reconstruct(data: GatedData, plans: dict[int, Plan], state: SavedState) -> _Gates:
    """Go through the gates in turns. In each, every rank makes one image and shares it."""
    ranks = data.ranks
    gates = state.load("gates", _Gates)[0] or _Gates(data.zeros(len(data.study.gates)), {})
    left = [index for index in data.gates if index not in gates.curves]
    turns = sorted({index // ranks.size for index in left})
    for turn in track(turns, "Reconstructing each gate"):
        batch = [index for index in left if index // ranks.size == turn]
        own = {k: plans[k].run(JointModel(data.alone(k))) for k in batch if ranks.owns(k)}
        for index in batch:
            image, curve = own.get(index, (data.zeros(), [0.0] * plans[index].iterations))
            gates.images[index] = ranks.share(image, index)
            likelihoods = torch.tensor(curve, dtype=torch.float64)
            gates.curves[index] = ranks.share(likelihoods, index).tolist()
        state.save_if_due("gates", gates, len(gates.curves))
    return gates
