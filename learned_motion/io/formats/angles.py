"""Lists of view angles, from text files as people and spreadsheets write them."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from learned_motion.core.errors import InputError
from learned_motion.io.formats.arrays import ARRAY_SUFFIXES, load_array
from learned_motion.io.paths import suffix_of
from learned_motion.io.tables import read_table

# Units, and the brackets of a printed array. Round ones elsewhere may mean a negative number.
_IGNORED = r"(?<=[0-9]) ?(deg|degrees?|rad|radians?)(?=[ \t]*([,;\n]|$))|[][{}'°]|^\s*\(|\)\s*$"
# More than two turns in "radians" is a list of degrees, unless it steps by a golden angle.
_MOST_RADIANS = 4 * math.pi + 0.01
_GOLDEN_ANGLES = np.pi * np.array([(5**0.5 - 1) / 2, 3 - 5**0.5, 5**0.5 - 1])


def read_angles(path: Path, views: int) -> list[float]:
    """Read a row or column of numbers, skipping comments, blank lines and title lines.

    A comma may separate numbers or mark decimals. The number of `views` tells which.
    """
    if suffix_of(path) in ARRAY_SUFFIXES:
        array = load_array(path)
        if array.size != max(array.shape) or not np.isfinite(array).all():
            raise InputError(f"{path} must hold one row of finite angles.")
        return array.astype(float).ravel().tolist()
    readings, problems = [], []
    for decimal_commas in (True, False):
        table = read_table(path, _IGNORED, decimal_commas)
        try:
            readings += _lists_in(table.numbers()) if table.rows else []
        except InputError as problem:
            problems.append(problem)
    if not readings:
        none = InputError(f"{path} holds no angles. Write one number on each line.")
        raise problems[-1] if problems else none
    fitting = [angles for angles in readings if len(angles) == views]
    if fitting and any(angles != fitting[0] for angles in fitting):
        line, cells = table.rows[0]
        raise InputError(
            f"{path}, line {line}: '{','.join(cells)[:40]}' may be one angle with a decimal comma "
            "or a view's number and its angle. Write the angles alone, with decimal points."
        )
    return (fitting or readings)[0]


def _lists_in(table: list[list[float]]) -> list[list[float]]:
    """Return all the values, and what is left without a leading count or a column of indices."""
    everything = [value for row in table for value in row]
    first = table[0][0]
    numbered = len(table) > 2 and first in (0, 1)
    if numbered and all(len(row) == 2 and row[0] == first + at for at, row in enumerate(table)):
        distinct = len(set(everything[1::2])) == len(table)
        return [everything[1::2], everything] if distinct else [everything]
    return [everything, everything[1:]] if table[0] == [len(everything) - 1] else [everything]


def to_radians(key: str, angles: Sequence[float]) -> tuple[float, ...]:
    return tuple(map(math.radians, angles) if key == "angles_deg" else angles)


def check_units(lists: Sequence[tuple[str, Sequence[float]]]) -> None:
    """Notice radians given as `angles_deg` or degrees as `angles_rad`, over all the gates."""
    override = "If they are right, add 'check_angles: false' to the geometry."
    degrees = {abs(angle) for key, angles in lists if key == "angles_deg" for angle in angles}
    if len(degrees) > 2 and max(degrees) <= 2 * math.pi + 0.01:
        raise InputError(
            f"angles_deg only reaches {max(degrees):.4g}, so these look like radians: "
            f"name them angles_rad. {override}"
        )
    for angles in (angles for key, angles in lists if key == "angles_rad"):
        largest, steps = max(map(abs, angles)), np.abs(np.diff(angles))[:, None]
        golden = len(steps) and np.isclose(steps, _GOLDEN_ANGLES, atol=2e-3).all(0).any()
        if largest > _MOST_RADIANS and not golden:
            raise InputError(
                f"angles_rad reaches {largest:.4g}, so these look like degrees: "
                f"name them angles_deg. {override}"
            )
