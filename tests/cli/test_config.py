from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pydantic import Field

from learned_motion.cli.commands import COMMANDS
from learned_motion.cli.config import compose, gather, save_config
from learned_motion.cli.help import command_help, command_yaml
from learned_motion.cli.keys import CommandKeys, keys_of
from learned_motion.core.errors import InputError
from learned_motion.core.settings import Settings


def reconstruct(*arguments):
    return compose("reconstruct", ["study=s.yaml", *arguments])


@settings(max_examples=25, deadline=None)
@given(st.text(" é[](){},=$\\:#*?1.-a", min_size=1, max_size=12))
@example("${oc.env:HOME}")
@example("\\${x}")
@example("2024")
@example("1e3")
@example("true")
@example("[a,b]")
@example("it's")
@example("~draft")
@example("???")
@example("caf\udce9\\")
def test_a_path_arrives_as_it_was_typed(path):
    config = reconstruct(f"out={path}", f"motion.weights={path}")
    assert config["out"] == config["motion"]["weights"] == path


def test_values_groups_and_lists():
    config = reconstruct("motion.check=false", "motion=given", "format=dicom,interfile", "seed=3")
    assert (config["motion"]["kind"], config["motion"]["check"]) == ("given", False)
    assert (config["format"], config["seed"]) == (["dicom", "interfile"], 3)
    assert reconstruct("out='a b'", "format=[dicom]")["out"] == "a b"
    assert set(reconstruct("logger=csv,wandb")["logger"]) == {"csv", "wandb"}


def test_a_saved_config_comes_back_unread_but_never_with_leave_to_overwrite(tmp_path):
    first = reconstruct("truth=${oc.env:HOME}", "motion=none", "overwrite=true", "seed=5")
    save_config(first, tmp_path / "config.yaml")
    assert compose("reconstruct", [f"config={tmp_path}"]) == first | {"overwrite": False}
    flags = ["--config-dir", str(tmp_path), "--config-name=config"]
    assert compose("reconstruct", flags) == first | {"overwrite": False}
    changed = compose("reconstruct", ["seed=6", f"config={tmp_path}", "motion=iterative"])
    assert (changed["seed"], changed["motion"]["kind"]) == (6, "iterative")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# learned-motion config, version 2\nseed: 1", "newer"),
        ("a: &a [1]\nb: [*a, *a]", "aliases"),
        ("seed: [", "not YAML"),
        ("seed: !!python/object/apply:print [1]", "not YAML"),
        ("hydra: {searchpath: [pkg://this]}", "no option"),
        ("- 1", "key: value"),
        ("study: s.yaml", "no option of register"),
    ],
)
def test_a_bad_saved_config_is_explained(tmp_path, text, message):
    (tmp_path / "config.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        compose("register", [f"config={tmp_path}/config.yaml"])


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("overwrit=true", "Did you mean 'overwrite'"),
        ("motion.refin=false", "Did you mean 'motion.refine'"),
        ("logger=wand", "Did you mean 'wandb'"),
        ("logger.wandb.project=x", "logger.wandb"),
        ("strength=1,5", "decimals with a point"),
        ("study.x=1", "Unknown option"),
        ("motion=lerned", "Did you mean 'learned'"),
        ("motion=none,given", "motion"),
        ("overwrite=no", "true or false"),
        ("--out=a", "without dashes"),
        ("my", "Expected key=value"),
        ("out=", "empty"),
        ("config=missing.yaml", "Cannot read config=missing.yaml"),
    ],
)
def test_a_bad_argument_is_explained(argument, message):
    with pytest.raises(InputError, match=message):
        reconstruct(argument)


def test_a_missing_key_is_named():
    with pytest.raises(InputError, match="needs study="):
        compose("reconstruct", [])


def test_presets_of_ones_own_and_hydras_grammar(tmp_path):
    folder = tmp_path / "it's ${é}"
    (folder / "experiment").mkdir(parents=True)
    (folder / "experiment/mine.yaml").write_text(
        "# @package _global_\ndefaults: [override /model: monai]\nseed: ${trainer.max_steps}"
    )
    words = ["--config-dir", str(folder), "+experiment=mine", "out=o", "trainer.max_steps=7"]
    config = compose("train", [*words, "+model.extra={a: [1, x]}", "~model.name", "~logger"])
    assert config["model"] == {"channels": None, "final_channels": None, "extra": {"a": [1, "x"]}}
    assert config["seed"] == 7 and "logger" not in config
    with pytest.raises(InputError, match=r"\+model\.depth=3"):
        compose("train", [*words, "model.depth=3"])


@pytest.mark.parametrize("command", COMMANDS)
def test_no_key_is_taken_for_a_group_of_presets(command):
    keys = keys_of(command)
    owners = [keys, *(variant.settings for variant in keys.variants[1].values())]
    plain = {key for it in owners for key in it.model_fields if not it.group_of(key)}
    plain -= set(keys.presets)
    config = gather(command, [f"{key}=null" for key in plain])
    assert {config[key] for key in plain} == {None}


class _Filter(Settings):
    widths: tuple[float, ...] = Field((1.0,), description="of the kernels")


class _Keys(CommandKeys):
    """Do something new."""

    mask: Path | None = Field(None, description="where to look")
    rounds: int = Field(3, ge=1, description="how often")
    filter: _Filter = _Filter()


def test_one_declaration_gives_the_parsing_the_check_the_help_and_the_yaml(monkeypatch, tmp_path):
    monkeypatch.setattr("learned_motion.cli.keys.demo.Keys", _Keys, raising=False)
    config = compose("demo", ["mask=1e3", "filter.widths=2,4.5"])
    assert config == {"mask": "1e3", "rounds": 3, "filter": {"widths": [2, 4.5]}}
    with pytest.raises(InputError, match="rounds=0"):
        compose("demo", ["rounds=0"])
    with pytest.raises(InputError, match=r"Cannot use filter\.widths='wide'"):
        compose("demo", ["filter.widths=wide"])
    assert "filter.widths=[1.0] of the kernels" in " ".join(command_help("demo").split())
    (tmp_path / "config.yaml").write_text(command_yaml("demo", ["mask=a: #b", "rounds=5"]))
    assert "rounds: 5  # how often" in (tmp_path / "config.yaml").read_text()
    assert compose("demo", [f"config={tmp_path}"]) == compose("demo", ["mask=a: #b", "rounds=5"])


def test_a_key_that_a_saved_config_lacks_can_still_be_set(tmp_path):
    (tmp_path / "config.yaml").write_text("motion: {kind: iterative}")
    motion = reconstruct(f"config={tmp_path}", "motion.check=false")["motion"]
    assert (motion["kind"], motion["check"]) == ("iterative", False)
