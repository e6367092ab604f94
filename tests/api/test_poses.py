"""The whole chain on a head that moves, and on a CT from another pose or breath."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import learned_motion as lm
from learned_motion.api.listmode import posture
from learned_motion.core.poses import moved
from learned_motion.io.formats.poses import load_poses

HEADER = "time_s,xx,xy,xz,x,yx,yy,yz,y,zx,zy,zz,z"
ZYX = [2, 1, 0, 3]
POINTS = np.array([[30.0, 0, 0], [0, 60, 20], [-20, -50, -40]])


@pytest.fixture(scope="module")
def head():
    aside = (6, -4, 5, 3, 0, 4)
    return lm.simulate_events(
        phantom="head", size=32, counts=4e5, durations=[30], aside=aside, couch=True
    )


@pytest.fixture(scope="module")
def true(head):
    matrices = np.tile(np.eye(4), (len(head.poses), 1, 1))
    matrices[:, :3] = head.poses
    return lm.Poses(head.study.scan.times, matrices[:, ZYX][:, :, ZYX])


@pytest.fixture(scope="module")
def result(head):
    return lm.reconstruct(head.study, iterations=12)


def error(image, simulated):
    return float((image - simulated.truth).norm() / simulated.truth.norm())


def test_a_head_is_followed_into_the_pose_of_its_ct_and_does_not_breathe(head, true, result):
    apart = moved(result.poses.at(true.times), POINTS) - moved(true.matrices, POINTS)
    assert np.linalg.norm(apart, axis=2).mean() < 2
    assert (result.grid, len(result.gates)) == (head.study.grid, 1)
    assert error(result.image, head) < 0.85 * error(result.uncorrected["ungated"], head)
    assert float(result.image.sum() / head.truth.sum()) == pytest.approx(1, rel=0.05)
    assert result.on_ct.equal(result.image)


def test_the_couch_is_not_moved_with_the_head(head, result):
    body = torch.max_pool3d((head.true_mu_map > 0.07).float()[None], 5, 1, 2)[0] > 0
    assert (result.mu_map - head.true_mu_map)[body].norm() < 0.2 * head.true_mu_map.norm()
    couch = result.given_mu_map * (torch.max_pool3d(body.float()[None], 5, 1, 2)[0] == 0)
    assert couch.sum() > 0
    assert float(result.mu_map[couch > 0].sum() / couch.sum()) == pytest.approx(1, abs=0.15)


def test_without_time_of_flight_the_ct_is_placed_too(head, true):
    scan, prompts = head.study.scan, head.study.scan.prompts
    prompts = replace(prompts, events=replace(prompts.events, tof=0 * prompts.events.tof))
    scan = replace(scan, scanner=replace(scan.scanner, tof=None), prompts=prompts)
    ct, shift = head.study.mu_map, np.array([0, 0, 8.0])
    ct = lm.Image(ct.values, replace(ct.grid, origin=tuple(ct.grid.origin - shift)))
    found = lm.reconstruct(
        replace(head.study, scan=scan, mu_map=ct), iterations=2, uncorrected=False
    )
    apart = moved(found.poses.at(true.times), POINTS - shift) - moved(true.matrices, POINTS)
    assert np.linalg.norm(apart, axis=2).mean() < 7


def test_the_model_and_the_folder_hold_the_poses(true, result, tmp_path):
    there = torch.tensor(moved(true.at(20.0), POINTS)).float()
    back = result.motion_model.to_reference(there, lm.State(time=20.0))
    assert back.numpy() == pytest.approx(POINTS, abs=3)
    out = result.save(tmp_path / "out")
    rows = np.loadtxt(out / "poses.csv", delimiter=",", skiprows=1)
    assert (out / "poses.csv").read_text().startswith(HEADER + "\n")
    assert np.diff(rows[:, 0]).max() <= 1
    row = rows[rows[:, 0] == 20][0, 1:].reshape(3, 4)
    assert POINTS[:, ::-1] @ row[:, :3].T + row[:, 3] == pytest.approx(there.flip(1), abs=3)
    assert lm.load_result(out).poses.matrices == pytest.approx(result.poses.matrices, abs=1e-5)


def test_a_trackers_poses_stand_in_and_are_refused_the_wrong_way_round(
    head, true, result, tmp_path, monkeypatch
):
    rows = np.column_stack([true.times, head.poses.reshape(-1, 12)])[::5]
    np.savetxt(tmp_path / "tracker.csv", rows, "%.5f", ",", header=HEADER, comments="")
    study = replace(
        head.study, poses=load_poses(tmp_path / "tracker.csv"), mu_map_matches="reference"
    )
    found = lm.reconstruct(study, iterations=12, uncorrected=False)
    assert found.poses.at(20.0) == pytest.approx(true.at(20.0), abs=0.2)
    assert error(found.image, head) < 1.05 * error(result.image, head)
    monkeypatch.setattr(posture, "posed", None)
    with pytest.raises(lm.InputError, match=r"insist: \[poses\]"):
        lm.reconstruct(replace(study, poses=lm.Poses(true.times, np.linalg.inv(true.matrices))))
    with pytest.raises(lm.InputError, match="but the events from 0 to 30 s"):
        replace(study, poses=lm.Poses(true.times + 100.02, true.matrices))


ROW = "1,0,0,4,0,1,0,5,0,0,1,6"


@pytest.mark.parametrize(
    "text",
    [
        f"{HEADER}\n0,{ROW}\n1,{ROW}\n",
        f"0,{ROW}\n1,{ROW}\n",
        f"Tracker 2\n{HEADER.upper()}\n\n1,{ROW}\n0,{ROW}\n".replace(",", ";"),
        f"{HEADER},quality\n0,{ROW},1\n0.3{',nan' * 12},0\n0.6{',0' * 13}\n1,{ROW},1\n",
    ],
)
def test_a_table_of_poses_is_read_however_it_was_saved(text, tmp_path):
    (tmp_path / "poses.csv").write_text(text)
    poses = load_poses(tmp_path / "poses.csv")
    assert poses.times.tolist() == [0, 1]
    assert moved(poses.matrices, [[0, 0, 1]]).tolist() == [[[6, 5, 5]]] * 2


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time_s,tx,ty,tz,rx,ry,rz\n0,1,2,3,0,0,0\n", "no column xx"),
        (f"{HEADER}\n0,{ROW}\n2,-{ROW}\n", "at 2 s is no turn"),
        (f"{HEADER}\n0{',nan' * 12}\n", "poses.csv"),
    ],
)
def test_a_table_that_holds_no_poses_is_refused(text, words, tmp_path):
    (tmp_path / "poses.csv").write_text(text)
    with pytest.raises(lm.InputError, match=words):
        load_poses(tmp_path / "poses.csv")


def test_a_ct_from_another_breath_is_fitted_to_a_still_patient():
    still = lm.simulate_events(
        size=24, counts=3e5, durations=[30], breathing=False, ct_amplitude=1.5
    )
    found = lm.reconstruct(still.study, iterations=12)
    after, before = ((it - still.true_mu_map).norm() for it in (found.mu_map, found.given_mu_map))
    assert after < 0.7 * before
    assert error(found.image, still) < error(found.uncorrected["ungated"], still)
    assert found.poses.matrices == pytest.approx(np.tile(np.eye(4), (31, 1, 1)))
    heights = [
        (it.sum((1, 2)) @ torch.arange(len(it)).float() / it.sum())
        for it in (found.on_ct, found.image)
    ]
    assert heights[0] < heights[1]
