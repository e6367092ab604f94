"""Presets: the files of the Hydra config groups in `conf/`, which set several keys at once."""

from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import yaml

CONF = Path(str(files("learned_motion.conf")))


def group_options(group: str) -> list[str]:
    """Return the names of a group's presets."""
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def default_choices(command: str) -> dict[str, str | None]:
    """Return the preset that a command takes from each group unless told otherwise."""
    path = CONF / f"{command}.yaml"
    entries = yaml.safe_load(path.read_bytes())["defaults"] if path.is_file() else []
    return {key: name for entry in entries if entry != "_self_" for key, name in entry.items()}


def describe(group: str, name: str) -> str:
    """Return the comment with which a preset opens."""
    opening = (CONF / group / f"{name}.yaml").read_text(encoding="utf-8").partition("\n\n")[0]
    comments = (line[2:] for line in opening.splitlines() if line.startswith("# "))
    return " ".join(line for line in comments if "@package" not in line)


def own_keys(group: str, name: str) -> Iterator[tuple[str, str, str]]:
    """Yield key, value and comment of the arguments that a preset hands to its network."""
    text = (CONF / group / f"{name}.yaml").read_text(encoding="utf-8")
    document = yaml.compose(text)
    for key, value in document.value if document else ():
        start, stop = value.start_mark.index, value.end_mark.index
        if comment := text[stop:].partition("\n")[0].strip("# "):
            yield key.value, text[start:stop], comment
