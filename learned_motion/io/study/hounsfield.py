"""Telling whether a CT's numbers are Hounsfield units, with air at -1000 and water at 0."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.core.errors import InputError

Values = NDArray[np.float32]

# What exporters leave added: DICOM's usual intercept, once or twice, and half of 16 bits.
_OFFSETS = (1024, 2048, 32768, -1024)
# Wide enough for an offset of 1000 to pass for one of 1024.
_AIR, _TISSUE = (-1080, -900), (-180, 150)
_LEAST_SHARE = 0.002
_SAMPLED_VOXELS = 1_000_000


def refuse_offset(values: Tensor, path: Path) -> None:
    """Refuse a CT whose air and soft tissue both lie a usual offset from their own numbers."""
    sample = _sample(values)
    for offset in _OFFSETS:
        if _has_offset(sample, offset):
            air, tissue = (np.median(_within(sample, it, offset)) for it in (_AIR, _TISSUE))
            other = {1024: " (or 1000)", -1024: " (or -1000)"}.get(offset, "")
            if offset == 1024 and tissue < 1012:
                offset, other = 1000, " (or 1024)"
            raise InputError(
                f"{path} seems to have air at {air:.0f} and soft tissue at {tissue:.0f}, where "
                f"Hounsfield units have -1000 and 0. That is an offset of {offset}{other}. Add "
                f"'mu_map_offset: {offset}' to the study to subtract it, or 'mu_map_offset: 0' if "
                "the values are right as they are."
            )


def check_hounsfield(values: Tensor, path: Path) -> None:
    """Refuse values that cannot be Hounsfield units, or that have no air around the body."""
    sample = _sample(values)
    if (sample > 63_000).mean() > _LEAST_SHARE and sample.min() >= 0:
        raise InputError(
            f"{path} has values near 65536 and none below 0, as a CT has whose negative numbers "
            "were read as unsigned: an offset of 65536. Export it again, as signed integers."
        )
    refuse_offset(values, path)
    if sample.min() > -300 and sample.max() < 256 and sample.any() and np.ptp(sample) > 0:
        raise InputError(
            f"{path} runs from {sample.min():.4g} to {sample.max():.4g}, so in Hounsfield units "
            "all of it would be water, with no air. If it is a mu-map, correct 'mu_map_units'. If "
            "the values are right, add 'mu_map_offset: 0' to the study."
        )
    corners = float(values[..., [0, 0, -1, -1], [0, -1, 0, -1]].median())
    if corners > -500:
        raise InputError(
            f"{path} is about {corners:.0f} in its corners, where air has -1000. If its values "
            "seem to have an offset, give water's number as 'mu_map_offset'; if its background "
            "was masked, set that to -1000. If the values are right, add 'mu_map_offset: 0'."
        )


def _has_offset(sample: Values, offset: int) -> bool:
    def share(window: tuple[int, int], shift: int = 0) -> float:
        return len(_within(sample, window, shift)) / len(sample)

    found = min(share(_AIR, offset), share(_TISSUE, offset))
    if found < _LEAST_SHARE:
        return False
    if offset < 0:
        # Scanners pad with -2048 or so. But they write nothing between that and air.
        body = share((-1950, -1100)) > 0.1 * share(_AIR)
        return body or share(_TISSUE) < 0.005 * share(_AIR)
    # Soft tissue and bone are 1000 apart too, but then fat, lungs or air lie below them.
    return share((-1100, _AIR[0] + 1000), offset - 1024) < 0.02 * share(_AIR, offset)


def _within(sample: Values, window: tuple[int, int], shift: int) -> Values:
    return sample[(sample > window[0] + shift) & (sample < window[1] + shift)]


def _sample(values: Tensor) -> Values:
    return values.flatten()[:: values.numel() // _SAMPLED_VOXELS * 2 + 1].numpy()
