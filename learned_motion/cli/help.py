"""`--help`, read from the comments in `conf/` so that it needs neither torch nor Hydra."""

import json
import re
import shutil
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

import yaml

from learned_motion.cli.config_files import CONF, group_options

COMMANDS = {
    "demo": "simulate the Derenzo study, reconstruct it and compare",
    "init": "write a study file for your sinograms",
    "reconstruct": "reconstruct a study into one motion-corrected image and a report",
    "register": "align two images, or align and average a 4D series",
    "info": "tell what a study, image, sinogram or weights file holds",
    "simulate": "write a simulated study with its truth",
    "project": "project an image into the layout of a STIR sinogram",
    "train": "train or fine-tune a registration network",
    "reproduce": "run one paper's experiments, with its figures beside ours",
}

_SHARED = [
    ("config=FILE", "start from the config.yaml of an earlier run"),
    ("threads=N", "CPU threads; by default OMP_NUM_THREADS, else one for each core"),
]
_LINE = re.compile(r"( *)(\w+):(?: +(\"[^\"]*\"|[^#]*?))?(?: +# *(.*))?")
_KEY_WIDTH = 30
METHOD_KEYS = Path(__file__).with_name("method_keys.json")

Row = tuple[str, str]


def overview() -> str:
    """Return the list of commands."""
    return "\n\n".join(
        [
            "Usage: learned-motion COMMAND [key=value ...]",
            "Motion-corrected reconstruction of gated PET and CT.",
            _table("Commands", list(COMMANDS.items())),
            "learned-motion COMMAND --help lists a command's keys; --version gives the version.",
        ]
    )


def command_help(command: str, arguments: Sequence[str] = ()) -> str:
    """Return a command's keys with their defaults, for the groups chosen in `arguments`."""
    path = CONF / f"{command}.yaml"
    chosen = dict(word.split("=", 1) for word in arguments if "=" in word)
    summary = COMMANDS[command]
    sections = [f"Usage: learned-motion {command} [key=value ...]"]
    sections.append(_introduction(path) or f"{summary[0].upper()}{summary[1:]}.")
    rows = [*_keys(path), *_SHARED]
    named = {key.partition("=")[0] for key, _ in rows}
    unused = [
        (f"{key}=", "accepted, with no effect") for key in ("out", "seed") if key not in named
    ]
    sections.append(_table("Keys", rows + unused))
    for group, default in _groups(path):
        choice = chosen.get(group, default)
        rows = [
            (f"{group}={name}", _introduction(CONF / group / f"{name}.yaml"))
            for name in group_options(group)
        ]
        for name in choice if isinstance(choice, list) else [choice]:
            rows += _keys(CONF / group / f"{name}.yaml", f"{group}.")
        sections.append(_table(f"{group}= (default: {default or 'none'})", rows))
    if command == "reconstruct":
        tables = json.loads(METHOD_KEYS.read_text(encoding="utf-8"))
        sections += [_table(title, list(rows.items())) for title, rows in tables.items()]
    return "\n\n".join(sections)


def _lines(path: Path) -> list[str]:
    return path.read_text(encoding="utf-8").splitlines() if path.is_file() else []


def _introduction(path: Path) -> str:
    """Return the comment with which a file opens."""
    opening = re.match(r"(#.*\n)*", "\n".join([*_lines(path), ""]))
    lines = opening[0].splitlines() if opening else []
    return "\n".join(line[2:] for line in lines if "@package" not in line)


def _groups(path: Path) -> Iterator[tuple[str, str | list[str] | None]]:
    for entry in (yaml.safe_load("\n".join(_lines(path))) or {}).get("defaults", []):
        for key, default in entry.items() if isinstance(entry, dict) else ():
            if group_options(group := key.removeprefix("optional ")):
                yield group, default


def _keys(path: Path, prefix: str = "") -> Iterator[Row]:
    """Yield `key=default` for each key, with the comment after it or above it."""
    lines = _lines(path)
    if any("@package _global_" in line for line in lines):
        prefix = ""
    for entry in (yaml.safe_load("\n".join(lines)) or {}).get("defaults", []):
        if isinstance(entry, str) and entry != "_self_":
            yield from _keys(path.with_name(f"{entry}.yaml"), prefix)
    parents: list[tuple[int, str]] = []
    above: list[str] | None = None  # None until the file's introduction has ended.
    for line in lines:
        if line.lstrip().startswith("#"):
            if above is not None:
                above.append(line.strip("# "))
            continue
        if match := _LINE.fullmatch(line.rstrip()):
            indent, key, default, comment = match.groups()
            parents = [parent for parent in parents if parent[0] < len(indent)]
            parents.append((len(indent), key))
            if default and key not in ("defaults", "kind", "_target_"):
                name = prefix + ".".join(part for _, part in parents)
                meaning = " ".join([*(above or []), comment or ""]).strip()
                if default.strip("'\"") == "???":
                    default, meaning = "", f"(required) {meaning}"
                yield f"{name}={default}", meaning
        above = []


def _table(title: str, rows: Sequence[Row]) -> str:
    width = min(max(len(key) for key, _ in rows), _KEY_WIDTH)
    columns = max(min(shutil.get_terminal_size((100, 24)).columns, 110), 60)
    lines = [
        textwrap.fill(
            " ".join(meaning.split()),
            columns,
            initial_indent=f"  {key:<{width}}  ",
            subsequent_indent=" " * (width + 4),
        )
        or f"  {key}"
        for key, meaning in rows
    ]
    return "\n".join([f"{title}:", *lines])
