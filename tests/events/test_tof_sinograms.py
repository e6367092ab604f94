import numpy as np
import pytest
import torch

import learned_motion as lm
from learned_motion.acquisitions.events.tof_sinograms import TofGeometry
from learned_motion.core.errors import InputError
from learned_motion.io.formats.interfile.header import Header
from learned_motion.io.formats.interfile.layout import read_layout
from learned_motion.io.formats.interfile.sinograms import load_sinogram, save_sinogram

SEGMENTS = (lm.Segment(-1, -1, 3), lm.Segment(0, 0, 4), lm.Segment(1, 1, 3))
GEOMETRY = TofGeometry(
    *(lm.Scanner(4, 48, 100.0, 8.0, default_bin_size=5.0), SEGMENTS, 12, 21, 5.0),
    **{"tof_bins": 7, "tof_bin_size": 30.0, "tof_fwhm": 24.0, "tof_mashing": 3},
)
GRID = GEOMETRY.centred_grid((7, 21, 21), (4.0, 5.0, 5.0))


def spot():
    """A blob 30 mm towards negative y, and above the middle plane."""
    z, y, x = torch.meshgrid(*(torch.arange(n) - n // 2 for n in GRID.shape), indexing="ij")
    return torch.exp(-((z - 1) ** 2 + (y + 6) ** 2 + (x - 1) ** 2) / 4)


def test_the_bins_add_up_to_the_plain_sinogram_and_rise_towards_negative_y():
    timed = lm.make_projector(GEOMETRY, GRID)(spot()).unflatten(0, (7, -1))
    plain = lm.make_projector(GEOMETRY.without_tof(), GRID)(spot())
    assert (timed.sum(0) - plain).norm() < 0.03 * plain.norm()
    assert timed[:, :, 0].sum((1, 2)).argmax() == 4
    some = lm.make_projector(GEOMETRY, GRID, [5, 2])(spot())
    assert torch.equal(some, timed.flatten(0, 1)[:, [5, 2]])


def test_a_file_is_read_back_in_its_order_of_bins(tmp_path):
    values, path = (
        np.random.default_rng(0).random(GEOMETRY.sinogram_shape(), "f4"),
        tmp_path / "a.hs",
    )
    save_sinogram(values, GEOMETRY, path)
    found = load_sinogram(path)
    assert np.array_equal(found.data, values)
    assert (found.geometry.tof_bin_size, found.geometry.tof_fwhm) == pytest.approx((30, 24))
    stored = np.fromfile(tmp_path / "a.s", "<f4").reshape(7, -1)
    np.testing.assert_allclose(stored.sum(1), values.reshape(7, -1).sum(1), rtol=1e-5)

    text = path.read_text()
    path.write_text(text.replace("TOF mashing", "TOF bin order := {0,-1,1,-2,2,-3,3}\nTOF mashing"))
    by_bin = np.asarray(load_sinogram(path).data).reshape(7, -1)
    assert np.array_equal(by_bin, values.reshape(7, -1)[[5, 3, 1, 0, 2, 4, 6]])
    path.write_text(text.replace("TOF mashing factor := 3", "TOF mashing factor := 2"))
    with pytest.raises(InputError, match="do not give the 7"):
        load_sinogram(path)


def test_a_study_takes_corrections_without_time_of_flight(tmp_path):
    plain, mu_map = GEOMETRY.without_tof(), torch.full(GRID.shape, 0.096)
    factors = torch.rand(plain.sinogram_shape()) + 0.5
    passed = factors * torch.exp(-lm.make_projector(plain, GRID)(mu_map) / 10)
    counts = lm.make_projector(GEOMETRY, GRID)(100 * spot()) * passed.tile(7, 1, 1) + 1
    save_sinogram(counts, GEOMETRY, tmp_path / "prompts.hs")
    save_sinogram(factors, plain, tmp_path / "factors.hs")
    save_sinogram(torch.full_like(factors, 7), plain, tmp_path / "randoms.hs")
    np.save(tmp_path / "mu.npy", mu_map)
    (tmp_path / "study.yaml").write_text(
        "mu_map: mu.npy\nimage: {shape: [7, 21, 21], spacing: [4, 5, 5]}\n"
        "gates: [{data: prompts.hs, multiplicative: factors.hs, background: randoms.hs}]"
    )
    study = lm.load_study(tmp_path)
    image = lm.reconstruct(study, "mlem", prior="none", iterations=6, subsets=3).image
    assert (image - 100 * spot()).norm() < 0.2 * (100 * spot()).norm()

    # Scatter lies in the body's timing bins, so spread evenly it is above the counts in the others.
    scatter = lm.make_projector(GEOMETRY, GRID)(spot().mean() * 100 * torch.ones(GRID.shape))
    save_sinogram(counts + scatter, GEOMETRY, tmp_path / "prompts.hs")
    save_sinogram(7 + scatter.unflatten(0, (7, -1)).sum(0), plain, tmp_path / "randoms.hs")
    with pytest.raises(InputError, match="its own timing bins"):
        lm.reconstruct(tmp_path, "mlem")


def test_the_header_that_stir_writes_for_the_signa(cases):
    geometry = read_layout(Header(cases / "geometry/signa_tof_template.hs")).geometry
    assert geometry.sinogram_shape() == (27 * 1981, 224, 357)
    assert (geometry.tof_bin_size, geometry.tof_fwhm) == pytest.approx((13.34, 58.46), abs=0.01)
