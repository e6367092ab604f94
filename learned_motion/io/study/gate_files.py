"""Finding a study's files from folders and patterns, and telling which gate each belongs to."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from learned_motion.core.errors import InputError, warn
from learned_motion.io.formats.arrays import ARRAY_SUFFIXES
from learned_motion.io.formats.interfile.header import Header
from learned_motion.io.paths import natural_order, suffix_of
from learned_motion.io.patterns import families

# What the words in a file's name say about it. The first match counts.
_ROLES = {
    "unused": r"templ|truth|motion|angle|mu_?map|^(my_)?(fwd|line_integrals)",
    "weights": r"weight|inverse_?var",
    "additive": r"additive|(?<![a-z])add(?![a-z])",
    "factors": r"norm|acf|(?<![a-z])att(n|en|enuation)?(?![a-z])",
    "background": r"background|bkg|random|scatter|delayed",
    "multiplicative": r"efficienc|multiplicative|(?<![a-z])eff(?![a-z])",
}
_DATA = r"prompt"


def sinograms_by_role(folder: Path) -> dict[str, list[Path]]:
    """Sort a folder's sinograms by their names, into `data` and the roles of the others."""
    files = sorted(folder.iterdir(), key=natural_order)
    files = [file for file in files if file.is_file() and not file.name.startswith(".")]
    sinograms = [file for file in files if suffix_of(file) == ".hs"]
    roles = defaultdict(list)
    for file in sinograms or [file for file in files if suffix_of(file) in ARRAY_SUFFIXES]:
        name = file.stem.lower()
        matching = (role for role, words in _ROLES.items() if re.search(words, name))
        roles["data" if re.search(_DATA, name) else next(matching, "data")].append(file)
    return roles


def only_family(files: Sequence[Path], folder: Path) -> list[Path]:
    """Return the gates among a folder's unexplained sinograms, if it is clear which they are."""
    found = families(files)
    prompts = [family for family in found if re.search(_DATA, family[0].name.lower())]
    if not found:
        raise InputError(f"{folder} holds no sinograms (.hs or arrays). Name them with data=.")
    if len(prompts or found) > 1:
        examples = ", ".join(family[0].name for family in prompts or found)
        pattern = re.sub(r"[0-9]+", "*", (prompts or found)[0][0].name)
        raise InputError(
            f"{folder} holds several kinds of sinograms ({examples}). Name the gates with a "
            f"pattern such as data='{folder / pattern}', or as a list with commas."
        )
    return (prompts or found)[0]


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
