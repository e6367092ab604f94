"""The scanner of an Interfile header: its stated dimensions, completed from its name."""

import math
from collections.abc import Mapping

from learned_motion.acquisitions.cylindrical.geometry import Scanner
from learned_motion.io.formats.interfile.header import Header, squeezed
from learned_motion.io.formats.interfile.kept_keys import SCANNER_KEYS
from learned_motion.io.formats.interfile.writing import Lines

# By their names, as STIR defines them: rings, detectors per ring, inner radius, ring distance,
# depth of interaction and default bin size in mm, and the view offset in degrees.
_MODELS: dict[str, tuple[int, int, float, float, float, float, float]] = {
    "ECAT 931": (8, 512, 510.0, 13.5, 7.0, 3.129, 0),
    "ECAT 951": (16, 512, 510.0, 6.75, 7.0, 3.12932, 0),
    "ECAT 953": (16, 384, 382.5, 6.75, 7.0, 3.12932, -15),
    "ECAT 921, ECAT EXACT, EXACT": (24, 384, 412.5, 6.75, 7.0, 3.375, -15),
    "ECAT 925, ECAT ART": (24, 384, 412.5, 6.75, 7.0, 3.375, -15),
    "ECAT 961, ECAT HR": (24, 784, 412.0, 6.25, 7.0, 1.65, -13),
    "ECAT 962, ECAT HR+": (32, 576, 412.0, 4.85, 7.0, 2.25, 0),
    "ECAT 966, ECAT EXACT 3D, EXACT 3D, ECAT HR++": (48, 576, 412.0, 4.85, 7.0, 2.25, 0),
    "ECAT 1080, Biograph 16, 1080": (41, 672, 412.0, 4.0, 7.0, 2.0, 0),
    "Siemens mMR, mMR, 2008": (64, 504, 328.0, 4.0625, 7.0, 2.08626, 0),
    "Siemens mCT, mCT, 2011, 1104, 1094": (55, 672, 421.0, 4.054, 7.0, 2.005, 0),
    "PRT-1, RPT": (16, 384, 373.0, 6.75, 7.0, 3.1088, 0),
    "RATPET": (8, 112, 57.5, 6.25, 7.0, 1.65, 0),
    "HRRT": (104, 576, 234.765, 2.4375, 7.0, 1.21875, 0),
    "GE Advance, Advance": (18, 672, 463.475, 8.5, 8.4, 1.970177, 0),
    "GE Discovery LS, Discovery LS": (18, 672, 463.475, 8.5, 8.4, 1.970177, 0),
    "GE Discovery ST, Discovery ST": (24, 420, 443.1, 6.54, 8.4, 3.195, -4.54224),
    "GE Discovery STE, Discovery STE": (24, 560, 443.1, 6.54, 8.4, 2.397, -4.549),
    "GE Discovery RX, Discovery RX": (24, 630, 443.1, 6.54, 9.4, 2.13, -4.595),
    "GE Discovery 600, Discovery 600": (24, 512, 404.95, 6.54, 8.4, 2.3974, -4.549),
    "GE Discovery 690, Discovery 690": (24, 576, 405.1, 6.54, 9.4, 2.1306, -5.021),
    "GE Discovery 710, Discovery 710": (24, 576, 405.1, 6.54, 9.4, 2.1306, -5.021),
    "GE Signa PET/MR, PET/MR Signa, Signa PET/MR": (45, 448, 311.8, 5.56, 8.5, 2.01565, -5.23),
}
_BY_NAME = {squeezed(name): model for names, model in _MODELS.items() for name in names.split(",")}

# Each key, and the mm in one of its units. The last two may be left out for any scanner.
_KEYS = (
    ("Number of rings", 1),
    ("Number of detectors per ring", 1),
    ("Inner ring diameter (cm)", 5),
    ("Distance between rings (cm)", 10),
    ("Average depth of interaction (cm)", 10),
    ("Default bin size (cm)", 10),
)
_OFFSET_KEY = "View offset (degrees)"
_MOST_DETECTORS = 100_000


def read_scanner(header: Header) -> Scanner:
    """Return the scanner. As in STIR, what the header states overrides the named model."""
    names = [header.text(key) for key in ("originating system", "Scanner type")]
    name = next((name for name in names if squeezed(name) in _BY_NAME), names[0] or names[1])
    model = _BY_NAME.get(squeezed(name))
    values = []
    for index, (key, unit) in enumerate(_KEYS):
        value = header.number(key, -1) * unit
        if value < 0 or (value == 0 and index < 4):
            if model is None and index < 4:
                known = ", ".join(names.split(",")[0] for names in _MODELS)
                raise header.error(
                    f"the scanner '{name}' is not known by name, and '{key}' is missing. "
                    f"Add that line, or set 'originating system' to one of: {known}."
                )
            value = model[index] if model else 0.0
        values.append(round(value, 9))
    if any(count % 1 or count > _MOST_DETECTORS for count in values[:2]):
        raise header.error("the numbers of rings and detectors must be whole and plausible.")
    if not all(length == 0 or 1e-3 < length < 1e5 for length in values[2:]) or 0 in values[:4]:
        raise header.error("the scanner's dimensions are not plausible. They are given in cm.")
    if model and model[6] and not header.text(_OFFSET_KEY):
        raise header.error(
            f"it names the {name} without its view offset, by which the image is rotated. For "
            f"data measured on that scanner, add '{_OFFSET_KEY} := {model[6]:g}'. For data "
            "simulated without it, give 0."
        )
    offset = math.radians(header.number(_OFFSET_KEY, 0))
    rings, detectors, radius, distance, depth, bin_size = values
    return Scanner(
        int(rings), int(detectors), radius, distance, depth, bin_size, offset, name or "userdefined"
    )


def scanner_lines(scanner: Scanner, bins: int, kept: Mapping[str, str]) -> Lines:
    """Return the header lines that describe a scanner to STIR."""
    values = (
        scanner.rings,
        scanner.detectors_per_ring,
        scanner.inner_radius,
        scanner.ring_distance,
        scanner.depth_of_interaction,
        scanner.default_bin_size or scanner.radius * math.pi / scanner.detectors_per_ring,
    )
    lines: Lines = [("Scanner parameters", ""), ("Scanner type", scanner.name)]
    lines += [(key, value / unit) for (key, unit), value in zip(_KEYS, values, strict=True)]
    lines.append((_OFFSET_KEY, math.degrees(scanner.view_offset)))
    widest = dict.fromkeys(SCANNER_KEYS[:2], str(bins))
    further = dict(kept) if squeezed(scanner.name) in _BY_NAME else widest | dict(kept)
    lines += [(key, further[key]) for key in SCANNER_KEYS if key in further]
    return [("originating system", scanner.name), *lines, ("End scanner parameters", "")]
