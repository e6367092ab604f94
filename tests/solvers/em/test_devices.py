"""Whole jobs on a stand-in for a card, and the choice of the device."""

import json
import pickle
from dataclasses import replace

import pytest
import torch

import learned_motion as lm
from learned_motion.acquisitions.sinograms import counted_bins
from learned_motion.api import reconstruction, registration
from learned_motion.cli.main import main
from learned_motion.core.devices import packed
from learned_motion.experiments.listmode.simulation import simulate_events
from learned_motion.solvers import devices
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.plan import Plan

QUICK = {"iterations": 2, "subsets": 2, "n_init": 2, "n_outer": 1}


@pytest.fixture(scope="module")
def events():
    study = simulate_events(size=16, counts=4e4, durations=[30], ct_amplitude=1.5).study
    return replace(study, gating=lm.Gating(gates=2))


@pytest.fixture
def in_updates(card, monkeypatch):
    """The copies of each pass of EM, with any prior."""
    passes, iterate = [], Plan.iterate

    def counted(self, model, *arguments, **options):
        model.uniform()  # The sensitivity is made once, before the first update.
        before = len(card.copies)
        for step in iterate(self, model, *arguments, **options):
            passes.append(card.copies[before:])
            yield step
            before = len(card.copies)

    monkeypatch.setattr(Plan, "iterate", counted)
    return passes


@pytest.mark.parametrize("kind", ["events", "sinograms"])
def test_no_image_crosses_in_an_update(
    card, in_updates, events, volume, kind, tmp_path, monkeypatch
):
    monkeypatch.setattr(counted_bins, "_BINS_PER_BLOCK", 4000)
    study = events if kind == "events" else volume.study((1, 2), (0, 2), factors=True)
    options = {"device": card.name, "state_folder": tmp_path / "state", **QUICK}
    remote = lm.reconstruct(study, **options)
    copies = [copy for each in in_updates for copy in each]
    assert any(not copy.to_card for copy in copies)  # The likelihood, as one number.
    for copy in (copy for copy in copies if copy.size > 9):
        # Without a mu-map, a subset's efficiencies are read when it is first projected.
        assert copy.to_card and any(at.endswith(" factors") for at in copy.stack), copy
        assert kind == "sinograms" and copy.size % study.grid.size

    local = lm.reconstruct(study, **QUICK)
    assert (remote.gates - local.gates).norm() < 0.01 * local.gates.norm()
    fields = (each.motion_model.field_on(local.grid, lm.State(1)) for each in (remote, local))
    torch.testing.assert_close(*fields, rtol=0, atol=0.02)
    for device in (card.name, "cpu"):
        again = lm.reconstruct(
            study, resume=True, uncorrected=False, **options | {"device": device}
        )
        assert (again.image - remote.image).norm() < 1e-3 * remote.image.norm()
    record = json.loads((remote.save(tmp_path / "out") / "result.json").read_text())
    assert record["details"]["device"] == card.name


@pytest.mark.parametrize(
    "options",
    [
        {"motion": "given", "prior": "tv", "action": "mass", "resolution_mm": 4, "subsets": 1},
        {"motion": "given", "prior": "gaussian", "method": "mlem", "reference": 1, "subsets": 1},
        {"motion": "given", "method": "lddmm"},
    ],
    ids=["given", "mlem", "lddmm"],
)
def test_other_methods_give_the_cpus_image(flat, difference, card, options):
    study = flat.study((1, 2), (0, 2), factors=True)
    remote, local = (
        lm.reconstruct(study, device=at, iterations=1, **options) for at in (card.name, "cpu")
    )
    assert difference(remote.gates, local.gates) < 1e-3


def test_a_device_without_triton_or_float64_like_apples(flat, difference, card, monkeypatch):
    monkeypatch.setattr("learned_motion.core.devices._has_triton", lambda: False)
    card.has_doubles, study = False, flat.study((1, 2), (0, 2), factors=True)
    remote, local = (lm.reconstruct(study, device=at, **QUICK) for at in (card.name, "cpu"))
    assert difference(remote.gates, local.gates) < 0.01


def test_auto_takes_the_card_unless_a_part_is_the_users(flat, solve, card, monkeypatch):
    class Own(lm.ParallelGeometry):
        pass

    for module in (reconstruction, registration):
        monkeypatch.setattr(module, "best_device", lambda: card.name)
    study = flat.study()
    result = solve(study, iterations=1)
    assert (result.details["device"], result.provenance.config["device"]) == (card.name, "auto")
    own = Own(flat.geometry.angles, flat.geometry.bins, flat.geometry.bin_size)
    study = replace(study, gates=[replace(gate, geometry=own) for gate in study.gates])
    assert solve(study, iterations=1).details["device"] == "cpu"

    pair = [lm.Image(image, flat.grid) for image in (flat.moved(flat.truth, 2), flat.truth)]
    remote, local = (lm.register(*pair, refine=False, device=at) for at in ("auto", "cpu"))
    assert remote.device == card.name
    assert (remote.warped.values - local.warped.values).norm() < 0.01 * flat.truth.norm()


def test_auto_takes_the_ranks_own_card_if_that_works(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(devices, "is_card", lambda _: True)
    monkeypatch.setattr(devices, "_fault", {"cuda:2": "no C compiler"}.get)
    monkeypatch.setenv("LOCAL_RANK", "5")
    assert devices.best_device() == "cuda:1"
    monkeypatch.setenv("LOCAL_RANK", "2")
    with pytest.warns(UserWarning, match="not used: no C compiler"):
        assert devices.best_device() == "cpu"


def test_a_card_on_which_the_kernel_fails_is_refused(flat, card, monkeypatch):
    monkeypatch.setattr(devices, "_fault", devices._fault.__wrapped__)
    monkeypatch.setattr("learned_motion.acquisitions._card_kernel.follow", None)
    with pytest.raises(lm.InputError, match=r"Triton cannot run.*device=cpu"):
        lm.reconstruct(flat.study(), device=card.name)


def test_a_missing_card_gets_status_2(tmp_path, capsys):
    assert main(["reconstruct", "study=none.yaml", f"out={tmp_path / 'out'}", "device=cuda"]) == 2
    assert "device=cpu" in capsys.readouterr().err


def test_what_a_rank_sends_does_not_name_its_card(card):
    values = torch.ones(2, device=card.name)
    arrived, device = pickle.loads(packed((values, torch.device("cuda:1"))))
    assert arrived.equal(values) and device == torch.device("cuda")


def test_a_study_too_large_for_the_card_is_refused_at_once(flat, events, card, monkeypatch):
    monkeypatch.setattr(devices, "free_card_gb", lambda _: 1.0)
    monkeypatch.delattr(GatedData, "load")
    for study, method in ((flat.study(), "mmlem"), (flat.study(), "tv"), (events, "mmlem")):
        with pytest.raises(lm.InputError, match=r"on the card.*device=cpu"):
            lm.reconstruct(study, method, device=card.name)
