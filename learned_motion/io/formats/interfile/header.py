"""Interfile headers: their keys, and the raw data file that they describe."""

import math
import re
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from learned_motion.acquisitions.cylindrical.geometry import PatientPosition
from learned_motion.core.errors import InputError
from learned_motion.io.limits import MAX_GATES
from learned_motion.io.paths import locate, require
from learned_motion.io.text import legible, parse_number, read_text

# A comment to STIR, which has no key for it: where the scanner's origin is in the patient.
ORIGIN_KEY = "; scanner origin in the patient (z, y, x in LPS mm)"

_KINDS = {
    "signedinteger": "i",
    "unsignedinteger": "u",
    "float": "f",
    "shortfloat": "f",
    "longfloat": "f",
}
POSITIONS: dict[PatientPosition, tuple[str, str]] = {
    "HFS": ("head_in", "supine"),
    "HFP": ("head_in", "prone"),
    "FFS": ("feet_in", "supine"),
    "FFP": ("feet_in", "prone"),
}


def squeezed(text: str) -> str:
    """Reduce a key or a word to what matters in it.

    >>> squeezed("!Matrix_Size [ 1 ]")
    'matrixsize[1]'
    """
    return re.sub(r"[\s_!%]", "", text).lower()


class Header:
    """The keys of one header. Case, spaces, `_` and `!` in a key do not matter."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._values: dict[str, list[str]] = {}
        for line in re.sub(r"\\[ \t]*\n", "", read_text(path)).split("\n"):
            key, *rest = re.split(r":[ \t]*=", line, maxsplit=1)
            key = squeezed(legible(key))
            if key == "endofinterfile":
                break
            if rest and (not key.startswith((";", "#")) or key == squeezed(ORIGIN_KEY)):
                self._values.setdefault(key, []).append(rest[0].strip())
        if "interfile" not in self._values:
            raise InputError(
                f"{path} is not an Interfile header, which starts with '!INTERFILE :='."
            )

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}: {problem}")

    def mentions(self, fragment: str) -> bool:
        """Tell whether any key holds `fragment`."""
        return any(squeezed(fragment) in key for key in self._values)

    def text(self, key: str) -> str:
        """Return a key's value without any comment after it, or "" if there is none."""
        return legible(self._typed(key))

    def _typed(self, key: str) -> str:
        found = [value.split(";")[0].strip() for value in self._values.get(squeezed(key), [])]
        values = [value for value in found if value]
        if len({squeezed(value) for value in values}) > 1:
            raise self.error(f"'{key}' is given as '{values[0]}' and '{values[-1]}'. Remove one.")
        return values[0].strip("\"'") if values else ""

    def word(self, key: str) -> str:
        return squeezed(self.text(key))

    def numbers(self, key: str) -> list[float]:
        """Return a list in braces, or a single number as a list, or [] if there is none."""
        text = self.text(key)
        words = re.split(r"[,\s]+", text.strip("{}, \t")) if "{" in text else [text]
        numbers = [parse_number(word) for word in words if word]
        if None in numbers:
            raise self.error(f"'{key}' must hold numbers, not '{text[:60]}'.")
        return [number for number in numbers if number is not None]

    def number(self, key: str, default: float | None = None) -> float:
        numbers = self.numbers(key)
        if len(numbers) == 1:
            return numbers[0]
        if numbers or default is None:
            raise self.error(f"'{key}' must be given as one number. Add or correct that line.")
        return default

    def integers(self, key: str) -> list[int]:
        numbers = self.numbers(key)
        if not numbers or any(number % 1 or abs(number) > 2**62 for number in numbers):
            raise self.error(f"'{key}' must be given in whole numbers. Add or correct that line.")
        return [int(number) for number in numbers]

    def count(self, key: str, default: int | None = None) -> int:
        """Return a positive whole number."""
        number = self.number(key, default)
        if number < 1 or number % 1:
            raise self.error(f"'{key}' must be a positive whole number, not {number:g}.")
        return int(number)

    def frames(self) -> int:
        frames = self.number("number of time frames", 1) or 1
        if not 0 < frames <= MAX_GATES or frames % 1:
            raise self.error(f"'number of time frames' must be from 1 to {MAX_GATES}.")
        return int(frames)

    def patient_position(self) -> PatientPosition | None:
        """Return how the patient lay, or None if the header does not say."""
        stated = [self.word(f"patient {key}") for key in ("orientation", "rotation")]
        stated = ["" if word in ("unknown", "other") else word for word in stated]
        if not any(stated):
            return None
        for position, (orientation, rotation) in POSITIONS.items():
            if (stated[0] or "headin", stated[1] or "supine") == (squeezed(orientation), rotation):
                return position
        raise self.error(
            f"the patient position '{' '.join(stated).strip()}' is not supported. 'patient "
            "orientation' must be head_in or feet_in, and 'patient rotation' supine or prone."
        )

    def scanner_origin(self) -> tuple[float, float, float] | None:
        origin = self.numbers(ORIGIN_KEY)
        return (origin[0], origin[1], origin[2]) if len(origin) == 3 else None

    def dtype(self) -> np.dtype[Any]:
        """Return the stored type. Interfile's defaults are unsigned and big-endian."""
        kind = _KINDS.get(self.word("number format") or "unsignedinteger")
        size = self.count("number of bytes per pixel")
        if kind is None or size not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
            raise self.error(
                f"{size}-byte '{self.text('number format')}' data cannot be read. "
                "'number format' must be float, signed integer or unsigned integer."
            )
        order = self.word("imagedata byte order").replace("-", "") or "bigendian"
        if order not in ("bigendian", "littleendian"):
            raise self.error("'imagedata byte order' must be LITTLEENDIAN or BIGENDIAN.")
        return np.dtype(f"{'>' if order == 'bigendian' else '<'}{kind}{size}")

    def scales(self, frame: int) -> list[float]:
        """Return the factors that turn the stored numbers of a frame (from 1) into values."""
        scales = self.numbers(f"image scaling factor[{frame}]")
        scales = scales or self.numbers("image scaling factor") or [1.0]
        units = parse_number(self.text("quantification units")) or 1.0
        if units != 1 and set(scales) not in ({1.0}, {units}):
            raise self.error("'quantification units' contradicts 'image scaling factor'.")
        return scales if units == 1 else [units]

    def refuse_zero_scale(self, hides_values: bool) -> None:
        """STIR writes a scale of 0 for a blank frame, which is no fault."""
        if hides_values:
            raise self.error("'image scaling factor' is 0, which blanks the data. Correct it.")

    def why_template(self) -> str | None:
        """Say how it shows that there are no data. STIR writes templates with an empty file."""
        if not self._typed("name of data file"):
            return "no data file is named"
        path = self.data_file()
        if not path.is_file():
            return f"{path.name} is missing"
        return None if path.stat().st_size else f"{path.name} is empty"

    def data_file(self) -> Path:
        name = self.text("name of data file")
        if not name:
            raise self.error("'name of data file' is missing. Add that line.")
        path = locate(name, self.path.parent)
        if PureWindowsPath(name).root and not path.is_file():
            # The header was written with a full path, and has been moved with its data since.
            return locate(PureWindowsPath(name).name, self.path.parent)
        return path

    def offset(self, index: str = "", default: float = 0) -> int:
        """Return the byte at which the data start, or with an `index` such as `[2]`, a frame."""
        start = self.number(f"data offset in bytes{index}", default)
        if start < 0 or start % 1:
            raise self.error(f"'data offset in bytes' cannot be {start:g}.")
        return int(start)

    def offsets(self, frames: int, shape: Iterable[int]) -> list[int]:
        """Return the byte at which each frame starts."""
        size = math.prod(shape) * self.dtype().itemsize
        first = self.number("data offset in bytes", 2048 * self.number("data starting block", 0))
        offsets = [self.offset("[1]", first)]
        for frame in range(2, frames + 1):
            offsets.append(self.offset(f"[{frame}]", offsets[-1] + size))
        return offsets

    def checked_data_file(self, frames: int, shape: tuple[int, ...]) -> Path:
        """Return the data file, if it is exactly as long as the header says."""
        path = self.data_file()
        try:
            require(path)
        except InputError as error:
            raise self.error(f"its data file {error}") from None
        itemsize = self.dtype().itemsize
        needed = max(self.offsets(frames, shape)) + math.prod(shape) * itemsize
        actual = path.stat().st_size
        if actual == 0:
            raise self.error(f"{path.name} is empty, as a template's is. Name a file with data.")
        if actual not in (needed, -(-needed // 512) * 512):  # Some writers fill the last block.
            raise self.error(
                f"the header describes {needed:,} bytes ({' x '.join(map(str, shape))} values of "
                f"{itemsize} bytes), but {path.name} has {actual:,}. Correct the header's sizes, "
                "number format or offset, or copy the data file again."
            )
        return path
