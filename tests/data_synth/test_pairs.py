import numpy as np
import pytest
import torch
from scipy import ndimage

from data_synth.ellipsoids import random_image
from data_synth.fields import random_field
from data_synth.pairs import make_pair

SHAPES = [(64, 72), (24, 32, 36)]


@pytest.mark.parametrize("shape", SHAPES)
def test_a_seed_repeats_its_pair_and_another_gives_another(shape):
    first, again, other = (make_pair(shape, seed) for seed in (5, 5, 6))
    assert all(map(torch.equal, first, again))
    assert not torch.equal(first.moving, other.moving)
    assert all(part.shape[1:] == shape and part.isfinite().all() for part in first)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_true_field_pulls_the_moving_image_onto_the_fixed_one(shape):
    before = after = 0
    for seed in range(8):
        pair = make_pair(shape, seed)
        moving, fixed = (
            i[0].numpy() / float(i.norm()) for i in (pair.clean_moving, pair.clean_fixed)
        )
        points = np.indices(shape) + pair.displacement.numpy()
        moved = ndimage.map_coordinates(moving, points, order=3, mode="nearest")
        before += np.square(moving - fixed).sum()
        after += np.square(moved - fixed).sum()
    assert after < 0.1 * before


def test_pairs_range_from_no_motion_to_much_and_from_clean_to_noisy():
    pairs = [make_pair((48, 48), seed) for seed in range(60)]
    motions = [float(pair.displacement.abs().max()) for pair in pairs]
    noises = [
        float(torch.corrcoef(torch.stack([p.moving.flatten(), p.clean_moving.flatten()]))[0, 1])
        for p in pairs
    ]
    assert min(motions) == 0 and max(motions) > 8
    assert min(noises) < 0.9 and max(noises) > 0.99


@pytest.mark.parametrize("shape", SHAPES)
def test_an_image_is_not_negative_and_vanishes_at_its_boundary(shape):
    image = random_image(shape, np.random.default_rng(0))
    assert image.min() >= 0 and image.max() > 0
    assert not any(image.select(axis, end).any() for axis in range(len(shape)) for end in (0, -1))


def test_a_random_field_has_the_stated_covariance():
    fields = random_field(400, (40, 40), np.random.default_rng(0), length=5)
    for lag in (0, 5, 10):
        covariance = (fields[:, :, : 40 - lag] * fields[:, :, lag:]).mean()
        assert covariance == pytest.approx(np.exp(-(lag**2) / 50), abs=0.04)
