"""Finding the gates and corrections of a study in a folder of sinograms."""

import re
from pathlib import Path

from learned_motion.core.errors import InputError, warn
from learned_motion.io.formats.interfile.gate_definitions import (
    definitions_of,
    gate_number,
    read_gate_definitions,
)
from learned_motion.io.paths import locate, require
from learned_motion.io.study import gate_files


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
        for role, files in gate_files.sinograms_by_role(folder).items()
    }
    data = gate_files.only_family(roles.get("data", []), folder)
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
