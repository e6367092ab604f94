"""YAML as plain data: mappings, lists and text. Nothing is interpolated, typed or run."""

import re
from collections.abc import Iterator
from itertools import count, pairwise
from pathlib import Path
from typing import Any

import yaml

from learned_motion.core.errors import InputError
from learned_motion.io.limits import MAX_NESTING, MAX_YAML_VALUES
from learned_motion.io.text import read_text

_QUOTED = re.compile(r'(?<=[\s\[{,:])"[^"\n]*"')
# An escape that a program would write, or else a lone backslash, which is a Windows separator.
_BACKSLASH = re.compile(r'(\\[\\"/ ]|\\x[89A-Fa-f][0-9A-Fa-f]|\\u[0-9A-Fa-f]{4}|\\U000\w{5})|\\')
_CURLY = re.compile(
    r"(?<=[\s\[{,])[\u201c\u201e\u2018\udc93]([^\n\"]*?)[\u201d\u201c\u2019\udc94](?=[\s\]},]|$)"
)
_TIGHT_KEY = re.compile(r"^( *(?:- +)?[a-z_]{2,}):(?=[^\s])", re.MULTILINE)


class _Loader(yaml.BaseLoader):
    def check_printable(self, data: str) -> None:
        """Allow the bytes of a code page, which `locate` decodes when it looks for a file."""
        super().check_printable(re.sub(r"[\udc80-\udcff]", " ", data))


def read_yaml(path: Path) -> Any:
    """Return the document with every scalar as text, or None where it is `null` or `~`.

    Numbers are left to the schema, so that `1e-3`, `010` and a file called `no` all mean what
    they seem to.
    """
    text = read_text(path)
    try:
        documents = _documents(text, path)
    except RecursionError:
        raise InputError(
            f"{path} is above the limits of {MAX_YAML_VALUES:,} values and {MAX_NESTING} "
            "levels of nesting, counting its aliases. Put long lists in files of their own."
        ) from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        raise InputError(
            f"{path}, line {line + 1}: not valid YAML ({error.problem}). Check the indentation, "
            "and put names that hold ': ', '#', commas or brackets in single quotes."
        ) from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path} is not a YAML text file: {str(error).splitlines()[0]}.") from None
    documents = [document for document in documents if document not in (None, "")]
    if len(documents) > 1:
        raise InputError(f"{path} holds several YAML documents. Remove the '---' between them.")
    return documents[0] if documents else None


def _documents(text: str, path: Path, tab_widths: tuple[int, ...] = (4, 2, 8)) -> list[Any]:
    """Parse with the first width of a tab that lines it up with the spaces around it."""
    tidied = _tidied(text.expandtabs(tab_widths[0]))
    try:
        counter = count()
        return [_plain(node, path, counter) for node in yaml.compose_all(tidied, _Loader)]
    except yaml.MarkedYAMLError:
        if "\t" not in text or len(tab_widths) == 1:
            raise
    return _documents(text, path, tab_widths[1:])


def _tidied(text: str) -> str:
    """Mend what YAML forbids but whose meaning is plain, keeping the line numbers."""
    lines = text.split("\n")
    first = next((at for at, line in enumerate(lines) if line.strip()[:1] not in ("", "#")), 0)
    if re.fullmatch(r"\w[^:]*", lines[first]) and ":" in "".join(lines[first + 1 :]):
        lines[first] = ""  # A title.
    text = _TIGHT_KEY.sub(r"\1: ", _CURLY.sub(r'"\1"', "\n".join(lines)))
    return _QUOTED.sub(
        lambda quoted: _BACKSLASH.sub(lambda found: found[1] or "\\\\", quoted[0]), text
    )


def _touch(first: Any, second: Any) -> bool:
    """Tell whether nothing but a comma lies between two nodes."""
    return bool(second.start_mark.index == first.end_mark.index + 1)


def _join_decimal(whole: Any, fraction: Any) -> bool:
    """Inside brackets, YAML ends a value at a decimal comma. Put such halves together again."""
    text = f"{whole.value},{fraction.value}" if _touch(whole, fraction) else ""
    if not re.fullmatch(r"-?[0-9]+,[0-9]+([eE][+-]?[0-9]+)?", text):
        return False
    whole.value = text
    return True


def _plain(node: yaml.Node, path: Path, counter: Iterator[int], depth: int = 0) -> Any:
    if next(counter) > MAX_YAML_VALUES or depth > MAX_NESTING:  # Aliases can make it endless.
        raise RecursionError
    if isinstance(node, yaml.SequenceNode):
        pairs = list(pairwise(node.value))
        # Only for a point or a spacing whose other commas have a space, as in [1,5, 2,5].
        touching = "".join("," if _touch(*pair) else " " for pair in pairs)
        if 3 <= len(pairs) <= 5 and ",," not in touching:
            halves = {id(second) for first, second in pairs if _join_decimal(first, second)}
            node.value = [item for item in node.value if id(item) not in halves]
        return [_plain(item, path, counter, depth + 1) for item in node.value]
    if isinstance(node, yaml.ScalarNode):
        null = node.style is None and node.value.lower() in ("~", "null")
        return None if null else node.value.strip()
    merged: dict[str, Any] = {}
    own: dict[str, Any] = {}
    pairs = list(pairwise(node.value))
    halves = {
        id(key)
        for (_, value), (key, empty) in pairs
        if not empty.value and _join_decimal(value, key)
    }
    node.value = [entry for entry in node.value if id(entry[0]) not in halves]
    for key_node, value_node in node.value:
        where = f"{path}, line {key_node.start_mark.line + 1}"
        if not isinstance(key_node, yaml.ScalarNode):
            raise InputError(f"{where}: a key must be a word. Remove the extra brackets.")
        key = re.sub(r"[ -]", "_", key_node.value.strip().lower())
        value = _plain(value_node, path, counter, depth + 1)
        if key == "<<":
            for base in reversed(value if isinstance(value, list) else [value]):
                if not isinstance(base, dict):
                    raise InputError(f"{where}: '<<' must name a mapping.")
                merged |= base
        elif key in own:
            raise InputError(
                f"{where}: '{key}' is given twice. Remove one, or start the next gate with '- '."
            )
        else:
            own[key] = value
    return merged | own
