import json
import signal
import struct
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from learned_motion.core.errors import InputError
from learned_motion.training import train, wandb_dashboard
from learned_motion.training.dashboards import RunInfo
from learned_motion.training.run_logging import log_run

pytestmark = pytest.mark.usefixtures("no_wandb_login")

_BLOCK, _HEADER = 32768, 7


@pytest.fixture(autouse=True)
def probe(monkeypatch):
    """Stands in for the one call that would reach a server before wandb goes online."""
    monkeypatch.setattr(wandb_dashboard, "_probe", mock := MagicMock(side_effect=OSError("down")))
    return mock


def _records(path):
    """Read a `.wandb` file: protocol buffers in LevelDB's log format."""
    from wandb.proto.wandb_internal_pb2 import Record

    data, at, pieces = path.read_bytes(), _HEADER, b""
    while at + _HEADER <= len(data):
        if _BLOCK - at % _BLOCK < _HEADER:
            at += _BLOCK - at % _BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", data, at)
        pieces += data[at + _HEADER : at + _HEADER + length]
        at += _HEADER + length
        if kind in (1, 4):  # A whole record, or its last piece.
            yield Record.FromString(pieces)
            pieces = b""


def _offline_runs(out):
    def values(items):
        return {
            item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items
        }

    for path in sorted(out.glob("wandb/offline-run-*/*.wandb")):
        kinds = {}
        for record in _records(path):
            kind = record.WhichOneof("record_type")
            kinds.setdefault(kind, []).append(getattr(record, kind))
        yield SimpleNamespace(
            id=kinds["run"][0].run_id,
            group=kinds["run"][0].run_group,
            config=values(kinds["run"][0].config.update),
            rows=[values(row.item) for row in kinds.get("history", [])],
            exit_code=kinds["exit"][0].exit_code,
            kinds=kinds,
            folder=path.parent,
        )


def _events(out):
    return EventAccumulator(str(out / "tensorboard")).Reload()


def test_all_loggers_get_config_losses_images_and_weights(
    tmp_path, run_train, curve, capsys, probe
):
    keys = ["logger=[csv,tensorboard,wandb]", "trainer.log_every=2", "optimizer.lr=0.002"]
    assert run_train(tmp_path, *keys) == 0
    losses = curve(tmp_path, "train/loss")
    assert list(losses) == [2, 4]
    assert (tmp_path / "pictures/val_panel.png").exists()

    (run,) = _offline_runs(tmp_path)
    assert (run.config["optimizer"]["lr"], run.config["model"]["widths"]) == (0.002, [4, 8])
    logged = {row["step"]: row["train/loss"] for row in run.rows if "train/loss" in row}
    assert logged == pytest.approx(losses)
    (panel,) = (row["val/panel/path"] for row in run.rows if "val/panel/path" in row)
    assert (run.folder / "files" / panel).read_bytes().startswith(b"\x89PNG")
    (artifact,) = run.kinds["artifact"]
    assert [entry.path for entry in artifact.manifest.contents] == ["weights.safetensors"]
    assert run.exit_code == 0
    assert not {"stats", "output_raw"} & run.kinds.keys()
    assert f"wandb sync {run.folder}" in capsys.readouterr().err
    probe.assert_not_called()

    events = _events(tmp_path)
    assert {e.step: e.value for e in events.Scalars("train/loss")} == pytest.approx(losses)
    assert events.Images("val/panel")[0].width == 5 * 192
    assert b"lr: 0.002" in events.Tensors("config/text_summary")[0].tensor_proto.string_val[0]


def test_each_job_of_a_sweep_is_a_run_that_is_closed_even_if_it_fails(tmp_path, run_train, capsys):
    keys = ["--multirun", "logger=[wandb,tensorboard]", "loss.supervised=1e39,1"]
    assert run_train(tmp_path, *keys) == 1
    assert "Job 0 of the sweep failed" in capsys.readouterr().err
    (failed,), (good,) = (_offline_runs(tmp_path / job) for job in "01")
    assert (failed.exit_code, good.exit_code) == (1, 0)
    assert failed.id != good.id
    assert failed.group == good.group == tmp_path.name
    assert len(list(tmp_path.glob("*/tensorboard/events.*"))) == 2
    assert "not finite at step 1" in (tmp_path / "sweep.csv").read_text()


def test_a_resumed_training_continues_its_run(tmp_path, options, user_code, capsys):
    out, options["logger"] = tmp_path / "run", ["wandb", "tensorboard"]
    with pytest.raises(KeyboardInterrupt):
        train(out, callbacks=[user_code.Signal(signal.SIGINT, step=5)], **options)
    train(out, resume=True, **options)
    first, second = _offline_runs(out)
    assert first.id == second.id
    assert f"wandb sync {first.folder} {second.folder}\n" in capsys.readouterr().err
    assert [row["step"] for row in first.rows + second.rows if "train/loss" in row] == [2, 4, 6, 8]
    assert [event.step for event in _events(out).Scalars("train/loss")] == [2, 4, 6, 8]


@pytest.mark.parametrize(
    ("login", "reachable", "accepted", "modes"),
    [
        (False, True, True, ["offline"]),
        (True, True, True, ["online"]),
        (True, False, True, ["offline"]),
        (True, True, False, ["online", "offline"]),
    ],
)
@pytest.mark.filterwarnings("ignore:wandb cannot go online")
def test_wandb_goes_online_only_with_a_login_that_works(
    tmp_path, monkeypatch, probe, login, reachable, accepted, modes
):
    import wandb

    account = SimpleNamespace(
        mode="online", api_key=None, identity_token_file=None, base_url="https://wandb.invalid"
    )
    host = "wandb.invalid" if login else "other.invalid"
    (tmp_path / "netrc").write_text(f"machine {host} login user password made-up")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    init = MagicMock(side_effect=None if accepted else [wandb.Error("refused"), MagicMock()])
    monkeypatch.setattr(wandb, "setup", lambda: SimpleNamespace(settings=account))
    monkeypatch.setattr(wandb, "init", init)
    probe.side_effect = None if reachable else OSError("down")
    wandb_dashboard.WandbDashboard(RunInfo(tmp_path, {}, "id"), wandb_dashboard.WandbSettings())
    assert [call.kwargs["mode"] for call in init.call_args_list] == modes


@pytest.mark.parametrize("images", [None, {"image": torch.rand(3, 8, 9)}])
def test_a_finished_result_is_logged_with_no_image_unless_given(tmp_path, curve, images):
    metrics = {"scores": {"psnr": 21.5}, "method": "mmlem"}
    curves = {"likelihood": [1.0, 2.0, 3.0], "change": [0.5]}
    log_run(["csv", "tensorboard", "wandb"], tmp_path, {"study": tmp_path}, metrics, curves, images)
    assert curve(tmp_path, "likelihood") == {1: 1, 2: 2, 3: 3}
    assert curve(tmp_path, "scores/psnr") == {3: 21.5}
    (run,) = _offline_runs(tmp_path)
    assert run.config["study"] == str(tmp_path)
    assert [row["likelihood"] for row in run.rows if "likelihood" in row] == [1, 2, 3]
    assert len(list(run.folder.rglob("*.png"))) == len(images or {})
    assert _events(tmp_path).Tags()["images"] == list(images or {})


def test_an_unknown_logger_is_refused(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'wandb'"):
        log_run(["csv", "wanbd"], tmp_path, {}, {}, {})
    assert not list(tmp_path.iterdir())
