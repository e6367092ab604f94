import pytest
import torch
from torch.nn import functional

from learned_motion.deform.fields import exponential


def squared_by_torch(field, steps):
    sizes = torch.tensor(field.shape[2:])
    index = torch.stack(torch.meshgrid(*map(torch.arange, sizes.tolist()), indexing="ij"), -1)
    for _ in range(steps):
        places = ((2 * (index + field.movedim(1, -1)) + 1) / sizes - 1).flip(-1)
        field = field + functional.grid_sample(field, places, "bilinear", "border", False)
    return field


@pytest.mark.parametrize("shape", [(9, 14), (1, 7), (6, 1), (5, 8, 11), (1, 6, 7), (2, 1, 3)])
@pytest.mark.parametrize("batch", [1, 9])
def test_the_exponential_is_torchs_own_interpolation_squared(shape, batch):
    torch.manual_seed(0)
    velocity = (1.5 * torch.randn(batch, *shape, len(shape)) + 2).movedim(-1, 1)
    before = velocity.clone()
    expected = squared_by_torch(velocity.double() / 16, 4).float()
    torch.testing.assert_close(exponential(velocity, 4), expected, atol=1e-4, rtol=0)
    assert torch.equal(velocity, before)
