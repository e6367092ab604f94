import re

import numpy as np
import pytest

from learned_motion.core.errors import InputError
from learned_motion.io.study.any_study import load_study

pytestmark = pytest.mark.filterwarnings("error::UserWarning:learned_motion")

RADIUS = np.hypot(*np.mgrid[-31.5:32, -31.5:32])
# Bone, lung, muscle and fat, in air.
CHEST = np.select([r > RADIUS for r in (3, 10, 16, 19)], [1000, -800, 40, -100], -1000)
NOISY = CHEST + np.random.default_rng(0).normal(0, 20, CHEST.shape)
WATER = np.where(RADIUS < 6, 0, -1000)


@pytest.fixture
def mu_of(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((2, 64)))

    def load(ct, keys="mu_map_units: HU"):
        np.save(tmp_path / "ct.npy", ct)
        study = "geometry: {bin_size: 1, angles_deg: [0, 90]}\ngates: [a.npy]\nmu_map: ct.npy\n"
        (tmp_path / "study.yaml").write_text(study + keys)
        return load_study(tmp_path).mu_map.numpy()

    return load


@pytest.mark.parametrize("keys", ["mu_map_units: HU", ""])
@pytest.mark.parametrize("offset", [1024, 1000, 32768, -1024])
@pytest.mark.parametrize("ct", [WATER, NOISY, np.where(RADIUS > 32, -3024, NOISY)])
def test_an_offset_is_refused_until_it_is_stated(mu_of, ct, offset, keys):
    with pytest.raises(InputError, match=rf"ct\.npy.*offset of .*{offset}"):
        mu_of(ct + offset, keys)
    assert np.allclose(mu_of(ct + offset, f"mu_map_offset: {offset}"), mu_of(ct), atol=1e-6)


@pytest.mark.parametrize("ct", [WATER, NOISY])
@pytest.mark.parametrize("padding", [-1024, -2000, -2048, -3024])
def test_padding_is_no_offset(mu_of, ct, padding):
    assert mu_of(np.where(RADIUS > 32, padding, ct))[RADIUS > 32].max() == 0


@pytest.mark.parametrize("factor", [1e-3, 1e3, 1e4, 1.04e4, 1e5])
def test_the_first_advice_rescales_a_map(mu_of, factor):
    mu_map = mu_of(CHEST) * (1000 / 1040)
    with pytest.raises(InputError) as error:
        mu_of(mu_map * factor, "")
    advice = re.search(r"'(\w+: [^']+)'", str(error.value))[1]
    assert np.allclose(mu_of(mu_map * factor, advice), mu_map, rtol=0.05)


def test_a_ct_scaled_to_one_is_refused_until_its_range_is_stated(mu_of):
    with pytest.raises(InputError, match="scaled from 0 to 1"):
        mu_of((CHEST + 1024) / 4095, "")
    stated = mu_of((CHEST + 1024) / 4095, "mu_map_scale: 4095\nmu_map_offset: 1024")
    assert np.allclose(stated, mu_of(CHEST), atol=1e-6)


def test_each_voltage_has_its_own_line_for_bone(mu_of):
    bone = [mu_of(CHEST, f"mu_map_kv: {kv}")[32, 32] for kv in (70, 80, 140, 150)]
    assert bone == pytest.approx([0.1306, 0.1354, 0.1536, 0.1573], abs=3e-4)


def test_other_numbers_that_are_not_hounsfield_units(mu_of):
    with pytest.raises(InputError, match="read as unsigned"):
        mu_of(CHEST.astype(np.uint16))
    with pytest.raises(InputError, match="all of it would be water"):
        mu_of(0.096 * (RADIUS < 19))
    with pytest.raises(InputError, match="seem to have an offset"):
        mu_of(CHEST + 4096)
    with pytest.raises(InputError, match="background was masked"):
        mu_of(np.where(RADIUS < 19, CHEST, 0))
    with pytest.raises(InputError, match="'mu_map_offset' is for"):
        mu_of(CHEST, "mu_map_offset: 0\nmu_map_units: 1/cm")
