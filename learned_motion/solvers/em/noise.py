"""Measuring how hard the noise pulls on the image."""

import math

from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.osem import osem

_UPDATES = 4


def sample_of(data: GatedData) -> GatedData:
    """Return the subsets on which the noise is measured."""
    return data.first_subsets(_UPDATES)


def gradient_noise(data: GatedData) -> float:
    """Return the standard deviation of the likelihood's gradient, in the unit of `strength`.

    Two random halves of the counts have the same expected gradient, so the difference of theirs
    is noise alone, whatever the motion or the errors of the model. It is measured at a rough
    image, and averaged over the voxels by their activity. A third of the views is enough.
    """
    sample = sample_of(data)
    model = JointModel(sample)
    image = osem(model, _UPDATES)
    everything = tuple(range(sample.subsets))
    first, second = (
        JointModel(half).ratios_and_logs(image, everything)[0] for half in sample.halves()
    )
    seen = model.total_sensitivity > 0
    noise = (first - second)[seen].abs() / model.prior_weights[seen]
    weights = (image * model.total_sensitivity)[seen]
    mean = float((noise * weights).sum() / weights.sum()) if weights.any() else 0.0
    # The mean absolute value, unlike the mean square, shrugs off stray counts outside the body.
    return mean * math.sqrt(math.pi / 2 * sample.subsets / data.subsets)
