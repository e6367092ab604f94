import pytest
import torch

from data_synth.pairs import make_pair
from learned_motion.networks.weights import load_weights

SHAPES = [(45, 58), (19, 30, 27)]


def shipped(ndim, name="pairwise"):
    return load_weights(name, ndim).requires_grad_(False)


both = pytest.mark.parametrize("name", ["default", "pairwise"])


@pytest.mark.parametrize("shape", SHAPES)
def test_swapping_the_images_negates_the_velocity(shape):
    network, pair = shipped(len(shape)), make_pair(shape, seed=3)
    moving, fixed = pair.moving[None], pair.fixed[None]
    velocity = network(moving, fixed)
    assert velocity.abs().max() > 0.1
    torch.testing.assert_close(network(fixed, moving), -velocity, atol=1e-3, rtol=0)
    assert network(moving, moving).abs().max() < 1e-3


@pytest.mark.parametrize("shape", SHAPES)
@both
def test_each_image_may_have_any_scale(shape, name):
    network, pair = shipped(len(shape), name), make_pair(shape, seed=2)
    moving, fixed = pair.moving[None], pair.fixed[None]
    scaled = network(1e-12 * moving, 3e9 * fixed)
    torch.testing.assert_close(scaled, network(moving, fixed), atol=1e-2, rtol=0)


@pytest.mark.parametrize("shape", [(2, 3), (7, 131), (1, 9, 12), (3, 2, 41)])
@both
def test_any_size_gives_a_finite_velocity_of_that_size(shape, name):
    velocity = shipped(len(shape), name)(torch.rand(2, 1, *shape), torch.rand(2, 1, *shape))
    assert velocity.shape == (2, len(shape), *shape)
    assert velocity.isfinite().all()


@pytest.mark.parametrize("shape", [(96, 96), (32, 40, 40)])
@both
def test_the_shipped_weights_find_most_of_the_motion_in_new_pairs(shape, name):
    network, error, size = shipped(len(shape), name), 0, 0
    for seed in range(6):
        pair = make_pair(shape, seed=(99, seed))
        velocity = network(pair.moving[None], pair.fixed[None])[0]
        error += ((velocity - pair.velocity).norm(dim=0) * pair.support).sum()
        size += (pair.velocity.norm(dim=0) * pair.support).sum()
    assert error < 0.4 * size
