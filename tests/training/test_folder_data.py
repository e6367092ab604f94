import json

import pytest
import torch

from data_synth.fields import deform, integrate
from learned_motion.training.folder_pairs import FolderPairs
from learned_motion.training.subjects import find_subjects, load_subjects, split_subjects


@pytest.fixture
def scans(tmp_path, write_scan):
    folder = tmp_path / "my scans"
    for name in ("anna/rest.nii.gz", "anna/day2/stress.nii", "sub-7_a.nii", "sub-7_b.nii", "c.NII"):
        write_scan(folder / name, (6, 30, 28), frames=3)
    (folder / "._c.nii").write_bytes(b"macOS leaves these")
    (folder / "notes.txt").write_text("no image")
    return folder


def test_all_files_of_a_subject_stay_on_one_side(scans, tmp_path):
    assert {name: len(files) for name, files in find_subjects(scans).items()} == {
        "anna": 2,
        "c": 1,
        "sub-7": 2,
    }
    subjects = load_subjects(scans, tmp_path, series_only=False)
    for share, count in ((0.01, 1), (0.99, 2)):
        training, validation = split_subjects(subjects, share)
        assert len(validation) == count
        assert sorted([*training, *validation]) == ["anna", "c", "sub-7"]


@pytest.mark.parametrize("shape", [(24, 24), (8, 24, 40)])
def test_a_patch_comes_with_its_true_motion(scans, tmp_path, shape):
    pairs = FolderPairs(load_subjects(scans, tmp_path, series_only=False), shape, clean=True)
    left = before = 0
    for seed in range(4):
        moving, fixed, support, velocity = pairs[seed,].split([1, 1, 1, len(shape)])
        assert moving.shape == (1, *shape)
        assert 0 <= support.min() < support.max() <= 1
        left += (deform(moving, integrate(velocity)) - fixed).abs().sum()
        before += (moving - fixed).abs().sum()
    assert left < 0.5 * before


def test_frames_are_the_same_box_at_two_times(scans, tmp_path):
    pairs = FolderPairs(load_subjects(scans, tmp_path, series_only=True), (16, 16), frames=True)
    moving, fixed, _ = pairs[0,]
    assert not moving.equal(fixed)
    shifted = (fixed.roll(shift, -1) for shift in (-2, -1, 1, 2))
    assert any(torch.equal(moving[:, 2:-2], other[:, 2:-2]) for other in shifted)


@pytest.mark.parametrize(
    "keys", [["data.shape=[8,16,16]"], ["data.pairs=frames", "loss=ncc", "log_images=true"]]
)
def test_training_on_a_folder_shows_its_images_only_if_asked(
    scans, tmp_path, run_train, curve, keys
):
    out = tmp_path / "run"
    assert run_train(out, "data=folder", f"data.folder={scans}", *keys) == 0
    split = json.loads((out / "subjects.json").read_text())
    assert (len(split["training"]), len(split["validation"])) == (2, 1)
    assert curve(out, "val/mismatch")[4] > 0
    assert (out / "pictures").exists() == ("log_images=true" in keys)
    assert b"my scans" not in (out / "weights.safetensors").read_bytes()


@pytest.mark.parametrize(
    ("files", "keys", "message"),
    [
        ({}, [], "holds no .nii or .nii.gz file"),
        ({"a.nii": 1}, [], "holds one subject"),
        ({"a.nii": 1, "b.nii": 0}, [], "b.nii is constant"),
        ({"a.nii": 1, "b.nii": 1}, ["data.shape=[8,16,16]"], "is a 2D image"),
        ({"a.nii": 1, "b.nii": 1}, ["data.pairs=frames", "loss=mse"], "only single images"),
        ({}, ["data.pairs=frames"], "choose loss=ncc"),
    ],
)
def test_an_unusable_folder_is_refused(
    tmp_path, write_scan, run_train, capsys, files, keys, message
):
    (folder := tmp_path / "scans").mkdir()
    for name, scale in files.items():
        write_scan(folder / name, (20, 20), scale=scale)
    assert run_train(tmp_path / "run", "data=folder", f"data.folder={folder}", *keys) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
