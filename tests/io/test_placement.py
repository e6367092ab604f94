"""Where a study's mu-map ends up, and in what units."""

import numpy as np
import pytest
import torch

import learned_motion as lm
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.io.formats.nifti import save_image
from learned_motion.io.study.any_study import load_study
from learned_motion.io.study.mu_maps import hounsfield_to_mu
from learned_motion.io.study.writer import save_study

pytestmark = pytest.mark.filterwarnings("error")

# On the scanner's default grid: water, with bone off every axis.
HU = np.full((7, 11, 11), -1000.0)
HU[:, 2:9, 2:9] = 0
HU[1, 3, 7] = 1000
MU = np.select([HU == 0, HU == 1000], [0.096, 0.1491])
BED = (-50, -220, -900)


@pytest.fixture
def load(tmp_path, write_hs):
    def load(text, orientation="head_in"):
        write_hs(keys={"patient orientation": orientation})
        (tmp_path / "study.yaml").write_text(f"gates: [a.hs, a.hs]\n{text}")
        return load_study(tmp_path)

    return load


def assert_clean(mu_map):
    assert np.abs(mu_map.numpy() - MU).max() < 1e-5


def test_the_default_grid_is_stirs(load, write_hv):
    write_hv("mu.hv", MU - 1e-6)
    study = load("mu_map: mu.hv")
    assert (study.grid.shape, study.grid.spacing) == ((7, 11, 11), (5, 10, 10))
    assert study.grid.origin == (0, -50, -50)
    assert_clean(study.mu_map)
    assert study.mu_map.min() == 0


def test_an_interfile_map_lies_as_the_sinograms_do(load, write_hv):
    write_hv("mu.hv", MU)
    study = load("mu_map: mu.hv\nscanner_centre: [-500, 3, 4]", "feet_in")
    assert study.grid.origin == (-515, -47, 54)
    assert_clean(study.mu_map)


def test_a_short_interfile_image_is_centred_as_in_stir(load, write_hv):
    write_hv("short.hv", MU[1:6])
    with pytest.warns(UserWarning, match="centred on the rings"):
        study = load("image: {like: short.hv}")
    assert study.gates[0].geometry.first_voxel(study.grid) == pytest.approx((5, -50, -50))


def test_a_short_interfile_image_keeps_its_offset_where_stir_is_of_two_minds(load, write_hv):
    write_hv("short.hv", MU[1:4], keys={"first pixel offset (mm) [3]": 5})
    with pytest.warns(UserWarning, match="would shift it by 10 mm"):
        study = load("image: {like: short.hv}")
    assert study.gates[0].geometry.first_voxel(study.grid) == pytest.approx((5, -50, -50))


def test_a_map_on_another_grid(load, tmp_path):
    padded = np.pad(MU, 20)[::-1].transpose(2, 0, 1).copy()
    axes = ((0, 1, 0), (0, 0, 1), (1, 0, 0))
    grid = Grid(padded.shape, (10, 5, 10), (-130, -250, -250), axes)
    save_image(Image(torch.from_numpy(padded), grid), tmp_path / "mu.nii")
    assert_clean(load("mu_map: mu.nii").mu_map)


def test_a_long_nifti_map_is_neither_shifted_nor_flipped_in_silence(load, tmp_path):
    long = np.pad(MU, ((20, 0), (0, 0), (0, 0)), "edge")[:, :, ::-1].copy()
    grid = Grid(long.shape, (5, 10, 10), (-100, -50, -50))
    save_image(Image(torch.from_numpy(long), grid), tmp_path / "mu.nii")
    with pytest.warns(UserWarning, match="where the bed was"):
        load("mu_map: mu.nii")
    placed = "mu_map: mu.nii\nscanner_centre: [15, 0, 0]"
    with pytest.warns(UserWarning, match="how the patient lay"):
        load(placed, orientation=None)
    assert_clean(load(f"{placed}\npatient_position: FFS", orientation=None).mu_map)


def test_a_ct_in_bed_coordinates(load, write_series, tmp_path):
    write_series("ct", HU[::-1], BED)
    overlap = r"overlaps too little.*\[-885, -170, 0\].*\[-15, 0, 0\].*scanner_centre"
    with (
        pytest.warns(UserWarning, match="where the bed was"),
        pytest.raises(InputError, match=overlap),
    ):
        load("mu_map: ct")
    with pytest.raises(InputError, match="Check 'scanner_centre'"):
        load("mu_map: ct\nscanner_centre: [0, -170, -885]")
    for centre in ("ct", "[-885, -170, 0]"):
        study = load(f"mu_map: ct\nscanner_centre: {centre}")
        assert_clean(study.mu_map)
        assert study.grid.origin == (-870, -220, -50)
        assert study.metadata["FrameOfReferenceUID"] == "1.2.3.5"
    again = load_study(save_study(study, tmp_path / "copy"))
    assert again.grid.matches(study.grid) and torch.equal(again.mu_map, study.mu_map)


