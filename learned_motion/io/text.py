"""Text and numbers as people and their editors write them."""

import json
import math
import re
import unicodedata
from pathlib import Path

from learned_motion.core.errors import InputError
from learned_motion.io.limits import MAX_TEXT_BYTES
from learned_motion.io.paths import reading, require

_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
# Word processors put in other spaces and minus signs; DOS ends a file with Ctrl-Z.
_PLAIN = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")


def read_text(path: Path) -> str:
    """Read UTF-8, UTF-16 or UTF-32 text, with any kind of line end.

    Text does not say what its code page is, so other bytes are kept, as Python keeps them in the
    names of files. `paths.locate` finds such a file, and `legible` spells other words.
    """
    with reading(path, "text"):
        with require(path).open("rb") as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
        if len(raw) > MAX_TEXT_BYTES:
            raise InputError(
                f"{path} is above the limit of {MAX_TEXT_BYTES >> 20} MB for a text file. "
                "Is it a data file?"
            )
        text = raw.decode(json.detect_encoding(raw), "surrogateescape").rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path} holds binary data, where a text file is needed.")
    text = re.sub(r"\r{1,2}\n|\r", "\n", text).translate(_PLAIN)
    return re.sub(r"(?m)^```\w* *$", "", text)  # The fence of a block copied from a manual.


def legible(text: str) -> str:
    """Read the bytes that `read_text` kept as those of the Western Windows code page."""
    return text.translate(_WINDOWS_1252).translate(_PLAIN)


def parse_number(text: str) -> float | None:
    """Return the finite number that `text` spells, with a decimal point or comma, or None.

    >>> parse_number("1,5"), parse_number("1E-3"), parse_number("nan")
    (1.5, 0.001, None)
    """
    plain = unicodedata.normalize("NFKC", text).strip().lower()
    plain = plain.replace(",", ".").replace("d", "e").replace("\u2013", "-")
    if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
        return None
    return float(plain)
