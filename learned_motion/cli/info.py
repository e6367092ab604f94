"""`learned-motion info`."""

from collections.abc import Iterable
from pathlib import Path

from learned_motion.cli.config import compose
from learned_motion.core.errors import InputError
from learned_motion.io.describe import describe
from learned_motion.io.paths import locate, split_part


def run(arguments: list[str]) -> None:
    names, overrides = split_names(arguments)
    options = compose("info", overrides)
    names += [options["file"]] if options["file"] else []
    if not names:
        raise InputError("info needs a file or folder, as in: learned-motion info study.yaml")
    for name in names:
        print_rows(name, describe(locate(name, Path())))


def split_names(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Separate names of files, which may hold `=`, from `key=value` arguments."""

    def is_name(word: str) -> bool:
        key, equals, _ = word.partition("=")
        if split_part(word)[0].exists():
            return True
        return not word.startswith("-") and not (equals and key.lstrip("+").isidentifier())

    names = [word for word in arguments if is_name(word)]
    return names, [word for word in arguments if word not in names]


def print_rows(title: str, rows: Iterable[tuple[str, str]]) -> None:
    """Print labelled facts. A file's text cannot send control codes to the terminal."""
    listed = list(rows)
    width = max(len(label) for label, _ in listed)
    for line in [title, *(f"  {label:<{width}}  {fact}" for label, fact in listed)]:
        print("".join(letter if letter.isprintable() else " " for letter in line))
