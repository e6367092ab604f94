"""`--help` and `--cfg`, made from the declarations of a command's keys."""

import inspect
import json
import shutil
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from learned_motion.cli import presets
from learned_motion.cli.commands import COMMANDS
from learned_motion.cli.config import REQUIRED, gather
from learned_motion.cli.keys import Variant, keys_of
from learned_motion.core.settings import Settings

Row = tuple[str, str]

_SHARED = [
    ("config=FILE", "start from the config.yaml of an earlier run"),
    ("threads=N", "CPU threads; by default OMP_NUM_THREADS, else one for each core"),
    ("--config-dir DIR", "look for presets in DIR too, such as DIR/experiment/mine.yaml"),
    ("--multirun", "run each combination of values such as seed=0,1 into OUT/0, OUT/1, ..."),
    ("--cfg", "print the keys as YAML that config= reads, and stop"),
]
_KEY_WIDTH = 30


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
    """Return a command's keys with their defaults, for the presets chosen in `arguments`."""
    about = inspect.getdoc(keys_of(command)) or ""
    about = textwrap.indent(about, "  ", lambda line: line.startswith("learned-motion "))
    tables = (_table(title, rows) for title, rows in key_tables(command, arguments).items())
    return "\n\n".join([f"Usage: learned-motion {command} [key=value ...]", about, *tables])


def key_tables(command: str, arguments: Sequence[str] = ()) -> dict[str, list[Row]]:
    """Return, by title, tables of `key=default` and its meaning."""
    declared, defaults = keys_of(command), presets.default_choices(command)
    chosen = dict(word.split("=", 1) for word in arguments if "=" in word)
    tables = {"Keys": [*_rows(declared, skipped=declared.presets), *_SHARED]}
    for group in declared.presets:
        names = presets.group_options(group)
        rows = [(f"{group}={name}", presets.describe(group, name)) for name in names]
        if settings := declared.group_of(group):
            rows += _rows(settings, f"{group}.")
        elif group in declared.model_fields:
            for name in set(names) & {chosen.get(group) or defaults.get(group)}:
                rows += [
                    (f"{group}.{k}={v}", about) for k, v, about in presets.own_keys(group, name)
                ]
        tables[f"{group}= (default: {defaults.get(group) or 'none'})"] = rows
    return tables | _variant_tables(*declared.variants)


def command_yaml(command: str, arguments: Sequence[str]) -> str:
    """Return the keys that the arguments come to, each with its help as a comment."""
    declared, config = keys_of(command), gather(command, arguments)
    key, variants = declared.variants
    owners: list[type[Settings]] = [declared]
    if variant := variants.get(str(config.get(key))):
        owners.append(variant.settings)
        fields = variant.settings.model_fields.items()
        config |= {name: _default(field) for name, field in fields if name not in config}
    return "\n".join(_yaml_lines(config, owners))


def _yaml_lines(config: Mapping[str, Any], owners: Sequence[type[Settings]]) -> Iterator[str]:
    import yaml

    for key, value in config.items():
        fields = (owner.model_fields[key] for owner in owners if key in owner.model_fields)
        comment = next((f"  # {field.description}" for field in fields if field.description), "")
        if value is REQUIRED:
            yield f"# {key}: (required){comment}"
        elif isinstance(value, dict) and value:
            yield f"{key}:{comment}"
            groups = [group for owner in owners if (group := owner.group_of(key))]
            yield from (f"  {line}" for line in _yaml_lines(value, groups))
        else:
            text = yaml.safe_dump([value], default_flow_style=True, allow_unicode=True, width=1e9)
            yield f"{key}: {text.strip()[1:-1]}{comment}"


def _default(field: FieldInfo) -> Any:
    return to_jsonable_python(field.get_default(call_default_factory=True))


def _as_typed(field: FieldInfo) -> str:
    return json.dumps(_default(field), separators=(",", ":")).replace('"', "")


def _rows(owner: type[Settings], prefix: str = "", skipped: Sequence[str] = ()) -> Iterator[Row]:
    for key, field in owner.model_fields.items():
        if key in skipped:
            continue
        name = prefix.removesuffix(".") if prefix and key == "kind" else prefix + key
        if group := owner.group_of(key):
            yield from _rows(group, f"{name}.")
        elif field.is_required():
            yield f"{name}=", f"(required) {field.description}"
        else:
            yield f"{name}={_as_typed(field)}", field.description or ""


def _variant_tables(key: str, variants: Mapping[str, Variant]) -> dict[str, list[Row]]:
    """List the variants, and then their keys, grouped by who takes them."""
    if not variants:
        return {}
    takers: dict[tuple[str, type], dict[str, FieldInfo]] = defaultdict(dict)
    for name, variant in variants.items():
        for option, field in variant.settings.model_fields.items():
            # Unrelated variants use some names, such as `prior`, for different things.
            lineage = reversed(variant.settings.__mro__)
            origin = next(base for base in lineage if option in getattr(base, "model_fields", ()))
            takers[option, origin][name] = field
    tables = {f"{key.title()}s": [(f"{key}={name}", it.summary) for name, it in variants.items()]}
    for (option, _), fields in takers.items():
        rows = tables.setdefault(
            f"Keys of {f'every {key}' if len(fields) == len(variants) else ', '.join(fields)}", []
        )
        first = next(iter(fields))
        if group := variants[first].settings.group_of(option):
            rows += _rows(group, f"{option}.")
            continue
        defaults = {name: _as_typed(field) for name, field in fields.items()}
        usual = max(defaults.values(), key=list(defaults.values()).count)
        others = [f"; {it} for {name}" for name, it in defaults.items() if it != usual]
        rows.append((f"{option}={usual}", (fields[first].description or "") + "".join(others)))
    return tables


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
