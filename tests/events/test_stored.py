"""Events in temporary files, against the same events in memory."""

import errno
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch

import learned_motion as lm
from learned_motion.acquisitions.events import scratch
from learned_motion.acquisitions.events.events import Events, TimedEvents
from learned_motion.api.listmode.gated import GatedScan
from learned_motion.api.listmode.sorting import Sorting
from learned_motion.core.poses import rigid
from learned_motion.corrections.pose.tracking import posed
from learned_motion.solvers.ranks import Ranks

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc and /dev/full")


@pytest.fixture(scope="module")
def study():
    return lm.simulate_events(size=16, counts=3e4, durations=[20], motion_scale=0).study


@pytest.fixture
def hold(monkeypatch):
    return lambda events: monkeypatch.setattr(scratch, "HELD_EVENTS", events)


def _same(one, other):
    return all(np.array_equal(*pair) for pair in zip(one.columns, other.columns, strict=True))


def test_a_long_file_is_read_to_disk_and_picked_from_as_a_short_one(study, hold, tmp_path):
    lm.save_events(study.scan, tmp_path / "a.petsird")
    held = lm.load_events(tmp_path / "a.petsird").prompts
    hold(1000)
    stored = lm.load_events(tmp_path / "a.petsird").prompts
    assert isinstance(stored.events.first.base, np.memmap)
    random = np.random.default_rng(0)
    mask = random.random(len(held)) < 0.3
    for index in (slice(5, 900), slice(3, None, 7), mask, random.integers(len(held), size=99)):
        assert _same(stored.events[index], held.events[index])
    blocks = random.random(len(held.counts)) < 0.5
    assert np.array_equal(stored.per_event(blocks), np.repeat(blocks, held.counts))
    wanted = held.events[np.repeat(blocks, held.counts)]
    assert _same(stored.during(blocks), wanted)
    assert _same(stored.among(blocks, np.arange(2, len(wanted), 9)), wanted[2::9])


@on_linux
def test_reading_leaves_no_pages_in_memory_and_no_file_behind(hold, tmp_path, monkeypatch):
    def mapped_mb():
        own = [it for it in psutil.Process().memory_maps() if str(tmp_path) in it.path]
        return sum(it.rss for it in own) / 1e6 if own else None

    monkeypatch.setattr(scratch, "folder", lambda: str(tmp_path))
    hold(1 << 20)
    column = scratch.Column(np.uint16)
    column.add(np.ones(10_000_000, np.uint16))
    timed = TimedEvents(Events(*[column.values()] * 3), np.array([0, 10_000_000]))
    assert timed.events.first.sum() == len(timed)
    assert mapped_mb() >= 20
    assert sum(int(some.first.sum()) for _, some in timed.events.chunks()) == len(timed)
    assert mapped_mb() == 0
    assert timed.events[::1000].first.sum() == 10_000
    assert mapped_mb() == 0
    assert not list(tmp_path.iterdir())
    del column, timed
    assert mapped_mb() is None


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_pieces_of_all_ranks_add_up_to_the_gate_in_memory(study, hold, ranks):
    poses = lm.Poses(np.array([0, 20.0]), rigid(np.eye(2, 6) * 30, np.zeros(3)))
    scan, grid = posed(study.scan, poses, np.eye(3) * 50), study.grid
    gated = GatedScan(scan, Sorting((scan.times > 6).astype(int), scan.times))
    image = torch.rand(grid.shape, generator=torch.Generator().manual_seed(0))

    def subsets(*rank):
        gate = gated.study(grid, gated.gates, None, ranks=Ranks(*rank)).gates[1]
        parts = gate.data.subsets(gate, grid, 2)
        return [part.with_mu_map(mu_map) for mu_map in [0.01 * image] for part in parts]

    def sums(parts):
        backs, logs = zip(*(part.backproject_ratio(image) for part in parts), strict=True)
        assert sum(part.log_likelihood(image) for part in parts) == pytest.approx(sum(logs))
        counts, seen = sum(it.counts for it in parts), sum(it.sensitivity for it in parts)
        return counts, sum(logs), sum(backs), seen

    wanted = sums(subsets())
    hold(4000)
    parts = [part for rank in range(ranks) for part in subsets(rank, ranks)]
    assert sum(len(part.runs) for part in parts) == 12
    torch.testing.assert_close(sums(parts), wanted, rtol=1e-4, atol=0)
    counts, _, back, seen = sums([half for part in parts for half in part.split(1)])
    torch.testing.assert_close((counts, back, seen), (wanted[0], *wanted[2:]), rtol=1e-4, atol=0)


def test_stored_events_give_the_image_of_held_ones_on_a_card_too(study, hold, card):
    study = replace(study, mu_map_matches="reference", gating=lm.Gating("none"))
    options = {"motion": "none", "subsets": 1, "iterations": 3, "strength": 0.1}
    wanted = lm.reconstruct(study, device="cpu", **options).image
    hold(20_000)
    for device in ("cpu", card.name):
        found = lm.reconstruct(study, device=device, **options).image
        assert (found - wanted).norm() < 2e-3 * wanted.norm()


def test_a_disk_that_is_too_small_is_refused_at_once(study, hold, monkeypatch):
    hold(1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(lm.InputError, match=r"temporary files.*TMPDIR"):
        lm.reconstruct(study)


@on_linux
def test_a_disk_that_fills_up_is_named(study, hold, tmp_path, monkeypatch):
    lm.save_events(study.scan, tmp_path / "a.petsird")
    hold(1000)
    full = Path("/dev/full")
    monkeypatch.setattr(scratch.tempfile, "TemporaryFile", lambda **_: full.open("r+b", 0))
    with pytest.raises(OSError, match=r"temporary copy: No space.*TMPDIR") as raised:
        lm.load_events(tmp_path / "a.petsird")
    assert raised.value.errno == errno.ENOSPC


@on_linux
def test_a_folder_in_memory_is_avoided_or_named(tmp_path, monkeypatch):
    mounts = [SimpleNamespace(mountpoint=str(tmp_path.parent), fstype="tmpfs")]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    monkeypatch.setattr(scratch.tempfile, "gettempdir", lambda: str(tmp_path))
    monkeypatch.setattr(os, "access", lambda *_: True)
    monkeypatch.delenv("TMPDIR", raising=False)
    assert scratch.folder() == "/var/tmp"
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with pytest.warns(UserWarning, match="takes memory"):
        assert scratch.folder() == str(tmp_path)
