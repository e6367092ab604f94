"""Setting attributes that were read elsewhere, so that the standard allows their values."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from pydicom import DataElement, Dataset, config
from pydicom.datadict import dictionary_VM, dictionary_VR
from pydicom.valuerep import MAX_VALUE_LEN, format_number_as_ds, validate_value

from learned_motion.io.text import parse_number

# Other programs match series by these, so they stay as they are even where they bend the rules.
_VERBATIM = ("PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID")
_CHOICES = {
    "PatientSex": ("M", "F", "O"),
    "CountsSource": ("EMISSION", "TRANSMISSION"),
    "MRAcquisitionType": ("2D", "3D"),
    "ScanningSequence": ("SE", "IR", "GR", "EP", "RM"),
}


def decimals(values: Iterable[Any]) -> list[str]:
    return [format_number_as_ds(round(float(value), 10) + 0.0) for value in values]


def carry(dataset: Dataset, metadata: Mapping[str, str], defaults: Mapping[str, Any]) -> None:
    """Set each attribute from `metadata`, or else to its default, where None is an empty value."""
    for keyword, default in defaults.items():
        value = _allowed(keyword, metadata.get(keyword, "")) or default
        vr = dictionary_VR(keyword)
        dataset.add(DataElement(keyword, vr, value, validation_mode=config.IGNORE))


def carry_if_known(dataset: Dataset, metadata: Mapping[str, str], keywords: Iterable[str]) -> None:
    known = [keyword for keyword in keywords if _allowed(keyword, metadata.get(keyword, ""))]
    carry(dataset, metadata, dict.fromkeys(known))


def _allowed(keyword: str, text: str) -> str:
    """Return the text in the form that its attribute needs, or "" if it has none."""
    if dictionary_VM(keyword) == "1":
        text = text.replace("\\", "/")  # DICOM would read two values.
    if keyword in _VERBATIM:
        return text
    vr = dictionary_VR(keyword)
    values = [_mended(vr, value.strip()) for value in text.split("\\")]
    try:
        for value in values:
            validate_value(vr, value, config.RAISE)
    except ValueError:
        return ""
    return "\\".join(value for value in values if value and value in _CHOICES.get(keyword, values))


def _mended(vr: str, value: str) -> str:
    if vr in ("DS", "IS"):
        number = parse_number(value)
        if number is None or (vr == "IS" and abs(number) >= 2**31):
            return ""
        return format_number_as_ds(number) if vr == "DS" else str(round(number))
    if vr in ("DA", "TM"):
        return re.sub(r"[.\-/]" if vr == "DA" else ":", "", value)[:13]
    if vr in ("SH", "LO"):  # Validators count bytes.
        return value.encode(errors="replace")[: MAX_VALUE_LEN[vr]].decode(errors="ignore")
    return value.upper() if vr == "CS" else value
