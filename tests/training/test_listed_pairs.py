import json
from pathlib import Path

import numpy as np
import pytest
import torch

import learned_motion as lm
from learned_motion.core.motion import voxel_centres
from learned_motion.io.formats.pairs import ListedPair, read_pairs
from learned_motion.training.listed_pairs import ListedPairs, split_pairs
from learned_motion.training.losses import information, loss_terms, missed_overlap
from learned_motion.training.settings import LossSettings
from learned_motion.training.subjects import load_subjects

HEADINGS = "moving,fixed,moving_labels,fixed_labels,moving_points,fixed_points"


def write_cohort(ndim, away=0.0):
    """Write an atlas and three people on other grids, which may lie `away` from it."""
    for k in range(4):
        grid = lm.Grid([16 + 2 * k] * ndim, [3 - 0.3 * k] * ndim)
        centres = torch.tensor([[0.0, 0, 0], [2, -6, k - 7], [-4, 7, 6 - k]])[:, -ndim:]
        distances = torch.cdist(centres, voxel_centres(grid)).view(3, *grid.shape)
        labels = 5 * (distances[1] < 6) + 40 * (distances[2] < 5)
        image = (19 - distances[0]).sigmoid() + (-distances[1:].square() / 30).exp().sum(0)
        grid = lm.Grid(grid.shape, grid.spacing, tuple(np.add(grid.origin, away * (k > 0))))
        lm.save_image(lm.Image(10**k * image, grid), f"{k}.nii")
        lm.save_image(lm.Image(labels, grid), f"{k}_labels.nii")
        np.savetxt(f"{k}.csv", centres[1:].flip(1) + away * (k > 0), "%.2f", ",")
    rows = [f"{k}.nii,0.nii,{k}_labels.nii,0_labels.nii,{k}.csv,0.csv" for k in (1, 2, 3)]
    Path("pairs.csv").write_text("\n".join([HEADINGS, *rows]))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("ndim", [2, 3])
def test_labels_follow_their_images_through_the_pose_and_every_flip(ndim, tmp_path):
    write_cohort(ndim, away=200.0)
    source = ListedPairs.of(read_pairs(Path("pairs.csv"))[:1], (16,) * ndim, tmp_path)
    batch = source.batch([source[0,]] * 6, [np.random.default_rng(k) for k in range(6)])
    images = torch.cat([batch.moving, batch.fixed], 1).flatten(0, 1)
    for image, labels in zip(images, batch.labels.flatten(0, 1), strict=True):
        assert labels.unique().tolist() == [0, 5, 40]
        assert image[labels > 0].min() > 0.5 * image.max()
    assert missed_overlap(batch.labels, torch.zeros(6, ndim, *source.shape)) < 0.35


@pytest.mark.parametrize(("ndim", "keys"), [(2, []), (3, ["loss=[mi,dice]"])])
def test_validation_is_what_evaluate_gives_for_the_held_out_pair(ndim, keys, run_train, curve):
    write_cohort(ndim)
    out, shape = Path("run"), f"data.shape={[16] * ndim}".replace(" ", "")
    assert run_train(out, "data=pairs.csv", shape, "trainer.max_steps=2", *keys) == 0
    (held,) = json.loads((out / "subjects.json").read_text())["validation"]
    rows = lm.evaluate("pairs.csv", weights=out / "weights.safetensors", check=False)
    (row,) = (row for row in rows if held.startswith(row["moving"]))
    for name in ("dice", "landmarks_mm"):
        assert curve(out, f"val/{name}")[2] == pytest.approx(row[name], rel=1e-3)
    assert curve(out, "train/dice")[2] > 0
    assert not (out / "pictures").exists()
    assert b"pairs.csv" not in (out / "weights.safetensors").read_bytes()


@pytest.mark.parametrize(
    "names", ["aX bX cX dX", "ab ac ad bc bd cd", "ab ac de df gh"], ids=["atlas", "all", "apart"]
)
def test_every_held_out_pair_has_an_unseen_image(names):
    pairs = [ListedPair(Path("t"), 0, {"moving": a, "fixed": b}) for a, b in names.split()]
    training, validation = split_pairs(pairs, 0.2)
    seen = {name for pair in training for name in pair.names.values()}
    unseen = [len(set(pair.names.values()) - seen) for pair in validation]
    assert training
    assert min(unseen) == (2 if "gh" in names else 1)


def test_dice_and_information_have_their_known_values():
    labels = torch.zeros(1, 2, 8, 12)
    labels[0, 0, :, 4:8], labels[0, 1, :, 2:6] = 7, 7
    shift = torch.tensor([0.0, 1.0]).view(1, 2, 1, 1).expand(1, 2, 8, 12)
    found = [float(missed_overlap(labels, k * shift)) for k in (0, 1, 2)]
    assert found == pytest.approx([0.5, 0.25, 0], abs=1e-4)
    halves = (torch.arange(32) < 16).float().expand(1, 1, 32, 32)
    seen = torch.ones_like(halves)
    assert information(halves, 5 - 5 * halves, seen) == pytest.approx(np.log(2), abs=0.01)
    assert information(halves, halves.mT, seen) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("term", ["mse", "mi"])
def test_what_a_mask_leaves_out_moves_nothing(term):
    samples, velocity = torch.rand(1, 6, 16, 16), torch.zeros(1, 2, 16, 16, requires_grad=True)
    samples[:, 2:4] = 1
    samples[:, 2, :4], samples[:, 3, -4:] = 0, 0
    batch = ListedPairs([], [], (16, 16)).unpack(samples)
    loss_terms(lambda *_: velocity, batch, LossSettings(**{term: 1}))[term].backward()
    pull = velocity.grad.abs().mean((0, 1, 3))
    assert max(pull[:3].max(), pull[-3:].max()) < 0.05 * pull[5:-5].min()


def test_a_label_map_in_a_folder_is_never_an_image(tmp_path):
    write_cohort(2)
    Path("1_labels.nii").rename("1_drawn.nii")
    with pytest.warns(UserWarning, match="4 file.*labels or masks"):
        assert list(load_subjects(tmp_path, tmp_path, series_only=False)) == list("0123")


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        ("1.nii,0.nii\n0.nii,1.nii", [], "no pair to spare"),
        ("1.nii,0.nii\n2.nii,0.nii", ["loss=dice"], "needs labels"),
        ("1.nii,0.nii\n2.nii,0.nii", ["loss=supervised"], "no true motion"),
        ("1.nii,0.nii\n2.nii,0.nii", ["validation.monitor=dice"], "needs fixed_labels"),
        ("1.nii,0.nii\n2.nii,0.nii", ["data.shape=[8,8,8]"], "line 2: these images are 2D"),
        ("1.nii,0.nii\n9.nii,0.nii", [], "line 3"),
    ],
)
def test_an_unusable_list_is_refused(rows, keys, message, run_train, capsys):
    write_cohort(2)
    Path("pairs.csv").write_text(f"moving,fixed\n{rows}")
    assert run_train("run", "data=pairs.csv", *keys) == 2
    assert message in capsys.readouterr().err
    assert not Path("run").exists()
