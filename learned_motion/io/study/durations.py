"""How long each gate lasted: as the study file, its header or STIR's `.gdef` file says."""

import math
from collections.abc import Sequence
from pathlib import Path

from learned_motion.core.errors import InputError, warn
from learned_motion.io.formats.interfile.gate_definitions import (
    definitions_of,
    gate_number,
    read_gate_definitions,
)
from learned_motion.io.formats.lazy_sinograms import statistics
from learned_motion.io.paths import locate, suffix_of
from learned_motion.io.study.gate_files import gate_numbers
from learned_motion.io.study.sinograms import SinogramFile
from learned_motion.io.text import parse_number

# Gates of equal duration differ by less than this in their counts, beyond noise.
_UNEQUAL_COUNTS = 1.25


def counts_differ(totals: Sequence[float]) -> bool:
    """Tell whether gates with these counts are unlikely to have lasted equally long."""
    return max(totals) - 5 * max(totals) ** 0.5 > _UNEQUAL_COUNTS * min(totals)


def header_durations(files: Sequence[SinogramFile]) -> list[float | None]:
    return [file.interfile.duration if file.interfile else None for file in files]


def listed_durations(paths: Sequence[Path], definitions: Path) -> list[float]:
    """Return the duration that a `.gdef` file gives each of these gates, by their numbers."""
    listed = read_gate_definitions(definitions)
    numbers = [gate_number(path) for path in paths]
    durations = []
    for path, number in zip(
        paths, (gate_numbers(paths) or numbers) if None in numbers else numbers, strict=True
    ):
        duration = listed.get(-1 if number is None else number, 0)
        if duration <= 0:
            raise InputError(
                f"{definitions} gives no duration for {path.name}. List that gate there, leave it "
                "out, or state each gate's duration yourself."
            )
        durations.append(duration)
    return durations


def stated_durations(files: Sequence[SinogramFile]) -> tuple[list[float | None], Path | None]:
    """Return the durations that the files give, and the `.gdef` file if they come from one."""
    headers = header_durations(files)
    found = {definitions_of(file.path) for file in files}
    definitions = found.pop() if len(found) == 1 else None
    if definitions is None:
        return headers, None
    everything = read_gate_definitions(definitions)
    if set(everything.values()) == {1.0}:  # STIR needs the file, but uses only its numbers.
        return headers, None
    if all(headers) and any(gate_number(file.path) not in everything for file in files):
        return headers, None
    listed = listed_durations([file.path for file in files], definitions)
    pairs = [(own, it) for own, it in zip(headers, listed, strict=True) if own]
    if all(math.isclose(own, it, rel_tol=1e-3) for own, it in pairs):
        return [*listed], definitions
    # The header of a gate may give the length of the whole scan, which the gates share out.
    total = sum(duration for gate, duration in everything.items() if gate)
    is_whole = len(set(headers)) == 1 and 0.5 < total / pairs[0][0] < 1.01
    warn(
        f"{definitions} gives the gates {_spelt(listed)} s, but their headers {_spelt(headers)} s. "
        + (
            f"Those of {definitions.name} are used, as the headers seem to time the whole scan. "
            if is_whole
            else "Those of the headers are used. "
        )
        + "To choose, state each gate's duration."
    )
    return ([*listed], definitions) if is_whole else (headers, None)


def _spelt(durations: Sequence[float | None]) -> str:
    return ", ".join(f"{duration:g}" if duration else "none" for duration in durations)


def durations_to_write(
    files: Sequence[SinogramFile], wanted: str | None, noise: str | None
) -> list[float | None]:
    """Return the durations for `init duration=`; None leaves a gate's to its header."""
    paths = [file.path for file in files]
    if suffix_of(str(wanted)) == ".gdef":
        return [*listed_durations(paths, locate(str(wanted), Path()))]
    if wanted not in (None, "counts"):
        numbers = [parse_number(word) for word in str(wanted).strip("[]").split(",")]
        if len(numbers) not in (1, len(files)) or None in numbers:
            raise InputError(
                f"Cannot use duration={wanted}: give one number, {len(files)} numbers with "
                "commas between them, a .gdef file, or 'counts'."
            )
        return numbers * (len(files) // len(numbers))
    stated, definitions = stated_durations(files)
    if wanted is None and definitions:
        return stated
    if wanted is None and not any(stated) and (definitions := _other_definitions(paths)):
        return [*listed_durations(paths, definitions)]
    if wanted is None and (any(stated) or noise == "gaussian"):
        return [None] * len(files)
    totals = [statistics(file.data).total for file in files]
    least = min(totals)
    if wanted is None and not (least > 0 and counts_differ(totals)):
        return [None] * len(files)
    if wanted is None:
        warn(
            "No header gives a duration and the gates' counts differ, so durations are written "
            "in proportion to the counts. Give duration= for an image in counts per second."
        )
    if not least > 0:
        raise InputError("duration=counts needs counts in every gate. Leave the empty ones out.")
    mean = sum(duration or 1.0 for duration in stated) / len(files)
    return [float(f"{total / sum(totals) * len(files) * mean:.5g}") for total in totals]


def _other_definitions(gates: list[Path]) -> Path | None:
    """Return a folder's one `.gdef` file that lists these gates, but is named for no files."""
    folder, numbers = gates[0].parent, set(gate_numbers(gates) or ())
    entries = list(folder.iterdir())
    named = {file.name.rpartition("_g")[0].casefold() for file in entries}
    found = [it for it in entries if suffix_of(it) == ".gdef" and it.stem.casefold() not in named]
    listed = read_gate_definitions(found[0]) if len(found) == 1 else {}
    if listed and listed.keys() - {0} == numbers and set(listed.values()) != {1.0}:
        warn(
            f"The durations are taken from {found[0]}, which is not named after the sinograms. "
            "Give duration= if it is not theirs."
        )
        return found[0]
    if found:
        warn(f"{found[0]} is not used for the durations. To use it, add duration={found[0]}.")
    return None
