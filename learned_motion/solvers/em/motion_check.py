"""The self-check of a study's motion, with the gates divided among ranks."""

from torch import Tensor

from learned_motion.core.progress import track
from learned_motion.motion.self_check import Advantage, advantage, smooth_reference
from learned_motion.solvers.em.choice import is_large
from learned_motion.solvers.em.data import GatedData

# A large study has counts to spare.
_SUBSETS_OF_LARGE_STUDY = 4


def check_gates(
    unseen: GatedData, fields: Tensor, images: Tensor, exposures: Tensor, reference_counts: float
) -> dict[int, Advantage]:
    """Score every gate's field on `unseen`. `images` and `exposures` hold one for each gate."""
    settings = unseen.settings
    reference = smooth_reference(
        images[settings.reference], exposures[settings.reference], unseen.study.grid.spacing
    )
    if is_large(unseen):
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
