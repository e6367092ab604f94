from functools import cache

import numpy as np
import pytest
import torch
from scipy import ndimage

import learned_motion as lm
from learned_motion.acquisitions.events.isotopes import NAMES, find_isotope
from learned_motion.acquisitions.events.resolution import blur_widths
from learned_motion.core.motion import voxel_centres
from learned_motion.operators.blur import GaussianBlur


@cache
def ring(**sizes):
    z, angle = np.meshgrid(np.arange(-20, 21, 4), np.arange(470) * 2 * np.pi / 470)
    places = np.stack([z, 300 * np.sin(angle), 300 * np.cos(angle)], -1).reshape(-1, 3)
    plain = lm.CrystalScanner.of(places)
    return lm.CrystalScanner(plain.positions, plain.efficiencies, plain.pairs, **sizes)


@pytest.mark.parametrize("fwhm", [0.7, 2.0, 9.0])
def test_a_blur_by_planes_has_its_variance_however_narrow_and_keeps_sums(fwhm):
    grid = lm.Grid((3, 41), (2.0, 2.0))
    point = torch.zeros(grid.shape)
    point[1, 20] = 1
    spread = GaussianBlur(grid, [np.zeros(3), np.full(41, fwhm)]).forward(point)[1].numpy()
    assert spread @ np.arange(-40, 41, 2) ** 2 == pytest.approx((fwhm / 2.3548) ** 2, rel=0.03)
    uneven, values = GaussianBlur(grid, [np.ones(3), np.linspace(0, fwhm, 41)]), torch.rand(3, 41)
    assert float(uneven.forward(values).sum()) == pytest.approx(float(values.sum()))
    assert torch.allclose(uneven.forward(torch.ones(3, 41)), torch.ones(3, 41))


def test_depth_widens_the_blur_as_for_photons_that_stop_anywhere_in_the_crystals():
    grid, rng = lm.Grid((1, 1, 301), (1.0, 1.0, 1.0)), np.random.default_rng(0)
    thin, deep = (blur_widths(ring(crystal_depth=depth), grid, 0)[2] for depth in (0.0, 20.0))
    # Photons along y from x = 150 are put down to the middle of the crystal in which they stop.
    radii = 300 + rng.uniform(-10, 10, (2, 100_000))
    misses = (150 * 300 / radii).mean(0) - 150
    assert np.sqrt(deep[-1] ** 2 - thin[-1] ** 2) == pytest.approx(2.3548 * misses.std(), rel=0.02)
    assert deep[150] == pytest.approx(thin[150])


def test_every_isotope_has_a_range():
    assert all(0.2 < find_isotope(name).blur_mm < 8 for name in NAMES)


def scan_of(starts, rng, steepest, isotope):
    """Return the pairs from those points that reach the ring."""
    angle, slope = rng.uniform(0, np.pi, len(starts)), rng.uniform(-1, 1, len(starts)) * steepest
    ways = np.stack([slope, np.sin(angle), np.cos(angle)], 1)
    ahead = (starts * ways)[:, 1:].sum(1)
    half = np.sqrt(ahead**2 + 300**2 - (starts[:, 1:] ** 2).sum(1))
    ends = np.stack([starts + (side * half - ahead)[:, None] * ways for side in (-1, 1)])
    z, y, x = ends[:, np.abs(ends[..., 0]).max(0) < 22].T
    crystals = np.rint(np.arctan2(y, x) / 2 / np.pi * 470) % 470 * 11 + np.rint(z / 4) + 5
    return lm.make_scan(ring(), rng.random(len(z)), *crystals.T.astype(int), isotope=isotope)


def test_few_counts_give_no_lone_hot_voxels():
    rng = np.random.default_rng(2)
    scan = scan_of(rng.uniform(-1, 1, (300_000, 3)) * (22, 30, 30), rng, 0.075, "F-18")
    study = lm.ListModeStudy(scan, lm.Grid((17, 29, 29), (2.5,) * 3))
    result = lm.reconstruct(study, motion="none", uncorrected=False)
    assert result.details["gamma"] > 8
    assert result.image.max() < 2 * result.image[4:-4, 6:-6, 6:-6].mean()


def test_a_long_range_is_taken_out_of_the_image_unless_that_is_switched_off():
    rng = np.random.default_rng(1)
    scan = scan_of(rng.normal((0, 30, -20), 6.1 / 2.3548, (20_000, 3)), rng, 0.03, "Rb-82")
    study = lm.ListModeStudy(scan, lm.Grid((21, 21, 21), (2.0,) * 3, (-20, 10, -40)))

    def width(**keys):
        profile = lm.reconstruct(study, "mlem", iterations=15, **keys).image.sum((0, 1)).numpy()
        assert ndimage.center_of_mass(profile)[0] == pytest.approx(10, abs=0.2)
        return 2.3548 * np.sqrt(np.average(np.arange(-20, 21, 2) ** 2, weights=profile))

    assert width() < 4.5 < 5.5 < width(resolution_mm=0)


@pytest.mark.parametrize("voxel", [1.5, 2.5, 4.0])
def test_the_outside_points_agree_on_any_voxels(voxel, cases):
    scan = lm.load_events(cases / "petsird_points/points_0.12.petsird")
    assert (scan.scanner.crystal_width, scan.scanner.crystal_depth) == (4.5, 10)
    table = np.loadtxt(cases / "petsird_points/points.csv", delimiter=",", skiprows=1)
    grid = lm.EventGeometry(scan.scanner).default_grid(spacing=(voxel,) * 3)
    result = lm.reconstruct(lm.ListModeStudy(scan, grid, False), uncorrected=False)
    apart = np.linalg.norm(voxel_centres(result.grid).numpy()[:, None] - table[:, 2::-1], axis=2)
    sums = np.bincount(apart.argmin(1), result.image.flatten().numpy() * (apart.min(1) < 10))
    np.testing.assert_allclose(sums / table[:, 3], np.mean(sums / table[:, 3]), rtol=0.06)


def test_a_strong_prior_leaves_the_counts_of_a_region_as_they_are():
    rng = np.random.default_rng(3)
    scan = scan_of(rng.uniform(-1, 1, (20_000, 3)) * (22, 20, 20), rng, 0.075, "F-18")
    study = lm.ListModeStudy(scan, lm.Grid((17, 29, 29), (2.5,) * 3))
    plain = lm.reconstruct(study, "mlem", iterations=10).image
    smooth = lm.reconstruct(study, motion="none", uncorrected=False, strength=1, gamma=16).image
    assert float(smooth[2:-2].sum()) == pytest.approx(float(plain[2:-2].sum()), rel=0.02)
