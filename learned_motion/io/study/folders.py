"""Finding the gates and corrections of a study in a folder of sinograms."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from learned_motion.core.errors import InputError, warn
from learned_motion.io.formats.arrays import ARRAY_SUFFIXES
from learned_motion.io.formats.interfile.gate_definitions import (
    definitions_of,
    gate_number,
    read_gate_definitions,
)
from learned_motion.io.paths import locate, natural_order, require, suffix_of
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


def gates_listed_in(definitions: Path) -> list[Path]:
    """Return the sinograms that STIR reads for a `.gdef` file, in its order."""
    return [
        require(locate(f"{definitions.stem}_g{number}.hs", definitions.parent))
        for number, duration in read_gate_definitions(definitions).items()
        if number and duration
    ]


def _unlisted(gates: list[Path]) -> set[int | None]:
    """Return the numbers of the gates that their `.gdef` file leaves out, as STIR then does."""
    definitions = definitions_of(gates[0])
    if definitions is None:
        return set()
    listed = {gate for gate, duration in read_gate_definitions(definitions).items() if duration}
    present = {gate_number(file) for file in gates}
    if not listed & present:
        raise InputError(f"{definitions} lists none of the gates beside it. Correct its numbers.")
    if missing := sorted(listed - present - {0}):
        warn(f"{definitions} lists gate {missing[0]}, whose sinogram is missing.")
    if unlisted := present - listed:
        warn(f"{definitions} does not list {len(unlisted)} of the gates, so they are left out.")
    return unlisted


def from_folder(
    folder: Path, given: dict[str, list[Path]], noise: str | None
) -> tuple[list[Path], dict[str, list[Path]]]:
    """Find the gates, and the corrections whose names leave no doubt about what they are."""
    named = {file.resolve() for files in given.values() for file in files}
    roles = {
        role: [file for file in files if file.resolve() not in named]
        for role, files in _sinograms_by_role(folder).items()
    }
    data = _only_family(roles.get("data", []), folder)
    found = dict(given)
    if roles.get("weights") and "weights" not in given and str(noise).lower() == "gaussian":
        found["weights"] = roles["weights"]
    if roles.get("background") and "background" not in given:
        found["background"] = roles["background"]
        names = " ".join(file.name.lower() for file in roles["background"])
        kinds = set(re.findall("background|bkg|random|delayed|scatter", names))
        if len(kinds) > 1 and kinds not in ({"random", "scatter"}, {"delayed", "scatter"}):
            raise InputError(
                f"{folder} holds backgrounds that may count the same events twice "
                f"({', '.join(sorted(kinds))}). Choose with background=."
            )
    if roles.get("additive") and "background" not in found:
        raise InputError(
            f"{roles['additive'][0]} looks like STIR's additive term, which is not in counts. Give "
            "the randoms and scatter with background=. To do without, name the gates with data=."
        )
    if not given.keys() & {"multiplicative", "normalisation"}:
        if roles.get("multiplicative"):
            found["multiplicative"] = roles["multiplicative"]
        elif roles.get("factors"):
            raise InputError(
                f"{roles['factors'][0]} may hold efficiencies or their inverses. Name it with "
                "normalisation= if STIR multiplies the data by it (as 'Bin Normalisation From "
                "ProjData' does), or with multiplicative= if it multiplies the model. To leave "
                "it out, name the gates with data=."
            )
    unlisted = _unlisted(data)

    def kept(files: list[Path]) -> list[Path]:
        return [file for file in files if gate_number(file) not in unlisted]

    data, found = kept(data), {key: kept(files) for key, files in found.items()}
    used = {file for files in (data, *found.values()) for file in files}
    left = [file.name for files in roles.values() for file in files if file not in used]
    if left:
        warn(f"These files are not used: {', '.join(left)}.")
    return data, found


def _sinograms_by_role(folder: Path) -> dict[str, list[Path]]:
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


def _only_family(files: Sequence[Path], folder: Path) -> list[Path]:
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
