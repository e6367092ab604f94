"""STIR's `.gdef` files, which list the number and duration of each gate."""

import re
from collections.abc import Sequence
from pathlib import Path

from learned_motion.core.atomic import atomic_file
from learned_motion.core.errors import InputError
from learned_motion.io.paths import locate
from learned_motion.io.tables import read_table

_GATE_NAME = re.compile(r"(.*)_g([0-9]+)", re.IGNORECASE)


def read_gate_definitions(path: Path) -> dict[int, float]:
    """Return the seconds of each gate by its number, in the order of the file.

    A gate that is listed several times, as for sorting list-mode data, lasts their sum.
    """
    table = read_table(path)
    words = [
        (line, cell, number)
        for (line, cells), numbers in zip(table.rows, table.numbers(), strict=True)
        for cell, number in zip(filter(None, cells), numbers, strict=True)
    ]
    if not words or len(words) % 2:
        raise InputError(
            f"{path} must list pairs of a gate's number and its duration, such as '1 50.5'."
        )
    durations: dict[int, float] = {}
    for (line, first, gate), (_, second, duration) in zip(words[::2], words[1::2], strict=True):
        if gate < 0 or gate % 1 or (gate and duration < 0):
            raise InputError(
                f"{path}, line {line}: '{first[:20]} {second[:20]}' is not a gate's number "
                "and its duration in seconds."
            )
        if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", second):
            raise InputError(
                f"{path}, line {line}: write {second.replace(',', '.')} or "
                f"{second.replace(',', '')}."
            )
        durations[int(gate)] = durations.get(int(gate), 0.0) + duration
    return durations


def save_gate_definitions(durations: Sequence[float], path: Path) -> None:
    with atomic_file(path) as temporary:
        lines = (f"{number} {duration:.9g}\n" for number, duration in enumerate(durations, 1))
        temporary.write_text("".join(lines))


def gate_number(file: Path) -> int | None:
    """Return the number in a name such as `prompts_g2.hs`."""
    name = _GATE_NAME.fullmatch(file.stem)
    return int(name[2]) if name else None


def definitions_of(file: Path) -> Path | None:
    """Return the `prompts.gdef` that STIR would read with `prompts_g2.hs`, if there is one."""
    name = _GATE_NAME.fullmatch(file.stem)
    path = locate(f"{name[1]}.gdef", file.parent) if name else None
    return path if path and path.is_file() else None
