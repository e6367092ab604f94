"""Time of flight in STIR's sinograms: a fifth axis, outside the segments."""

from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry
from learned_motion.acquisitions.events.timing import MM_PER_PS
from learned_motion.acquisitions.events.tof_sinograms import TofGeometry
from learned_motion.io.formats.interfile.header import Header
from learned_motion.io.formats.interfile.kept_keys import (
    TOF_BINS,
    TOF_RESOLUTION,
    TOF_SIZE,
    read_kept_keys,
)
from learned_motion.io.formats.interfile.writing import Lines
from learned_motion.io.paths import about

_MASHING, _ORDER, _LABEL = "TOF mashing factor", "TOF bin order", "timing positions"


def timing_bins(geometry: CylindricalGeometry) -> int:
    return geometry.tof_bins if isinstance(geometry, TofGeometry) else 1


def with_timing(header: Header, geometry: CylindricalGeometry) -> CylindricalGeometry:
    """Return the geometry with the header's timing bins, if it has more than one."""
    bins = header.count("matrix size[5]", 1)
    if bins == 1:
        return geometry
    if header.word("matrix axis label[5]") != _LABEL.replace(" ", ""):
        raise header.error(f"for time-of-flight bins, 'matrix axis label [5]' must be {_LABEL}.")
    stated = {key: float(value) for key, value in read_kept_keys(header).items()}
    for key in (TOF_SIZE, TOF_RESOLUTION):
        if not stated.get(key, 0) > 0:
            raise header.error(f"time-of-flight bins need '{key}'. Add it to the scanner's keys.")
    unmashed = stated.get(TOF_BINS, 0)
    mashing = header.count(_MASHING, max(1, round(unmashed / bins)))
    if unmashed > 0 and unmashed // mashing != bins:
        raise header.error(
            f"{unmashed:g} time-of-flight bins with a '{_MASHING}' of {mashing} do not give the "
            f"{bins} of 'matrix size [5]'. Correct one of them."
        )
    with about(header.path):
        return TofGeometry(
            **vars(geometry),
            tof_bins=bins,
            tof_bin_size=mashing * stated[TOF_SIZE] * MM_PER_PS,
            tof_fwhm=stated[TOF_RESOLUTION] * MM_PER_PS,
            tof_mashing=mashing,
        )


def stored_places(header: Header, geometry: CylindricalGeometry) -> list[int]:
    """Return where in the file each timing bin is, from the lowest bin to the highest."""
    bins = timing_bins(geometry)
    rising = list(range(-(bins // 2), bins - bins // 2))
    order = header.integers(_ORDER) if bins > 1 and header.text(_ORDER) else rising
    if sorted(order) != rising:
        raise header.error(f"'{_ORDER}' must list each of {rising[0]} to {rising[-1]} once.")
    return [order.index(number) for number in rising]


def axis_lines(geometry: CylindricalGeometry) -> Lines:
    """Return the number of dimensions, and the fifth one if there is any."""
    if not isinstance(geometry, TofGeometry):
        return [("number of dimensions", 4)]
    return [
        ("number of dimensions", 5),
        ("matrix axis label [5]", _LABEL),
        ("!matrix size [5]", geometry.tof_bins),
        (_MASHING, geometry.tof_mashing),
    ]


def scanner_timing(geometry: CylindricalGeometry) -> dict[str, str]:
    """Return the scanner's keys that the timing bins rest on."""
    if not isinstance(geometry, TofGeometry):
        return {}
    return {
        TOF_BINS: str(geometry.tof_bins * geometry.tof_mashing),
        TOF_SIZE: f"{geometry.tof_bin_size / geometry.tof_mashing / MM_PER_PS:.9g}",
        TOF_RESOLUTION: f"{geometry.tof_fwhm / MM_PER_PS:.9g}",
    }


def describe_timing(geometry: CylindricalGeometry) -> list[tuple[str, str]]:
    if not isinstance(geometry, TofGeometry):
        return []
    bins = f"{geometry.tof_bins} bins of {geometry.tof_bin_size:.3g} mm"
    return [("Time of flight", f"{geometry.tof_fwhm / MM_PER_PS:.0f} ps, {bins}")]
