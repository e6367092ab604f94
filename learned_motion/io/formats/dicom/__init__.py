"""DICOM series. The modules of this package are imported late, since pydicom takes long."""

from pathlib import Path

from learned_motion.io.paths import first_bytes


def is_dicom(path: Path) -> bool:
    """Recognise DICOM by its mark or, in old files that lack one, by its first group."""
    start = first_bytes(path, 132)
    return start[128:] == b"DICM" or (start[:2] == b"\x08\0" and start[3:4] == b"\0")
