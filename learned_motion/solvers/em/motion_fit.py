"""Fitting the motion to each gate's own counts, with the gates divided among ranks."""

from statistics import median

import torch
from torch import Tensor

from learned_motion.core.motion import Motion
from learned_motion.core.progress import track
from learned_motion.motion.estimators.alignment import Alignment
from learned_motion.motion.estimators.likelihood import likelihood_step
from learned_motion.solvers.em.choice import choose_plan
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.settings import MlemSettings

_LIKELIHOOD_STEPS = 2


def gate_fields(data: GatedData, alignment: Alignment) -> Tensor:
    """Return a pull field for every gate of the study; one without counts is still."""
    fields = data.zeros(len(data.study.gates), data.study.grid.ndim)
    fields[data.gates] = alignment.from_reference()
    return fields


def fit_to_counts(data: GatedData, alignment: Alignment, updates: int) -> Alignment:
    """Reconstruct with the motion so far, and move that image to raise each gate's likelihood."""
    fields = Motion.from_voxels(data.study.grid, gate_fields(data, alignment))
    model = JointModel(data, fields)
    plan = choose_plan(data, None, MlemSettings.parse({"prior": "rdp"}), updates)
    image = model.crop(plan.run(model, label="Reconstructing with the motion")[0])
    everything = tuple(range(data.subsets))
    for step in track(range(_LIKELIHOOD_STEPS), "Fitting the motion to the counts"):
        if step:
            fields = Motion.from_voxels(data.study.grid, gate_fields(data, alignment))
        ascents, sensitivities = {}, {}
        for gate, parts in data.parts.items():
            own = JointModel(data.alone(gate), fields)
            ratio, _ = own.backproject_ratio(_with_margin(image, own.margin), everything)
            # The likelihood is that of the events, in whatever unit the data count them.
            size = median(part.count_size for part in parts)
            sensitivities[gate] = own.crop(own.sensitivity(everything)) / size
            ascents[gate] = own.crop(ratio) / size - sensitivities[gate]
        ascent, sensitivity = (data.gather(each)[data.gates] for each in (ascents, sensitivities))
        alignment = likelihood_step(alignment, image, ascent, sensitivity, data.settings.action)
    return alignment


def _with_margin(image: Tensor, margin: int) -> Tensor:
    return image[torch.arange(-margin, len(image) + margin).clamp(0, len(image) - 1)]
