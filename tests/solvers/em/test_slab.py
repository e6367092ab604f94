import pytest
import torch

from learned_motion.core.grid import Grid
from learned_motion.objectives.relative_difference import RelativeDifference
from learned_motion.objectives.total_variation import TotalVariation
from learned_motion.solvers.em.slab import Slab
from learned_motion.solvers.ranks import Ranks


@pytest.mark.parametrize("ranks", [1, 2, 3, 7])
@pytest.mark.parametrize("shape", [(7, 9), (7, 5, 6)])
@pytest.mark.parametrize(
    "prior", [lambda w: RelativeDifference(2.0, 0.01, w), lambda w: TotalVariation(0.1, w)]
)
def test_the_slabs_derivatives_are_those_of_the_whole_image(ranks, shape, prior):
    image, weights = torch.rand(2, *shape, generator=torch.Generator().manual_seed(0))
    weights, grid = weights * (weights > 0.1), Grid(shape, (2.0, 3.0, 4.0)[: len(shape)])
    parts = []
    for rank in range(ranks):
        slab = Slab.of(len(image), Ranks(rank, ranks))
        derivatives = prior(slab.widened(weights)).derivatives(slab.widened(image), grid)
        parts.append(torch.stack([slab.narrowed(each) for each in derivatives]))
    whole = torch.stack(prior(weights).derivatives(image, grid))
    torch.testing.assert_close(torch.cat(parts, 1), whole)


def test_with_more_ranks_than_planes_each_takes_them_all():
    image, slab = torch.arange(6.0).view(2, 3), Slab.of(2, Ranks(2, 3))
    assert slab.joined(slab.own(image)).equal(image)
