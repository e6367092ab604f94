import math

import numpy as np
import pytest
import torch

from data_synth.derenzo import Derenzo
from data_synth.heart import Heart
from data_synth.phantom import Ellipsoid
from data_synth.torso import Torso


def axes(step, *lengths):
    return [torch.arange(-length / 2 + step / 2, length / 2, step) for length in lengths]


def jacobians(field, step):
    rows = [np.stack(np.gradient(part, step), -1) for part in field.numpy()]
    return np.linalg.det(np.stack(rows, -2) + np.eye(len(field)))


def test_an_ellipsoid_covers_its_volume():
    points = torch.meshgrid(*axes(1.0, 40, 40, 40), indexing="ij")
    cover = Ellipsoid((1.3, -2, 0.4), (9, 12, 15), 1.0).cover(points, edge=1.0)
    assert cover.sum() == pytest.approx(4 / 3 * math.pi * 9 * 12 * 15, rel=0.01)


def test_the_rods_are_apart_and_all_drawn():
    phantom = Derenzo(1, 1.0, np.random.default_rng(0))
    image, _ = phantom.render(axes(0.5, 192, 192), 0, edge=0.5)
    area = sum(math.pi * rod.radii[0] ** 2 for rod in phantom.parts)
    assert image.sum() * 0.25 == pytest.approx(area, rel=0.01)


@pytest.mark.parametrize(("kind", "ndim"), [(Derenzo, 2), (Torso, 3), (Heart, 3)])
def test_gate_0_is_still_and_the_largest_motion_does_not_fold(kind, ndim):
    phantom, lattice = kind(4, 2.0, np.random.default_rng(1)), axes(5.0, *[200] * ndim)
    assert not phantom.field(lattice, 0).any()
    for gate in (1, 2, 3):
        field = phantom.field(lattice, gate)
        assert field.abs().max() > 3
        assert jacobians(field, 5.0).min() > 0


@pytest.mark.parametrize("seed", range(8))
def test_lesions_move_10_mm_or_more_and_stay_in_view(seed):
    torso = Torso(6, 1.0, np.random.default_rng(seed))
    start = torch.tensor([lesion.centre for lesion in torso.lesions])
    end = torso.follow(start, 3)
    pulled = end + torch.stack(torso.displacement(end.unbind(1), 3), 1)
    torch.testing.assert_close(pulled, start, atol=1e-3, rtol=0)
    assert len(start) == 4
    assert (start - end)[:, 0].min() >= 10
    assert max(start[:, 0].max(), -end[:, 0].min()) < 65


def test_the_diaphragm_descends_25_mm_and_the_spine_stays():
    torso = Torso(6, 1.0, np.random.default_rng(0))
    assert torso.field(axes(4.0, 160, 264, 352), 3)[0].max() == pytest.approx(25, abs=0.3)
    spine = torch.tensor([[0.0, 72, 0]])
    assert (torso.follow(spine, 3) - spine).norm() < 2


def test_the_heart_keeps_its_mass_and_its_wall_brightens():
    heart, lattice = Heart(4, 1.0, np.random.default_rng(0)), axes(3.0, 160, 192, 192)
    diastole, systole = (heart.render(lattice, gate, edge=3.0)[0] for gate in (0, 2))
    assert systole.sum() == pytest.approx(float(diastole.sum()), rel=0.002)
    assert systole.max() > 1.4 * diastole.max()
    compression = heart.compression(torch.meshgrid(*lattice, indexing="ij"), 2)
    np.testing.assert_allclose(compression, jacobians(heart.field(lattice, 2), 3.0), atol=0.02)
