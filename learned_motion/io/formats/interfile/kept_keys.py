"""The keys of a sinogram's header that mean nothing here, but that STIR compares or needs.

STIR takes two sinograms as matching only if their bed positions and all of their scanners'
numbers agree, so what is written for a template must repeat them.
"""

from collections.abc import Mapping

from learned_motion.io.formats.interfile.header import Header
from learned_motion.io.formats.interfile.writing import Lines
from learned_motion.io.text import parse_number

BED_KEYS = ("start vertical bed position (mm)", "start horizontal bed position (mm)")
TOF_BINS = "Maximum number of (unmashed) TOF time bins"
TOF_SIZE = "Size of unmashed TOF time bins (ps)"
TOF_RESOLUTION = "TOF timing resolution (ps)"
_DIRECTIONS = ("axial", "transaxial")
_PARTS = ("blocks per bucket", "crystals per block", "crystals per singles unit")
SCANNER_KEYS = (
    "Maximum number of non-arc-corrected bins",
    "Default number of arc-corrected bins",
    *(f"Number of {part} in {way} direction" for part in _PARTS for way in _DIRECTIONS),
    "Number of detector layers",
    *(
        f"Distance between {part} in {way} direction (cm)"
        for part in ("crystals", "blocks")
        for way in _DIRECTIONS
    ),
    "Energy resolution",
    "Reference energy (in keV)",
    TOF_BINS,
    TOF_SIZE,
    TOF_RESOLUTION,
)
_WINDOW_KEYS = ("energy window lower level[1]", "energy window upper level[1]")
_OLDER_NAMES = {
    TOF_BINS: "Number of TOF time bins",
    TOF_SIZE: "Size of timing bin (ps)",
    TOF_RESOLUTION: "timing resolution (ps)",
    **{key: key.removesuffix("[1]") for key in _WINDOW_KEYS},
}


def read_kept_keys(header: Header) -> dict[str, str]:
    """Return those of the keys that a header gives as numbers. A study's metadata holds them."""
    kept = {}
    for key in (*SCANNER_KEYS, *_WINDOW_KEYS, *BED_KEYS):
        number = parse_number(header.text(key) or header.text(_OLDER_NAMES.get(key, key)))
        if number is not None:
            kept[key] = repr(number).removesuffix(".0")
    return kept


def exam_lines(kept: Mapping[str, str]) -> Lines:
    """Return the energy window and the bed position."""
    window: Lines = [(key, kept[key]) for key in _WINDOW_KEYS if key in kept]
    count: Lines = [("number of energy windows", 1)] if window else []
    return [*count, *window, *((key, kept[key]) for key in BED_KEYS if key in kept)]
