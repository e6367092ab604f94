"""The whole chain, on small scans whose photons were tracked one by one."""

import json
from dataclasses import replace

import numpy as np
import pydicom
import pytest
import torch

import learned_motion as lm
from learned_motion.api.listmode import breaths, coarse, source
from learned_motion.api.listmode.outline import image_grid
from learned_motion.api.listmode.placing import Placement, best_amplitude
from learned_motion.api.listmode.sorting import sort_blocks
from learned_motion.corrections.breathing.signal import Signal
from learned_motion.experiments.listmode.files import write_list_mode_simulation
from learned_motion.experiments.listmode.simulation import simulate_events

QUICK = {"iterations": 12, "n_outer": 1, "n_init": 12}


@pytest.fixture(scope="module")
def scan():
    simulated = simulate_events(size=24, counts=2.5e5, durations=[30], ct_amplitude=1.5)
    return replace(simulated, study=replace(simulated.study, gating=lm.Gating(gates=4)))


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    return tmp_path_factory.mktemp("state")


@pytest.fixture(scope="module")
def result(scan, state):
    return lm.reconstruct(scan.study, state_folder=state, **QUICK)


def test_the_background_is_that_which_was_tracked(scan, result):
    assert result.unit == "Bq/ml"
    _, scatter, randoms = np.bincount(scan.origins) / len(scan.origins)
    assert result.details["scatter_share"] == pytest.approx(scatter, rel=0.1)
    assert result.details["randoms_share"] == pytest.approx(randoms, rel=0.02)
    assert sum(result.durations) == pytest.approx(30)


def test_the_signal_is_found_and_a_ct_from_beyond_it_is_aligned(scan, result):
    breathing = result.breathing
    truth = np.interp(breathing.times, scan.study.scan.times, scan.amplitudes)
    assert np.corrcoef(breathing.amplitude, truth)[0, 1] > 0.9
    assert breathing.ct_amplitude > 1
    after, before = ((it - scan.true_mu_map).norm() for it in (result.mu_map, result.given_mu_map))
    assert after < 0.7 * before
    assert (result.image - scan.truth).norm() < (result.uncorrected["ungated"] - scan.truth).norm()


def test_a_breath_that_moves_nothing_gives_the_ct_no_depth(scan, monkeypatch):
    found = breaths.Breaths.path_of
    monkeypatch.setattr(breaths.Breaths, "path_of", lambda *given: found(*given) / 1000)
    result = lm.reconstruct(scan.study, **QUICK | {"iterations": 1}, uncorrected=False)
    assert result.breathing.ct_amplitude is None
    assert torch.equal(result.mu_map, result.given_mu_map)


def test_a_resumed_run_repeats_no_step_and_refuses_another_study(scan, result, state, monkeypatch):
    for step in ("scatter", "data"):
        monkeypatch.setattr(coarse.CoarseWork, step, None)
    again = lm.reconstruct(scan.study, state_folder=state, resume=True, **QUICK)
    assert torch.allclose(again.image, result.image, rtol=1e-4, atol=0.1)
    assert again.notes == result.notes
    for change in ({"gating": lm.Gating(gates=3)}, {"mu_map_matches": "reference"}):
        with pytest.raises(lm.InputError, match="resume=true"):
            lm.reconstruct(replace(scan.study, **change), state_folder=state, resume=True, **QUICK)


def test_the_motion_is_known_at_any_time_and_at_the_cts_breath(result):
    model, grid, breathing = result.motion_model, result.grid, result.breathing
    own = result.motion.in_voxels(3)
    assert model.field_on(grid, lm.State(gate=3)).allclose(own, atol=1e-5)
    depth = result.details["breathing"]["gate_amplitudes"][3]
    time = breathing.times[np.abs(breathing.amplitude - depth).argmin()]
    assert (model.field_on(grid, lm.State(time=time)) - own).norm() < 0.3 * own.norm()
    moved = lm.warp(result.mu_map, model.field_on(grid, lm.State(breath=breathing.ct_amplitude)))
    before, after = ((it - result.given_mu_map).norm() for it in (result.mu_map, moved))
    assert after < 0.7 * before


