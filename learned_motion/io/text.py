"""Text and numbers as people and their editors write them."""

import codecs
import math
import re
import unicodedata
from pathlib import Path

from learned_motion.core.errors import InputError
from learned_motion.io.limits import MAX_TEXT_BYTES
from learned_motion.io.paths import WINDOWS_1252, reading, require

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Word processors put in other spaces and minus signs; DOS ends a file with Ctrl-Z.
_PLAIN = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")


def read_text(path: Path) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252 text, with any kind of line end."""
    with reading(path, "text"):
        with require(path).open("rb") as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
        if len(raw) > MAX_TEXT_BYTES:
            raise InputError(
                f"{path} is above the limit of {MAX_TEXT_BYTES >> 20} MB for a text file. "
                "Is it a data file?"
            )
        text = _decode(raw).rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path} holds binary data, where a text file is needed.")
    text = re.sub(r"\r{1,2}\n|\r", "\n", text).translate(_PLAIN)
    return re.sub(r"(?m)^```\w* *$", "", text)  # The fence of a block copied from a manual.


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if raw[start::2].count(0) > len(raw) / 3 and not raw[1 - start :: 2].count(0):
            return raw.decode(encoding)
    return "".join(map(_decode_line, raw.splitlines(keepends=True)))


def _decode_line(raw: bytes) -> str:
    """Any other code page is kept byte for byte, for `paths.locate` to try on a file's name."""
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1").translate(WINDOWS_1252)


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
