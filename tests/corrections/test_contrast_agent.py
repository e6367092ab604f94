import numpy as np
import pytest
import torch

import learned_motion as lm
from learned_motion.corrections.contrast_agent import without_contrast_agent


@pytest.mark.parametrize(
    ("spacing", "added"), [((1.5, 1.5), 200), ((5, 2, 2), 80), ((3,) * 3, 400)]
)
def test_an_enhanced_organ_becomes_soft_tissue_and_bones_stay(spacing, added):
    axes = [torch.arange(-100.0, 100, step) for step in spacing]
    *_, y, x = torch.meshgrid(*axes, indexing="ij")
    organ, spine = torch.hypot(y, x + 40) < 50, torch.hypot(y, x - 60)
    plain = torch.where(organ, 55.0, 30.0)
    plain[spine < 19], plain[spine < 14] = 800, 180
    plain[torch.hypot(y - 80, x) < 5] = 350
    noise = 15 * torch.randn(plain.shape, generator=torch.Generator().manual_seed(0))

    found = without_contrast_agent(plain + added * organ + noise, spacing) - noise
    # Iodine does attenuate, as 8% of as many units of bone do.
    assert found[organ].mean() == pytest.approx(55 + 0.08 * added, abs=12)
    assert (found - plain)[plain > 100].abs().max() < 1


def test_a_study_reads_an_enhanced_organ_as_soft_tissue(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((2, 64)))
    study = "geometry: {bin_size: 1, angles_deg: [0, 90]}\ngates: [a.npy]\nmu_map: ct.npy\n"
    (tmp_path / "study.yaml").write_text(study + "mu_map_units: HU")
    np.save(tmp_path / "ct.npy", np.where(np.hypot(*np.mgrid[-32:32, -32:32]) < 20, 250, -1000))
    assert float(lm.load_study(tmp_path).mu_map[32, 32]) == pytest.approx(0.1015, abs=0.001)