@pytest.mark.parametrize(("amplitude", "has_tof"), [(1.2, False), (3.6, True), (-0.6, True)])
def test_a_ct_that_cannot_be_placed_is_left_alone_or_refused(amplitude, has_tof):
    assert not Placement(amplitude, 2.0, None).trusted(has_tof, insists=False)
    with pytest.raises(lm.InputError, match=r"mu_map_matches.*insist: \[breath\]"):
        Placement(amplitude, 20.0, None).trusted(has_tof, insists=False)
    assert Placement(amplitude, 20.0, None).trusted(has_tof, insists=True)


def test_the_folder_holds_the_signal_and_the_map_and_loads_again(result, tmp_path):
    out = result.save(tmp_path / "out", format="dicom")
    assert (out / "signal.csv").read_text().startswith("time_s,amplitude\n")
    assert json.loads((out / "result.json").read_text())["unit"] == "Bq/ml"
    plane = pydicom.dcmread(next((out / "dicom/image").iterdir()))
    assert (plane.Units, plane.DecayCorrection) == ("BQML", "START")
    (nuclide,) = plane.RadiopharmaceuticalInformationSequence[0].RadionuclideCodeSequence
    assert (nuclide.CodeValue, nuclide.CodeMeaning) == ("77004003", "^18^Fluorine")
    loaded = lm.load_result(out)
    assert loaded.breathing.amplitude == pytest.approx(result.breathing.amplitude, abs=1e-4)
    assert loaded.breathing.gates.tolist() == result.breathing.gates.tolist()
    assert loaded.breathing.ct_amplitude == result.breathing.ct_amplitude
    assert torch.equal(loaded.mu_map, result.mu_map)
    assert torch.equal(loaded.given_mu_map, result.given_mu_map)


def test_a_still_patient_gets_no_motion_and_the_static_image_in_bq_per_ml():
    still = simulate_events(size=24, counts=1e5, durations=[30], motion_scale=0)
    study = still.study
    found = lm.reconstruct(study, iterations=12)
    static = lm.reconstruct(replace(study, gating=lm.Gating("none")), iterations=12)
    assert any("No breathing" in note for note in found.notes)
    assert not found.motion.displacement.any()
    assert torch.equal(found.image, static.image)
    assert float(found.image.sum() / still.truth.sum()) == pytest.approx(1, rel=0.06)


def test_a_csv_signal_gated_by_phase_gives_the_exhaled_image_in_bq_per_ml(tmp_path):
    scan = simulate_events(size=24, counts=2.5e5, durations=[30], ct_amplitude=0)
    write_list_mode_simulation(scan, tmp_path)
    belt = np.column_stack([40 - 7 * scan.amplitudes, 1000 * scan.study.scan.times])
    np.savetxt(tmp_path / "belt.csv", belt, "%.3f", ";", header="belt;time (ms)", comments="")
    with (tmp_path / "study.yaml").open("a") as file:
        file.write("gating: {signal: belt.csv, by: phase, gates: 4}\nmu_map_matches: reference\n")
    found = lm.reconstruct(tmp_path / "study.yaml", crop=True, **QUICK)

    breathing = found.details["breathing"]
    assert (breathing["signal"], breathing["by"]) == ("file", "phase")
    assert all(any(words in note for note in found.notes) for words in ("negated", "crop="))
    gates = found.breathing.gates
    assert set(np.diff(gates) % 4) == {0, 1}
    depths = np.bincount(gates, scan.amplitudes) / np.bincount(gates)
    assert (depths.argmin(), depths.argmax()) == (0, 2)
    assert np.argmax([check.mean_displacement_mm for check in found.checks]) == 2
    assert (found.image - scan.truth).norm() < (found.uncorrected["ungated"] - scan.truth).norm()
    assert found.unit == "Bq/ml"
    assert float(found.image.sum() / scan.truth.sum()) == pytest.approx(1, rel=0.03)


