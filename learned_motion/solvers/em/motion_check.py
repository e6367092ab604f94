"""The self-check of a study's motion, with the gates divided among ranks."""

from dataclasses import replace

from torch import Tensor

from learned_motion.core.progress import track
from learned_motion.motion.estimators.alignment import Alignment
from learned_motion.motion.image_check import image_advantages
from learned_motion.motion.self_check import Advantage, advantage, smooth_reference
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.early_images import events_per_voxel
from learned_motion.solvers.em.motion_fit import gate_fields

# A large study has counts to spare.
_SUBSETS_OF_LARGE_STUDY = 4


def check_gates(
    unseen: GatedData, fields: Tensor, images: Tensor, exposures: Tensor, reference_counts: float
) -> dict[int, Advantage]:
    """Score every gate's field on `unseen`. `images` and `exposures` hold one for each gate."""
    settings = unseen.settings
    reference = smooth_reference(
        images[settings.reference],
        exposures[settings.reference],
        unseen.study.grid.spacing,
        events_per_voxel(unseen),
    )
    if unseen.large:
        unseen = unseen.first_subsets(_SUBSETS_OF_LARGE_STUDY)
    own = {
        gate: advantage(
            reference, fields[gate], settings.action, parts, images[gate], reference_counts
        )
        for gate, parts in track(unseen.parts.items(), "Checking the motion")
        if gate != settings.reference
    }
    return {
        gate: Advantage(*map(unseen.ranks.sum_number, own.get(gate, (0.0, 0.0))))
        for gate in unseen.gates
        if gate != settings.reference
    }


def check_trial(
    unseen: GatedData, trial: Alignment, images: Tensor, exposures: Tensor, others: Tensor | None
) -> tuple[Alignment, dict[int, Advantage]]:
    """Score motion that the other half of the counts gave; its poses alone, if they do as well.

    `images` are from all the counts. `others`, from the unseen ones, are for changing contrast.
    """

    def scored(motion: Alignment) -> tuple[Alignment, dict[int, Advantage]]:
        if others is not None:
            return motion, _check_changing_gates(unseen, motion, others, exposures)
        counts = 2 * unseen.counts[unseen.settings.reference]
        return motion, check_gates(unseen, gate_fields(unseen, motion), images, exposures, counts)

    rigid = [] if trial.poses is None else [replace(trial, velocity=0 * trial.velocity)]
    return max(map(scored, [*rigid, trial]), key=lambda it: sum(a.gain for a in it[1].values()))


def _check_changing_gates(
    unseen: GatedData, trial: Alignment, images: Tensor, exposures: Tensor
) -> dict[int, Advantage]:
    """Score the motion on `images` of the unseen counts, since no gate's predicts another's."""
    gates, grid = unseen.gates, unseen.study.grid
    reference = gates.index(unseen.settings.reference)
    found = image_advantages(images[gates], exposures[gates], grid, trial.to_reference(), reference)
    # Other processors may round differently, and all ranks must come to the same verdict.
    own = unseen.ranks.owns
    return {
        gates[index]: Advantage(*(unseen.ranks.sum_number(x * own(gates[index])) for x in both))
        for index, both in found.items()
    }