def test_a_ct_tells_how_the_patient_lay(load, write_series):
    write_series("ct", HU[:, :, ::-1], BED, PatientPosition="FFS")
    study = load("mu_map: ct\nscanner_centre: ct", orientation=None)
    assert study.gates[0].geometry.patient_position == "FFS"
    assert_clean(study.mu_map)
    with pytest.raises(InputError, match=r"HFS in .*a\.hs but FFS in"):
        load("mu_map: ct")


def test_a_gated_ct_gives_each_gate_its_map(load, write_series):
    write_series("ct", np.stack([np.minimum(HU, 0), HU])[:, ::-1], BED)
    study = load("mu_map: ct\nscanner_centre: ct")
    assert study.mu_map is None and study.gates[0].mu_map.max() == pytest.approx(0.096)
    assert_clean(study.gates[1].mu_map)


def test_a_grid_like_the_scanners_own_image(load, write_series):
    write_series("pet", np.zeros((7, 4, 5)), BED, modality="PT")
    with pytest.warns(UserWarning), pytest.raises(InputError, match="scanner_centre: pet"):
        load("image: {like: pet}")
    study = load("image: {like: pet}\nscanner_centre: pet")
    assert study.gates[0].geometry.first_voxel(study.grid) == pytest.approx((0, -15, -20))


def test_a_map_that_ends_within_the_body_is_refused_and_one_that_ends_in_air_is_not(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((20, 2, 8)))
    keys = "geometry: {bin_size: 5, angles_deg: [0, 90]}\ngates: [a.npy]\nmu_map: mu.nii\n"
    (tmp_path / "study.yaml").write_text(keys + "image: {shape: [20, 8, 8], spacing: [5, 5, 5]}")
    grid, values = lm.Grid((16, 8, 8), (5.0,) * 3), torch.full((16, 8, 8), 0.096)
    lm.save_image(lm.Image(values, grid), tmp_path / "mu.nii")
    with pytest.raises(InputError, match=r"80% of the planes.*insist: \[coverage\]"):
        lm.load_study(tmp_path)
    values[[0, -1]] = 0
    (tmp_path / "mu.nii").unlink()
    lm.save_image(lm.Image(values, grid), tmp_path / "mu.nii")
    with pytest.warns(UserWarning, match="covers 80%"):
        assert float(lm.load_study(tmp_path).mu_map.sum()) == pytest.approx(float(values.sum()))


def test_partial_cover_is_told(load, write_hv):
    write_hv("mu.hv", MU[2:], keys={"first pixel offset (mm) [3]": 10})
    with (
        pytest.warns(UserWarning, match="not as long as the scanner"),
        pytest.warns(UserWarning, match="covers 71% of the planes"),
    ):
        continued = load("mu_map: mu.hv").mu_map
    assert np.allclose(continued, np.asarray(MU)[[2, 2, 2, 3, 4, 5, 6]], atol=1e-6)
    write_hv("mu.hv", MU)
    with pytest.raises(InputError, match=r"29% of the mu-map.*beside the image grid"):
        load("mu_map: mu.hv\nimage: {shape: [7, 11, 5]}")
    assert load("mu_map: mu.hv\nimage: {shape: [7, 11, 5]}\ninsist: coverage").mu_map.any()


@pytest.mark.parametrize(("units", "factor"), [("1/mm", 0.1), ("1/m", 100)])
def test_other_units_are_questioned(load, write_hv, units, factor):
    write_hv("mu.hv", MU * factor)
    with pytest.raises(InputError, match=f"add 'mu_map_units: {units}'"):
        load("mu_map: mu.hv")
    assert_clean(load(f"mu_map: mu.hv\nmu_map_units: {units}").mu_map)


def test_hounsfield_units_are_recognised_and_an_empty_map_is_not_accepted(load, write_hv):
    write_hv("mu.hv", HU)
    with pytest.warns(UserWarning, match="Hounsfield"):
        assert_clean(load("mu_map: mu.hv").mu_map)
    assert_clean(load("mu_map: mu.hv\nmu_map_units: hu").mu_map)
    write_hv("mu.hv", 0 * MU)
    with pytest.raises(InputError, match="about 0 in the body"):
        load("mu_map: mu.hv")


@pytest.mark.parametrize(
    ("kvp", "bone"), [(80, 0.1373), (100, 0.1441), (120, 0.1493), (140, 0.154)]
)
def test_the_conversion_is_near_stirs_table_for_ge(kvp, bone):
    found = hounsfield_to_mu(torch.tensor([-3024.0, -500, 1000]), kvp)
    assert found.tolist() == pytest.approx([0, 0.048, bone], rel=0.015)
