"""The last step of `method=mlem`: every gate from its own counts."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from learned_motion.core.notes import Note
from learned_motion.core.progress import track
from learned_motion.core.result import Result
from learned_motion.solvers.em.choice import choose_plan
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.plan import Plan
from learned_motion.solvers.em.priors import PLANS
from learned_motion.solvers.em.source import Source
from learned_motion.solvers.em.state import SavedState


@dataclass(frozen=True, eq=False)
class _Gates:
    """The image of every gate, and the log-likelihoods of those that are finished."""

    images: Tensor
    curves: dict[int, list[float]]


def each_gate(source: Source, data: GatedData, state: SavedState) -> Result:
    """Reconstruct gate by gate. Given motion has served only to move the study's mu-map.

    The smoothness is chosen once, on the gate with the most counts, and scaled to the others'.
    """
    settings, context, study = source.settings, source.context, data.study
    with source.stage("smoothness"):
        fullest = data.only([data.fullest])
        choose = partial(choose_plan, fullest, None, settings, prior=context.prior)
        kind = PLANS[settings.prior]
        plan = choose() if context.prior else state.once("choice", kind, choose, together=True)
    with source.stage("image"):
        plans = {k: plan.for_counts(n / fullest.total_counts) for k, n in data.counts.items()}
        gates = _reconstruct(data, plans, state)
    if study.mu_map is not None and context.motion.kind != "given" and len(study.gates) > 1:
        text = "method=mlem finds no motion, so the study's mu-map was not moved."
        source.notes.append(Note("unmoved_mu_map", text))
    images = gates.images.cpu()
    return Result(
        study.grid,
        "mlem",
        images[settings.reference],
        images,
        settings.reference,
        convergence={f"log_likelihood_gate_{k}": curve for k, curve in gates.curves.items()},
        details=plan.details(),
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
