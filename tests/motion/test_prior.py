import torch

from learned_motion.motion.region import Region
from learned_motion.motion.terms.regularity import VelocityPrior


def prior_and_coefficients(scene):
    images = scene.seen(0)[None]
    region = Region.around(images, torch.ones_like(images), scene.grid)
    prior = VelocityPrior.around(region, torch.ones(4, *region.freedom.shape), reference=1)
    return prior, torch.randn(2, 3, *region.freedom.shape)


def test_the_transpose_passes_the_dot_product_test(scene):
    prior, white = prior_and_coefficients(scene)
    velocities = prior.velocities(white)
    other = velocities + torch.randn_like(velocities)
    left, right = (velocities * other).sum(), (white * prior.transposed(other)).sum()
    torch.testing.assert_close(left, right, rtol=1e-4, atol=0)


def test_whitening_undoes_a_draw_and_the_reference_rests(scene):
    prior, white = prior_and_coefficients(scene)
    velocities = prior.velocities(white)
    assert not velocities[:, 1].any()
    torch.testing.assert_close(prior.whitened(velocities), white, rtol=0, atol=0.02)
