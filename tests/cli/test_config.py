import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from learned_motion.cli.config import compose, save_config
from learned_motion.core.errors import InputError


def reconstruct(*arguments):
    return compose("reconstruct", ["study=s.yaml", *arguments])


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
def test_a_path_arrives_as_it_was_typed(path):
    config = reconstruct(f"out={path}", f"motion.weights={path}")
    assert config["out"] == config["motion"]["weights"] == path


def test_values_groups_and_lists():
    config = reconstruct("motion.check=false", "motion=given", "format=dicom,interfile", "seed=3")
    assert config["motion"] == {"kind": "given", "refine": True, "weights": None, "check": False}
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
        ("- 1", "key: value"),
        ("moving: a.nii", "no option of reconstruct"),
    ],
)
def test_a_bad_saved_config_is_explained(tmp_path, text, message):
    (tmp_path / "config.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        reconstruct(f"config={tmp_path}/config.yaml")


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("overwrit=true", "Did you mean 'overwrite'"),
        ("motion.refin=false", "Did you mean 'motion.refine'"),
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
