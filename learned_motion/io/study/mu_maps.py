"""Attenuation maps in 1/cm at 511 keV, from maps in other units and from CT."""

import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.errors import InputError
from learned_motion.core.units import WATER_PER_CM
from learned_motion.io.formats.images import ImageFile
from learned_motion.io.study.hounsfield import check_hounsfield, refuse_offset
from learned_motion.io.study.schema import MuUnits
from learned_motion.io.text import parse_number

_TO_PER_CM = {"1/cm": 1.0, "1/mm": 10.0, "1/m": 0.01}
# Carney et al., Med. Phys. 33 (2006): by tube voltage, the slope and intercept (1/cm) of the
# line for bone, against HU + 1000.
_BONE_LINES = {
    80: (3.64e-5, 6.26e-2),
    100: (4.43e-5, 5.44e-2),
    110: (4.92e-5, 4.88e-2),
    120: (5.10e-5, 4.71e-2),
    130: (5.51e-5, 4.24e-2),
    140: (5.64e-5, 4.08e-2),
}
_PLAUSIBLE_TISSUE = (0.025, 0.5)
_SAMPLED_VOXELS = 4_000_000


def hounsfield_to_mu(values: Tensor, kvp: float = 120.0) -> Tensor:
    """Convert a CT to 1/cm at 511 keV: one line from air to soft tissue, and one for bone.

    >>> hounsfield_to_mu(torch.tensor([-1000.0, 0.0, 1000.0]))
    tensor([0.0000, 0.0960, 0.1491])
    """
    slope, intercept = (
        float(np.interp(kvp, list(_BONE_LINES), column))
        for column in zip(*_BONE_LINES.values(), strict=True)
    )
    above_air = (values + 1000).clamp_(min=0)
    return torch.minimum(above_air * (WATER_PER_CM / 1000), above_air * slope + intercept)


def _is_ct(file: ImageFile) -> bool:
    """Tell whether an image is in Hounsfield units. No mu-map has values as low as air's."""
    return file.metadata.get("Modality") == "CT" or bool(file.image.values.min() < -700)


def to_mu_map(
    file: ImageFile, path: Path, units: MuUnits | None = None, offset: float | None = None
) -> Tensor:
    """Return the image in 1/cm, never negative. Unless `units` are stated, they are checked.

    An `offset` says that the image is a CT with water at that number, which is otherwise checked.
    """
    values, units = file.image.values, units if offset is None else "HU"
    if units == "HU" or (units is None and _is_ct(file)):
        if offset is None:
            check_hounsfield(values, path)
        if units is None and file.metadata.get("Modality") != "CT":
            warnings.warn(
                f"{path} is taken as a CT in Hounsfield units at 120 kV, and converted to "
                "511 keV. Add 'mu_map_units: HU' to the study to confirm that.",
                stacklevel=2,
            )
        kvp = parse_number(file.metadata.get("KVP", "")) or 120.0
        values = hounsfield_to_mu(values - offset if offset else values, kvp)
    elif units is not None and _is_ct(file):
        raise InputError(f"{path} looks like a CT, not a map in {units}. Set 'mu_map_units: HU'.")
    else:
        refuse_offset(values, path)
        values = values.clamp(min=0) * _TO_PER_CM[units or "1/cm"]
    if units is None:
        _check_tissue(values, path)
    return values


def _check_tissue(values: Tensor, path: Path) -> None:
    sampled = values.flatten()[:: values.numel() // _SAMPLED_VOXELS * 2 + 1]
    body = sampled[sampled > sampled.max() / 50]
    tissue = float(np.quantile(body.numpy(), 0.75)) if len(body) else 0.0
    if _PLAUSIBLE_TISSUE[0] <= tissue <= _PLAUSIBLE_TISSUE[1]:
        return
    likely = [
        units for units, factor in _TO_PER_CM.items() if 0.5 < tissue * factor / WATER_PER_CM < 2
    ]
    advice = (
        f"That suggests {likely[0]}: add 'mu_map_units: {likely[0]}' to the study"
        if likely
        else "Check that it is a mu-map or a CT with air at -1000, and rescale it"
    )
    raise InputError(
        f"The mu-map {path} is about {tissue:.3g} in the body, where water has {WATER_PER_CM} "
        f"per cm. {advice}. If the values are right, add 'mu_map_units: 1/cm'."
    )
