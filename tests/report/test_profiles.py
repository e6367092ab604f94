import math

import pytest
import torch

from learned_motion.core.grid import Grid
from learned_motion.deform.sampling import identity
from learned_motion.report.profiles import hottest_spot, profiles_through
from learned_motion.report.view import View


def test_a_gaussian_lesion_has_its_known_width_and_beats_a_noisy_voxel():
    grid = Grid((40, 50), (2.0, 1.0))
    y, x = identity(grid.shape, torch.zeros(()))
    image = 1 + 4 * torch.exp(-((2 * (y - 15)) ** 2) / (2 * 5**2) - (x - 30) ** 2 / (2 * 3**2))
    image[33, 8] = 9
    spot = hottest_spot(image)
    profiles = profiles_through({"image": image}, View.whole(grid), spot)
    assert spot == (15, 30)
    assert profiles.peaks["image"] == pytest.approx(5)
    per_sigma = math.sqrt(8 * math.log(2))
    assert profiles.widths["image"] == pytest.approx([5 * per_sigma, 3 * per_sigma], rel=0.02)
