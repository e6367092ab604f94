"""Fitting the motion to each gate's own counts, with the gates divided among ranks."""

from dataclasses import replace
from statistics import median

import torch
from torch import Tensor

from learned_motion.core.progress import track
from learned_motion.motion.descend import descend
from learned_motion.motion.estimate import Estimate
from learned_motion.motion.terms.likelihood import likelihood_step
from learned_motion.solvers.em.choice import choose_plan
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.settings import MlemSettings


def fit_to_counts(data: GatedData, found: Estimate, updates: int) -> Estimate:
    """Reconstruct with the motion so far, and move that image to raise each gate's likelihood."""
    assert found.flow is not None
    assert found.prior is not None
    model, everything = JointModel(data, found), tuple(range(data.subsets))
    plan = choose_plan(data, None, MlemSettings.parse({"prior": "rdp"}), updates)
    image = model.crop(plan.run(model, label="Reconstructing with the motion")[0])

    def step(motion: Estimate) -> Estimate:
        ascents, sensitivities = {}, {}
        for gate, parts in track(data.parts.items(), "Fitting the motion to the counts"):
            own = JointModel(data.alone(gate), motion)
            ratio, _ = own.backproject_ratio(_with_margin(image, own.margin), everything)
            # The likelihood is that of the events, in whatever unit the data count them.
            size = median(part.count_size for part in parts)
            sensitivities[gate] = own.crop(own.sensitivity(everything)) / size
            ascents[gate] = own.crop(ratio) / size - sensitivities[gate]
        ascent, sensitivity = (data.gather(each)[data.gates] for each in (ascents, sensitivities))
        return likelihood_step(motion, image, ascent, sensitivity, data.settings.action)

    return descend(replace(found, prior=found.prior.anchored_at(found.flow.values)), step, 2)


def _with_margin(image: Tensor, margin: int) -> Tensor:
    return image[torch.arange(-margin, len(image) + margin).clamp(0, len(image) - 1)]