def test_a_signal_that_the_events_cannot_confirm_gets_a_note():
    study = simulate_events(size=16, counts=5000, durations=[30], motion_scale=0).study
    sorting = sort_blocks(study, Signal(study.scan.times, np.sin(study.scan.times)))
    assert sorting.count == 8
    assert "taken to rise with inhalation" in sorting.notes[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda _: {"gating": lm.Gating(by="phases")}, "'amplitude' or 'phase'"),
        (lambda _: {"gating": lm.Gating(gates=0)}, "from 1"),
        (lambda _: {"gating": lm.Gating(None)}, "'none'"),
        (lambda _: {"gating": lm.Gating("belt.csv")}, "belt.csv"),
        (lambda _: {"gating": lm.Gating("recorded")}, "no breathing trace"),
        (lambda _: {"mu_map_matches": "exhaled"}, "'unknown' or 'reference'"),
        (lambda mu: {"mu_map": mu.values}, "3D Image"),
        (lambda mu: {"mu_map": replace(mu, values=mu.values * 1e4 - 1000)}, "1/cm"),
        (lambda mu: {"mu_map": replace(mu, values=mu.values / 0)}, "NaN"),
    ],
)
def test_a_study_built_in_python_is_checked_like_a_file(scan, change, message, monkeypatch):
    monkeypatch.setattr(source, "sort_blocks", None)
    with pytest.raises(lm.InputError, match=message):
        lm.reconstruct(replace(scan.study, **change(scan.study.mu_map)))


def test_saving_a_study_of_events_is_refused_by_name(scan, tmp_path):
    with pytest.raises(lm.InputError, match="holds events"):
        lm.save_study(scan.study, tmp_path)


def test_a_given_signal_is_turned_to_rise_with_inhalation_and_must_cover_the_scan(scan):
    times = scan.study.scan.times
    sorting = sort_blocks(scan.study, Signal(times, 5 - 3 * scan.amplitudes))
    assert np.corrcoef(sorting.amplitudes, scan.amplitudes)[0, 1] > 0.999
    assert "negated" in sorting.notes[0]
    other = Signal(times, np.sin(9 * times))
    with pytest.raises(lm.InputError, match=r"insist: \[signal\]"):
        sort_blocks(scan.study, other)
    assert sort_blocks(replace(scan.study, insist=["signal"]), other).count == 4
    with pytest.raises(lm.InputError, match="cover"):
        sort_blocks(scan.study, Signal(times[times < 20], scan.amplitudes[times < 20]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lddmm"}, "mmlem"),
        ({"motion": "given"}, "no fields"),
        ({"reference": 4}, "0 to 3"),
    ],
)
def test_what_events_cannot_do_is_refused_before_the_work(scan, options, message, monkeypatch):
    monkeypatch.setattr(source, "sort_blocks", None)
    with pytest.raises(lm.InputError, match=message):
        lm.reconstruct(scan.study, **options)


@pytest.mark.parametrize("peak", [-0.3, 0.0, 0.8, 2.9])
def test_the_search_finds_a_ct_at_any_depth(peak):
    found, _ = best_amplitude(lambda depth: -np.hypot(0.5, depth - peak), 0.05)
    assert found == pytest.approx(peak, abs=0.03)


def test_the_default_image_is_cut_to_the_body(scan):
    wide = replace(scan.study, grid=lm.Grid((20, 70, 70), (8.0,) * 3), grid_given=False)
    values = torch.zeros(10, 50, 50)
    values[:, 10:30, 15:45] = 0.096
    wide = replace(wide, mu_map=lm.Image(values, lm.Grid(values.shape, (8.0,) * 3)))
    grid = image_grid(wide)
    assert grid.shape == (20, 24, 34)
    assert grid.origin == pytest.approx((-76, -132, -92))
