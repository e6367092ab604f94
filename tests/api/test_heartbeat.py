"""A torso that breathes and whose heart beats, without scatter or a CT, which other tests have."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import learned_motion as lm
from learned_motion.api.listmode.heartbeat import PHASES
from learned_motion.core.motion import voxel_centres
from learned_motion.networks.series import SeriesNetwork

PLAIN = {"durations": 30, "scatter": False, "background": 0}
QUICK = {"iterations": 3, "n_outer": 1, "n_init": 16}
MIDDLE = torch.tensor([32.0, -34, 26])


@pytest.fixture(scope="module")
def scan():
    made = lm.simulate_events(size=44, counts=1e6, heart=True, motion_scale=0.5, **PLAIN)
    return replace(made, study=replace(made.study, mu_map=None, gating=lm.Gating(gates=2)))


@pytest.fixture(scope="module")
def result(scan):
    return lm.reconstruct(scan.study, **QUICK)


def test_the_model_takes_the_wall_outwards_from_systole_and_leaves_the_rest(scan, result):
    ways = torch.cat([torch.eye(3), -torch.eye(3)])
    wall, model = MIDDLE + 32 * ways, result.motion_model
    systole = 0.33 / np.diff(scan.beats).mean()

    def outwards(**state):
        return float(((model.to_reference(wall, lm.State(**state)) - wall) * ways).sum(1).mean())

    # Of 6 mm, voxels of 8 mm and a million counts show a part.
    assert 1 < outwards(heart=systole) < 8
    assert abs(outwards(heart=0.9)) < 0.5
    far = torch.tensor([[0.0, 0, -100]])
    assert model.to_reference(far, lm.State(heart=systole)).equal(far)
    exhaled = model.to_reference(wall, lm.State(gate=1))
    both = model.to_reference(wall, lm.State(gate=1, heart=systole))
    assert (exhaled - wall).norm(dim=1).min() > 2
    assert both.allclose(model.to_reference(exhaled, lm.State(heart=systole)))


def test_the_folder_holds_the_contraction(result, tmp_path):
    loaded, wall = lm.load_result(result.save(tmp_path / "out")), MIDDLE + 32 * torch.eye(3)
    for state in (lm.State(heart=0.4), lm.State(gate=1, heart=0.3), lm.State(gate=1)):
        stored, found = (it.motion_model.moves_of(wall, state) for it in (loaded, result))
        assert (stored - found).norm() < 0.1 * found.norm()


def test_the_image_has_the_hollow_ventricle_of_diastole(scan, result):
    radii = (voxel_centres(result.grid) - MIDDLE).norm(dim=1).view(result.grid.shape)
    inner, wall = (radii > 18) & (radii < 28), (radii > 33) & (radii < 43)
    truth, found, before = (
        float(image[inner].mean() / image[wall].mean())
        for image in (scan.truth, result.image, result.uncorrected["ungated"])
    )
    assert abs(found - truth) < 0.85 * abs(before - truth)
    assert "The heart beat" in " ".join(result.report_content().motions)


def test_a_beat_that_the_network_misses_is_found_from_rest(scan, monkeypatch):
    whole = SeriesNetwork.series

    def timid(network, images, weights):
        found, share = whole(network, images, weights), 0.05 if images.shape[1] == PHASES else 1
        return found._replace(fields=[share * found.fields[-1]], spread=share * found.spread)

    monkeypatch.setattr(SeriesNetwork, "series", timid)
    # Without the network, so small a scan confirms its beat by only three deviations.
    monkeypatch.setattr("learned_motion.api.listmode.heart._SURE", 2.0)
    found = lm.reconstruct(scan.study, uncorrected=False, **QUICK | {"iterations": 1})
    assert found.details["heart"]["max_mm"] > 2


def test_a_still_heart_gets_no_contraction():
    still = lm.simulate_events(size=20, counts=2e5, motion_scale=0, **PLAIN)
    study = replace(still.study, mu_map=None, heartbeats=still.beats)
    found = lm.reconstruct(study, uncorrected=False, **QUICK)
    assert found.details["heart"]["max_mm"] == 0
    assert any("No contraction" in note for note in found.notes)


def test_short_frames_keep_their_activity_through_a_contraction_on_a_card(card):
    made = lm.simulate_events(size=16, counts=6e4, motion_scale=0, **PLAIN)
    keys = {"mu_map": None, "frames": [0, 0.4, 30], "gating": lm.Gating("none")}
    study, options = replace(made.study, **keys), {"uncorrected": False, "check": False, **QUICK}
    plain = lm.reconstruct(study, **options)
    found = lm.reconstruct(replace(study, heartbeats=made.beats), device=card.name, **options)
    assert found.details["heart"]["max_mm"] > 0
    sums = [it.frames[:, 1:-1].sum((1, 2, 3)).tolist() for it in (found, plain)]
    assert sums[0] == pytest.approx(sums[1], rel=0.1)
