"""Telling which gate each of a study's files belongs to."""

import re
from collections.abc import Sequence
from pathlib import Path

from learned_motion.core.errors import InputError, warn
from learned_motion.io.formats.interfile.header import Header
from learned_motion.io.patterns import families


def with_frames(files: Sequence[Path]) -> list[Path]:
    """Replace each Interfile sinogram that has several time frames by those frames."""
    frames = []
    for file in files:
        count = Header(file).frames() if file.suffix.lower() == ".hs" else 1
        frames += [Path(f"{file}:{n}") for n in range(1, count + 1)] if count > 1 else [file]
    return frames


def for_each_gate(files: Sequence[Path], gates: Sequence[Path], key: str) -> list[list[Path]]:
    """Give each gate its file of every family, such as `randoms_g*` and `scatter_g*`."""
    shares: list[list[Path]] = [[] for _ in gates]
    single_valued = key in ("mu_map", "motion", "angles_deg", "angles_rad")
    for family in [list(files)] if single_valued else families(files):
        if len(family) == 1 and key == "background" and len(gates) > 1:
            warn(
                f"All of {family[0].name} is added to each gate. It must hold one gate's counts, "
                "not the whole scan's."
            )
        if len(family) != len(gates) and (len(family) > 1 or key == "motion"):
            raise InputError(
                f"{key}= gives {len(family)} files such as {family[0].name} for {len(gates)} "
                "gates. Give one for each gate."
            )
        numbers, wanted = gate_numbers(family), gate_numbers(gates)
        if numbers and wanted and sorted(numbers) == sorted(wanted):
            family = [family[numbers.index(number)] for number in wanted]
        elif numbers and wanted and len({a - b for a, b in zip(numbers, wanted, strict=True)}) > 1:
            raise InputError(
                f"The files of {key}= are numbered {numbers}, but the gates {wanted}. "
                "Name the matching files."
            )
        for share, file in zip(shares, family * len(gates), strict=False):
            share.append(file)
    return shares


def gate_numbers(files: Sequence[Path]) -> list[int] | None:
    """Return the number in each file's name that tells it from the others, if there is one."""
    columns = zip(*(map(int, re.findall(r"[0-9]+", file.name)) for file in files), strict=False)
    distinct = [list(column) for column in columns if len(set(column)) == len(files) > 1]
    return distinct[0] if len(distinct) == 1 else None
