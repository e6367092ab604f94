"""From a command's arguments to its checked keys, composed by Hydra.

Later sources win: the declared defaults, presets, a saved config, and what was typed.
"""

from argparse import ArgumentError, ArgumentParser
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic_core import to_jsonable_python

from learned_motion.cli.keys import keys_of
from learned_motion.cli.overrides import for_hydra, hidden, kinds_of, revealed, split, typed_path
from learned_motion.cli.presets import default_choices
from learned_motion.core.errors import InputError, suggest
from learned_motion.core.settings import Settings
from learned_motion.io.results.config import load_config, save_config

__all__ = ["compose", "gather", "save_config"]

REQUIRED = ...


def compose(name: str, arguments: Sequence[str]) -> dict[str, Any]:
    """Return all keys of a command as plain values, or raise an `InputError`.

    The keys of a variant, such as a method's, are there only if given, for its owner to check.
    """
    declared, config = keys_of(name), gather(name, arguments)
    for key, value in _leaves(config):
        if value is REQUIRED:
            raise InputError(f"{name} needs {key}=. See: learned-motion {name} --help")
    declared.parse({key: config[key] for key in declared.model_fields if key in config})
    return config


def gather(name: str, arguments: Sequence[str]) -> dict[str, Any]:
    """Return a command's keys before they are checked; those still missing are `REQUIRED`."""
    declared, saved = keys_of(name), {}
    words, overrides = _without_flags(arguments)
    typed = [split(word) for word in words]
    for prefix, key, text in typed:
        if key == "config":
            saved = load_config(Path(typed_path(text)))
        else:
            overrides += for_hydra(declared, prefix, key, text)
    for key, value in list(saved.items()):
        is_known = key in declared.model_fields or declared.variants[1]
        if not is_known or key in ("defaults", "hydra"):  # These would let a file import code.
            raise InputError(f"config= holds '{key}', which is no option of {name}.")
        if key in declared.presets and any(key == each for _, each, _ in typed):
            del saved[key]
        elif key in declared.presets:
            overrides.insert(0, f"{key}=[]")  # What was saved replaces the default preset.
        elif isinstance(value, str) and kinds_of(declared, key):
            saved[key] = {"kind": value}
    presets = {group: default_choices(name).get(group) for group in declared.presets}
    composed = _composed(_filled(declared, {}), presets, saved, overrides)
    return _filled(declared, composed)


def _composed(
    defaults: dict[str, Any], presets: dict[str, Any], saved: dict[str, Any], overrides: list[str]
) -> dict[str, Any]:
    import hydra  # Only now, so that the help starts at once.
    from hydra.core.config_store import ConfigStore
    from hydra.errors import HydraException, MissingConfigException
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    order = ["declared_keys", *({group: it} for group, it in presets.items()), "saved_keys"]
    nodes = {"declared_keys": defaults, "saved_keys": saved, "keys": {"defaults": order}}
    try:
        for name, node in nodes.items():
            ConfigStore.instance().store(name, _with_texts(node, _to_hydra))
        # Hydra would take a key such as init's `data` for a choice among the presets.
        with (
            hydra.initialize_config_module("learned_motion.conf", version_base="1.3")
            if presets
            else hydra.initialize(None, version_base="1.3")
        ):
            config = OmegaConf.to_container(hydra.compose("keys", overrides), resolve=True)
    except MissingConfigException as error:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        raise InputError(
            f"Unknown {group}={choice}. {suggest(choice, error.options or ())}"
        ) from None
    except (HydraException, OmegaConfBaseException, ValueError) as error:
        lines = [line for line in revealed(str(error)).splitlines() if line[:1].isalpha()]
        raise InputError(" ".join(lines[:2])) from None
    return _with_texts(config, lambda text: REQUIRED if text == "???" else revealed(text))


def _to_hydra(text: Any) -> str:
    return "???" if text is REQUIRED else hidden(text)


def _with_texts(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _with_texts(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_texts(item, change) for item in value]
    return change(value) if isinstance(value, str) or value is REQUIRED else value


def _filled(declared: type[Settings], given: Mapping[str, Any]) -> dict[str, Any]:
    """Add the declared default of each key that is missing. Optional groups stay out."""
    config: dict[str, Any] = {}
    for key, field in declared.model_fields.items():
        group, value = declared.group_of(key), given.get(key)
        if group and (isinstance(value, Mapping) or (key not in given and field.default)):
            config[key] = _filled(group, value or {})
        elif key in given:
            config[key] = value
        elif not group:
            default = field.get_default(call_default_factory=True)
            config[key] = REQUIRED if field.is_required() else to_jsonable_python(default)
    return config | {key: value for key, value in given.items() if key not in config}


def _without_flags(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the `key=value` words, and the overrides that stand for Hydra's flags."""
    parser = ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--config-dir", "--config-path", dest="folder", default="")
    parser.add_argument("--config-name", dest="name")
    try:
        flags, words = parser.parse_known_args(arguments)
    except ArgumentError as error:
        raise InputError(f"{error}.") from None
    if flags.name:
        return [f"config={Path(flags.folder, flags.name.removesuffix('.yaml'))}.yaml", *words], []
    folder = str(Path(flags.folder).absolute()).replace("'", "\\'")
    return words, [f"hydra.searchpath=['file://{folder}']"] if flags.folder else []


def _leaves(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, dict) and value:
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
