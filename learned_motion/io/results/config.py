"""The `config.yaml` that repeats a run."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from learned_motion.core.atomic import atomic_file
from learned_motion.core.errors import InputError

_VERSION = 1
_LARGEST_BYTES = 1_000_000


def save_config(config: Mapping[str, Any], path: Path) -> None:
    """Write plain YAML that `config=PATH` reads back. Paths in it should be absolute."""
    plain = json.loads(json.dumps(dict(config), default=str))
    header = f"# learned-motion config, version {_VERSION}. Repeat with config=THIS_FILE out=NEW\n"
    with atomic_file(path) as draft:
        text = yaml.safe_dump(plain, sort_keys=False, allow_unicode=True, width=1000)
        draft.write_text(header + text, encoding="utf-8")


def load_config(path: Path) -> dict[str, Any]:
    """Read a saved config, or that of a result folder. Nothing in it is interpolated."""
    try:
        path = path / "config.yaml" if path.is_dir() else path
        if path.stat().st_size > _LARGEST_BYTES:
            raise InputError(f"config={path} is too large to be a config.yaml.")
        content = path.read_bytes()
        if any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(content)):
            raise InputError(f"config={path} uses YAML aliases. Write the values out.")
        config = json.loads(json.dumps(yaml.safe_load(content), default=str))
    except OSError as error:
        raise InputError(f"Cannot read config={path}: {error.strerror}.") from None
    except (yaml.YAMLError, RecursionError, TypeError) as error:
        raise InputError(f"config={path} is not YAML: {' '.join(str(error).split())}") from None
    version = re.search(rb"# learned-motion config, version (\d+)", content)
    if version and int(version[1]) > _VERSION:
        raise InputError(f"config={path} was written by a newer learned-motion. Upgrade it.")
    if not isinstance(config, dict):
        raise InputError(f"config={path} must hold 'key: value' lines.")
    model, from_file = config.get("model"), config.get("weights") not in (None, "shipped")
    if version and isinstance(model, dict) and model.get("name") == "default" and not from_file:
        model["name"] = "pairwise"  # What the early runs that saved this name trained.
    # Leave to replace or continue a result holds for one run only.
    return {key: value for key, value in config.items() if key not in ("overwrite", "resume")}
