"""Finishing a contraction that the matcher followed only part of the way."""

import pytest
import torch

from learned_motion.deform.sampling import pull
from learned_motion.motion.terms.contraction import remaining_contraction

pytestmark = pytest.mark.parametrize("ndim", [2, 3])


def heart(ndim, share):
    """Return walled pools of radius 5 and 9, and a share of the field between them."""
    points = torch.stack(torch.meshgrid(*[torch.arange(40) - 19.5] * ndim, indexing="ij"))
    radius = points.norm(dim=0)
    body = (0.3 + 0.6 * (radius - 16).clamp(0, 1)) * (19 - radius).clamp(0, 1)
    pools = [(size + 0.5 - radius).clamp(0, 1) for size in (5, 9)]
    pair = torch.stack([body.lerp(torch.ones(()), pool) for pool in pools])
    outwards = 4 * (radius / 5).minimum((15 - radius) / 10).clamp(min=0)
    return pair[None], (share * outwards * points / radius)[None], pools


def test_a_pool_that_is_left_too_large_loses_a_third_of_its_excess(ndim):
    pair, field, (small, large) = heart(ndim, 0.6)
    finished = field + remaining_contraction(pair, torch.ones_like(pair), field)
    before, after = (pull(large[None, None], it).sum() / small.sum() for it in (field, finished))
    assert before > 1.5
    assert 1 < after < 1 + (before - 1) * 2 / 3


def test_a_field_that_keeps_volumes_is_left_alone(ndim):
    pair, field, _ = heart(ndim, 0)
    assert not remaining_contraction(pair, torch.ones_like(pair), field + 1.5).any()


def test_two_contrasts_are_left_alone(ndim):
    pair, field, _ = heart(ndim, 0.6)
    pair[:, 1] = torch.where(pair[:, 1] > 0.1, 1.3 - pair[:, 1], 0)
    assert not remaining_contraction(pair, torch.ones_like(pair), field).any()
