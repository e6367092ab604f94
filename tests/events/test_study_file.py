import numpy as np
import pytest
import torch

from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.io.formats.nifti import save_image
from learned_motion.io.study.any_study import load_study


@pytest.fixture
def study(make_petsird, tmp_path):
    path = make_petsird().write()
    for name, z in (("here", -30), ("far", 500)):
        grid = Grid((6, 4, 4), (12, 30, 30), (z, -45, -45))
        save_image(Image(torch.full(grid.shape, 0.096), grid), tmp_path / f"{name}.nii")

    def load(text=""):
        (tmp_path / "study.yaml").write_text(f"events: {path.name}\n{text}")
        return load_study(tmp_path)

    return load


def test_the_defaults_gate_by_the_data_and_fill_the_scanner(study):
    found = study()
    assert (found.gating.signal, found.gating.by, found.gating.gates) == ("data", "amplitude", 8)
    assert (found.grid_given, found.mu_map_matches) == (False, "unknown")


def test_the_keys_take_effect(study, tmp_path):
    (tmp_path / "belt.csv").touch()
    plain = study("gating: {signal: none}\nimage: {shape: [3, 4, 5], spacing: 2}")
    assert (plain.gating.signal, plain.grid.shape, plain.grid_given) == ("none", (3, 4, 5), True)
    found = study(
        "gating: {signal: belt.csv, by: phase, gates: 5}\nisotope: 11C\ncalibration: 3e-5\n"
        "gantry_axes: pli\npatient_position: ffs\nmu_map: far.nii\nscanner_centre: far.nii"
    )
    assert (found.gating.signal, found.gating.gates) == (tmp_path / "belt.csv", 5)
    assert (found.scan.isotope.name, found.scan.calibration) == ("C-11", 3e-5)
    z, y, x = (plain.scan.scanner.positions - plain.scan.scanner.centre).T
    np.testing.assert_allclose(found.scan.scanner.positions.T, [z + 530, x, -y], atol=1e-3)
    assert found.mu_map.grid.origin == (500, -45, -45)


def test_a_bare_array_gives_the_shape_as_it_does_for_sinograms(study, tmp_path):
    np.save(tmp_path / "grid.npy", np.ones((3, 4, 5)))
    assert study("image: {like: grid.npy, spacing: 2}").grid.shape == (3, 4, 5)
    with pytest.raises(InputError, match="no voxel size"):
        study("image: {like: grid.npy}")


def test_an_unknown_position_is_pointed_out_beside_a_map(study):
    with pytest.warns(UserWarning, match="how the patient lay"):
        assert study("mu_map: here.nii").mu_map.values.max() == pytest.approx(0.096)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("gates: [a.hs]", "both 'events' and 'gates'"),
        ("gating:\n  signal:  # belt.csv", "'signal' has no value"),
        ("mu_map:", "'mu_map' has no value"),
        ("gating: none", "signal: none"),
        ("gating: {signal: none, gates: 4}", "no effect"),
        ("gating: {signal: date}", "data, recorded, none or a CSV"),
        ("gating: {signal: recorded}", "no breathing trace"),
        ("mu_map_matches: reference", "needs a 'mu_map'"),
        ("gantry_axes: LRS", "one each of"),
        ("isotope: FDG", "F-18"),
        ("image: {shape: [8, 8], spacing: 2}", "3D image"),
        ("image: {shape: [9000, 9000, 9000]}", "above the limit"),
        ("patient_position: HFS\nmu_map: far.nii", "scanner_centre"),
        ("patient_position: HFS\nimage: {like: far.nii}", "outside the scanner"),
        ("scanner_centre: [1, 2]", "three numbers"),
        ("version: 2", "Upgrade"),
    ],
)
def test_a_wrong_key_is_named(text, words, study):
    with pytest.raises(InputError, match=words):
        study(text)
