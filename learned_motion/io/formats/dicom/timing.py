"""When in the scan, or where in the heartbeat or breath, a slice was taken."""

import re
from contextlib import suppress
from datetime import datetime

from learned_motion.core import exam
from learned_motion.io.formats.dicom.files import Slice

# Siemens' CT gives the phase in percent or in ms, as in TP35PC0900.
_SCAN_OPTION = re.compile(r"(?<![A-Z])TP(-?[0-9]+)(?:PC|MS)")
_PERCENT = re.compile(r"(-?[0-9]+(?:\.[0-9]+)?) ?% ?(in\b|ex\b|insp|exp|inh|exh)?", re.IGNORECASE)


def number(one: Slice, keyword: str) -> float | None:
    with suppress(TypeError, ValueError):
        return float(one.get(keyword))
    return None


def acquisition_stamp(one: Slice) -> str:
    """Return the DateTime that stands in place of an AcquisitionTime, if there is one."""
    stamps = [one.text(f"Frame{key}DateTime") for key in ("Acquisition", "Reference")]
    stamps += [] if one.get("AcquisitionTime") else [one.text("AcquisitionDateTime")]
    return next(filter(None, stamps), "")


def moment(one: Slice, kind: str) -> float | None:
    """Return the time of the `Acquisition`, `Content` or `Series` in seconds, with its date."""
    found = exam.stamped(acquisition_stamp(one), "+0000") if kind == "Acquisition" else None
    found = found or exam.moment(one.text(f"{kind}Date"), one.text(f"{kind}Time"))
    return None if found is None else (found - datetime(2000, 1, 1)).total_seconds()


def phase_in_scan_options(one: Slice) -> float | None:
    found = _SCAN_OPTION.search(one.text("ScanOptions").upper())
    return float(found[1]) if found else None


def phase_in_words(one: Slice, keyword: str) -> float | None:
    """Read `Gated, 30.0%`. Amplitudes go up with `In` and then down with `Ex`."""
    found = _PERCENT.findall(one.text(keyword))
    if not found:
        return None
    percent, direction = found[-1]
    return 200 - abs(float(percent)) if direction.lower().startswith("ex") else float(percent)
