import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import learned_motion as lm
from learned_motion.cli.main import main
from learned_motion.cli.presets import group_options
from learned_motion.cli.train_job import Job
from learned_motion.experiments.simulation import simulate
from learned_motion.io.study.writer import save_study
from learned_motion.networks.weights import describe_weights, load_weights, shipped_weights
from learned_motion.training import train
from learned_motion.training.losses import loss_terms
from learned_motion.training.plan import make_plan
from learned_motion.training.series_samples import GeneratedSeries
from learned_motion.training.settings import TrainSettings

_GROUPS = ("model", "loss", "data", "trainer", "logger", "experiment")
_CHOICES = [f"{group}={name}" for group in _GROUPS for name in group_options(group)]
_NEEDS = {
    "model=custom": ["model._target_=user_code.Net"],
    "data=folder": ["data.folder=scans"],
    "data=pairs": ["data.table=pairs.csv"],
    "loss=dice": ["data=pairs.csv"],
    **{f"loss={name}": ["loss.mse=1"] for name in ("bending", "diffusion", "inverse")},
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return save_study(simulate("derenzo", size=32, gates=2).study, tmp_path_factory.mktemp("study"))


@pytest.mark.parametrize("model", ["series", "pairwise", "voxelmorph", "monai"])
def test_each_model_trains_and_reconstructs(tmp_path, run_train, study, model):
    assert run_train(tmp_path / "run", f"model={model}", "trainer.max_steps=20") == 0
    weights = tmp_path / "run/weights.safetensors"
    assert describe_weights(weights)["architecture"] == model
    keys = [f"study={study}", f"motion.weights={weights}", "motion.refine=false"]
    assert main(["reconstruct", *keys, f"out={tmp_path / 'result'}"]) == 0
    assert json.dumps(str(weights)) in (tmp_path / "result/result.json").read_text()


@pytest.mark.parametrize("keys", [["model=default"], ["model=default", "experiment=fine_tune"]])
def test_the_default_model_is_the_one_that_reconstructions_use(tmp_path, run_train, keys):
    assert run_train(tmp_path, *keys) == 0
    trained, used = load_weights(tmp_path / "weights.safetensors"), load_weights("default", 2)
    assert (type(trained), trained.options) == (type(used), used.options)


@pytest.mark.parametrize("choice", _CHOICES)
@pytest.mark.usefixtures("user_code")
def test_every_config_composes_and_instantiates(choice, tmp_path, monkeypatch, write_scan):
    monkeypatch.chdir(tmp_path)
    for name in "ab":
        write_scan(tmp_path / f"scans/{name}.nii", (20, 20))
    np.save("disc.npy", np.ones((20, 20)))
    rows = [f"scans/{name}.nii,scans/{name}.nii,disc.npy,disc.npy" for name in "ab"]
    (tmp_path / "pairs.csv").write_text(
        "\n".join(["moving,fixed,moving_labels,fixed_labels", *rows])
    )
    shape = "[8,16,16]" if "3d" in choice else "[16,16]"
    job = Job.of(["out=run", choice, *_NEEDS.get(choice, []), f"data.shape={shape}"])
    settings = job.settings()
    plan = make_plan(job.out, settings, job.model(), job.config["logger"], tmp_path)
    if "unrolled" in choice:
        assert plan.network.reconstructs  # Its own tests train it, on scans and not on pairs.
        return
    source = plan.training
    source = replace(source, paired_share=1) if isinstance(source, GeneratedSeries) else source
    batch = source.batch([source[0,]], [np.random.default_rng(0)])
    terms = loss_terms(plan.network, batch, settings.loss)
    sum(terms.values()).backward()
    # DDP needs a gradient for every parameter of the built-in networks.
    assert all(parameter.grad.isfinite().all() for parameter in plan.network.parameters())
    if choice.startswith("loss="):
        assert choice.removeprefix("loss=") in terms


def test_the_command_and_the_python_api_have_the_same_keys_and_defaults(capsys):
    assert Job.of(["out=run"]).settings() == TrainSettings()
    assert main(["train", "--help"]) == 0
    text = capsys.readouterr().out
    assert all(f"{key}=" in text for key in TrainSettings().recipe(2))
    assert all(choice in text for choice in _CHOICES)


def test_training_learns_and_keeps_the_best_weights(tmp_path, options, curve):
    options["model"] = {"name": "pairwise", "widths": [4, 8], "schedule": [[2, 4], [1, 2]]}
    options["data"] |= {"shape": [24, 24], "batch_size": 4}
    options["trainer"]["max_steps"] = 40
    options["validation"] |= {"batches": 4, "every": 3, "monitor": "field_error"}
    trained = train(tmp_path, optimizer={"lr": 0.01}, log_images=False, **options)
    errors = curve(tmp_path, "val/field_error")
    assert trained.metrics["field_error"] == pytest.approx(min(errors.values()))
    assert errors[trained.step] == min(errors.values()) < 0.97 * errors[3]


def test_a_saved_config_repeats_the_run_and_another_seed_does_not(
    tmp_path, run_train, same_weights
):
    assert run_train(tmp_path / "a", "seed=3") == 0
    assert main(["train", f"config={tmp_path / 'a'}", f"out={tmp_path / 'b'}"]) == 0
    assert same_weights(tmp_path / "a/weights.safetensors", tmp_path / "b/weights.safetensors")
    assert run_train(tmp_path / "b", "seed=4") == 2
    (tmp_path / "b/notes.txt").write_text("mine")
    assert run_train(tmp_path / "b", "seed=4", "overwrite=true") == 0
    assert not same_weights(tmp_path / "a/weights.safetensors", tmp_path / "b/weights.safetensors")
    assert (tmp_path / "b/notes.txt").exists()


@pytest.mark.parametrize("start", ["shipped", "given"])
def test_fine_tuning_starts_from_the_weights(tmp_path, run_train, curve, start):
    path = shipped_weights(2)
    if start == "given":
        assert run_train(tmp_path / "first", "model=monai") == 0
        start = path = tmp_path / "first/weights.safetensors"
        assert run_train(tmp_path / "first", f"weights={path}", "overwrite=true") == 2
        assert run_train(tmp_path / "3d", f"weights={path}", "data.shape=[8,8,8]") == 2
    assert run_train(tmp_path / "run", f"weights={start}", "optimizer.lr=1e-5") == 0
    before, after = (
        torch.nn.utils.parameters_to_vector(load_weights(file).parameters())
        for file in (path, tmp_path / "run/weights.safetensors")
    )
    assert 0 < (after - before).abs().max() < 1e-4
    assert list(curve(tmp_path / "run", "val/score")) == [0, 4]


def test_a_module_of_the_users_own_trains_and_reconstructs(
    tmp_path, run_train, user_code, study, capsys
):
    target = "model._target_=user_code.Net"
    assert run_train(tmp_path / "run", "model=custom", target, "+model.width=3") == 0
    weights = tmp_path / "run/weights.safetensors"
    assert b"user_code" not in weights.read_bytes()
    network = load_weights(weights, network=user_code.Net(width=3))
    calls = []
    network.register_forward_hook(lambda *_: calls.append(1))
    lm.reconstruct(lm.load_study(study), network=network)
    assert calls

    again = ["train", f"config={tmp_path / 'run'}", f"out={tmp_path / 'again'}"]
    assert main(again) == 2
    assert "names code to run" in capsys.readouterr().err
    assert main([*again, target]) == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["model=voxelmorf"], "Did you mean 'voxelmorph'"),
        (["model=custom", "model._target_=no_such.Net"], "Cannot build model._target_"),
        (["model=custom", "model._target_=user_code.Net", "+model.components=1"], "must return"),
        (["model=voxelmorph", "model.encoder=[8]"], "same number of levels"),
        (["model.widths=[0]"], "model.widths"),
        (["loss=bending"], "only has penalties"),
        (["trainer.max_steps=0"], "trainer.max_steps=0"),
        (["trainer.accelerator=gpu", "trainer.devices=99"], "needs as many GPUs"),
        (["trainer.num_nodes=2"], "srun or torchrun"),
        (["data.ndim=3"], "needs 3 sizes"),
        (["data=folder"], "needs data.folder="),
        (["validation.monitor=gain_share"], "validation.reconstructions"),
        (["weights=missing.safetensors"], "no weights file"),
        (["logger=wandb", "logger.wandb.project=a/b"], "logger.wandb.project"),
    ],
)
@pytest.mark.usefixtures("user_code")
def test_bad_options_are_refused_before_anything_is_written(
    tmp_path, run_train, capsys, keys, message
):
    assert run_train(tmp_path / "run", *keys) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
