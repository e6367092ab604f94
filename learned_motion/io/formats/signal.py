"""Breathing signals as tables of time and value."""

import csv
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.errors import InputError
from learned_motion.io.text import parse_number, read_text

_TIME = re.compile(r"time|^t$|^t[\W_]|^(s|ms|sec|seconds)$", re.IGNORECASE)
_VALUE = re.compile(r"amplitude|value|signal|resp|breath", re.IGNORECASE)
_LIKE_A_NUMBER = re.compile(r"[+-]?[.,]?[0-9]")
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3, "min": 60.0, "minutes": 60.0}
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_FORM = "It needs two columns: the time in s from the start of the scan, and the value."

Row = tuple[int, list[str]]


def load_signal(path: Path) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return rising times in s, and the value at each. Rows that lack a value are passed over.

    Commas, semicolons, tabs or spaces part the columns. A header may name them, and may give the
    time in `ms` or `min`.
    """
    rows = _rows(read_text(path))
    whole = next((n for n, (_, cells) in enumerate(rows) if _numbers(cells) >= 2), None)
    if whole is None:
        raise InputError(f"{path} holds no rows of numbers. {_FORM}")
    first, start = rows[whole][1], _start_of_samples(rows, whole)
    header = next((cells for _, cells in rows[:start][::-1] if sum(map(bool, cells)) >= 2), [])
    time, value = _columns(path, header, first)
    samples = []
    for line, cells in rows[start:]:
        texts = [cells[column] if column < len(cells) else "" for column in (time, value)]
        numbers = list(map(parse_number, texts))
        damaged_time = numbers[0] is None and _LIKE_A_NUMBER.match(texts[0])
        if cells == header or (texts[1].lower() in _MISSING and not damaged_time):
            continue
        if None in numbers:
            bad = texts[numbers.index(None)]
            raise InputError(f"Line {line} of {path} has '{bad[:40]}' where a number is needed.")
        if any(cells[max(len(header), len(first)) :]):
            raise InputError(f"Line {line} of {path} has more columns than the first. {_FORM}")
        samples.append(numbers)
    table = np.array(samples, float).reshape(-1, 2)
    times, index = np.unique(table[:, 0], return_inverse=True)
    if len(times) < 2 or not np.ptp(table[:, 1]):
        raise InputError(f"The signal in {path} never changes. {_FORM}")
    steps = np.diff(table[:, 0])
    if min((steps > 0).mean(), (steps < 0).mean()) > 0.1:
        raise InputError(f"The times in {path} go up and down. Are its columns swapped? {_FORM}")
    words = re.split(r"[\W_]+", header[time].lower()) if time < len(header) else []
    unit = next((_SECONDS[word] for word in words if word in _SECONDS), 1.0)
    return times * unit, np.bincount(index, table[:, 1]) / np.bincount(index)


def has_signal_header(path: Path) -> bool:
    """Tell a signal from other tables, by a header that names its time and its value."""
    return any(_names_both(cells) for _, cells in _rows(read_text(path)))


def _names_both(cells: list[str]) -> bool:
    return len(cells) > 1 and any(map(_TIME.search, cells)) and any(map(_VALUE.search, cells))


def _start_of_samples(rows: list[Row], whole: int) -> int:
    """Step back from the first `whole` sample, over those with a missing or damaged number."""
    headed = any(_names_both(cells) for _, cells in rows[:whole])

    def is_sample(cells: list[str]) -> bool:
        if all(cell.lower() in _MISSING or parse_number(cell) is not None for cell in cells):
            return True
        if any(map(_TIME.search, cells)):
            return False
        if headed:
            return any(map(_LIKE_A_NUMBER.match, cells))
        # Without a header, a row such as `Rate,25` is a title.
        fits = len(cells) == len(rows[whole][1]) and _numbers(cells) > 0
        return fits and bool(_LIKE_A_NUMBER.match(cells[0]))

    return next((n for n in range(whole, 0, -1) if not is_sample(rows[n - 1][1])), 0)


def _rows(text: str) -> list[Row]:
    """Split the lines by the first separator that gives most of them two numbers."""
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not line.lstrip().startswith(("#", "%"))
    ]
    sample = [line for _, line in lines[:: len(lines) // 50 + 1]]
    mark = max(";\t|, ", key=lambda it: sum(_numbers(_cells(line, it)) >= 2 for line in sample))
    rows = ((number, _cells(line, mark)) for number, line in lines)
    return [(number, cells) for number, cells in rows if any(cells)]


def _cells(line: str, mark: str) -> list[str]:
    if mark == " ":
        return line.split()
    try:
        cells = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _numbers(cells: list[str]) -> int:
    return sum(parse_number(cell) is not None for cell in cells)


def _columns(path: Path, header: list[str], first: list[str]) -> tuple[int, int]:
    """Return the columns of the time and the value."""
    numeric = [n for n, cell in enumerate(first) if parse_number(cell) is not None]
    names = {n: header[n] if n < len(header) else "" for n in numeric}
    times = [n for n in numeric if _TIME.search(names[n])]
    others = [n for n in numeric if n not in times[:1]] if times else numeric[1:]
    values = others if len(others) == 1 else [n for n in others if _VALUE.search(names[n])]
    if len(values) != 1 or (not times and len(numeric) > 2):
        raise InputError(
            f"{path} has {len(numeric)} columns of numbers. Name two of them time_s and amplitude "
            "in a header, or leave the others out. Decimal commas need semicolons between columns."
        )
    return (times or numeric)[0], values[0]
