import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates

from learned_motion.deform.sampling import identity, pull, pull_with_torch, push

SHAPES = [(7, 9), (4, 6, 5)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("padding", "mode"), [("border", "nearest"), ("zeros", "grid-constant")])
def test_pull_agrees_with_scipy(shape, padding, mode):
    image, field = torch.rand(shape), 2 * torch.randn(len(shape), *shape)
    expected = map_coordinates(image, identity(shape, field) + field, order=1, mode=mode)
    for function in (pull, pull_with_torch):
        pulled = function(image[None, None], field[None], padding)
        np.testing.assert_allclose(pulled[0, 0], expected, atol=1e-5)


@pytest.mark.parametrize("shape", [*SHAPES, (40, 50, 60)])
@pytest.mark.parametrize("padding", ["border", "zeros"])
@pytest.mark.parametrize("margin", [0, 2])
def test_push_is_the_transpose_of_pull(shape, padding, margin):
    larger = (shape[0] + 2 * margin, *shape[1:])
    image, values = torch.randn(2, 2, *larger).double(), torch.randn(2, 2, *shape).double()
    field = 3 * torch.randn(2, len(shape), *shape).double()
    pulled = pull(image, field, padding)
    torch.testing.assert_close(pulled, pull_with_torch(image, field, padding))
    torch.testing.assert_close(
        (pulled * values).sum(), (image * push(values, field, padding, larger)).sum()
    )


@pytest.mark.parametrize("shape", [(4, 5), (3, 4, 3)])
@pytest.mark.parametrize("padding", ["border", "zeros"])
def test_gradients_match_finite_differences(shape, padding):
    image = torch.rand(1, 2, *shape).double().requires_grad_()
    field = torch.randn(2, len(shape), *shape).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda *both: pull(*both, padding), (image, field))
