"""Reading a study's counts and fields, after the checks that must come before long work."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from learned_motion.core.errors import InputError
from learned_motion.core.motion import Motion, State
from learned_motion.core.notes import Note
from learned_motion.core.study import Study
from learned_motion.motion.models.sampled import SampledModel
from learned_motion.solvers.budget import Budget
from learned_motion.solvers.em.cropping import Box
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.memory import check_memory
from learned_motion.solvers.em.settings import MlemSettings
from learned_motion.solvers.em.subsets import count_subsets
from learned_motion.solvers.ranks import Ranks


def load_data(
    study: Study,
    settings: MlemSettings,
    budget: Budget = Budget(),
    states: Sequence[State] = (),
    box: Box | None = None,
) -> GatedData:
    """Check the study, then read its counts. They are seen from the `box`, if there is one."""
    part = box.of_study(study) if box else study
    subsets = _checked_subsets(part, settings, budget)
    data = GatedData.load(part, settings, subsets, budget, states)
    return replace(data, whole_size=study.grid.size)


def _checked_subsets(study: Study, settings: MlemSettings, budget: Budget) -> int:
    """Return the number of subsets, once it is clear that the EM family can take the study."""
    if study.noise != "poisson":
        raise InputError(
            "method=mmlem and method=mlem need counts, but the study says 'noise: gaussian'. Use "
            "method=lddmm, transport, metamorphosis, optical_flow, tv_time, tv or fbp."
        )
    subsets = count_subsets(study, settings.subsets)
    check_memory(study, subsets, Ranks.current(), settings, budget)
    return subsets


def given_motion(study: Study, settings: MlemSettings) -> Motion:
    """Return the study's own motion, as seen from the reference gate.

    One gate may lack a field: the one from which the others' fields start.
    """
    reference = settings.reference
    missing = [index for index, gate in enumerate(study.gates) if gate.motion is None]
    if len(missing) > 1:
        lacking = [index for index in missing if index != reference]
        raise InputError(
            f"motion=given needs a field for gate {lacking[0]}. Add 'motion: FILE' to that gate "
            "in the study, or use motion=learned."
        )
    fields = torch.zeros(len(study.gates), study.grid.ndim, *study.grid.shape)
    for index, gate in enumerate(study.gates):
        if gate.motion is not None:
            fields[index] = gate.motion
    anchored = SampledModel.on(study.grid, fields).anchored_at(reference)
    return Motion(study.grid, anchored.values, settings.action)


def data_notes(data: GatedData) -> list[Note]:
    """Return what the user should know about the counts."""
    empty = {state.gate for state in data.states} - {data.states[k].gate for k in data.gates}
    text = "Gate {gate} holds no counts and was left out."
    return [
        Note("empty_gate", text, {"gate": gate}) for gate in sorted(each or 0 for each in empty)
    ]
