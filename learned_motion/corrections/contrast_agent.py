"""Taking contrast agent out of a CT, where it would count as bone."""

from collections.abc import Sequence

import torch
from torch import Tensor

from learned_motion.core.grid import reduced_shape
from learned_motion.deform.smoothing import resize

# Without an agent, no soft tissue is above the first. No enhanced organ reaches the second.
_SOFT_HU, _BONE_HU = 60.0, 500.0
# Ribs are thinner than the first, and the marrow of a vertebra or a hip is within the second.
_ORGAN_MM, _MARROW_MM = 16.0, 32.0
_VOXEL_MM = 4.0
# At 511 keV iodine attenuates as its mass of water does. 1 mg/ml shows as 25 HU, but adds what
# 2 HU of bone do.
_IODINE_SHARE = 2 / 25


def without_contrast_agent(units: Tensor, spacing: Sequence[float]) -> Tensor:
    """Return Hounsfield units in which thick, enhanced tissue away from bone is soft tissue again.

    >>> ct = torch.zeros(40, 40)
    >>> ct[2:14, 2:14], ct[26:38, 26:38] = 260, 700
    >>> without_contrast_agent(ct, (4, 4))[[8, 32], [8, 32]].round()
    tensor([ 76., 700.])
    """
    from scipy import ndimage  # It is slow to import, and only a CT needs it.

    shape = units.shape[-len(spacing) :]
    small = resize(units, reduced_shape(shape, spacing, _VOXEL_MM)).numpy()

    def box(width: float) -> list[int]:
        sides = [max(round(width / max(mm, _VOXEL_MM)), 2) for mm in spacing]
        return [1] * (units.ndim - len(spacing)) + sides

    bone = ndimage.grey_closing(small > _BONE_HU, box(_MARROW_MM))
    organs = ndimage.grey_opening((small > _SOFT_HU) & ~bone, box(_ORGAN_MM))
    if not organs.any():
        return units
    # Their rims are lost to the coarse voxels.
    organs = ndimage.grey_dilation(organs, [min(side, 3) | 1 for side in box(_ORGAN_MM)]) & ~bone
    share = resize(torch.from_numpy(organs).float(), shape) * (1 - _IODINE_SHARE)
    return units - share.mul_((units - _SOFT_HU).clamp_(min=0)).mul_(units < _BONE_HU)
