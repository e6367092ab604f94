from functools import partial

import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates

from learned_motion.deform import _sampling_fast, sampling
from learned_motion.deform.sampling import identity, pull, push

SHAPES = [(7, 9), (4, 6, 5)]


@pytest.fixture(autouse=True, params=["kernels", "grid_sample", "indexing"])
def each_device(request, monkeypatch):
    """Take the ways of the CPU, of a GPU and of Apple's GPU in turn."""
    monkeypatch.setattr(_sampling_fast, "_has_kernels", lambda _: request.param == "kernels")
    monkeypatch.setattr(sampling, "_needs_plain", lambda *_: request.param == "indexing")


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("padding", "mode"), [("border", "nearest"), ("zeros", "grid-constant")])
def test_pull_agrees_with_scipy(shape, padding, mode):
    image, field = torch.rand(shape), 2 * torch.randn(len(shape), *shape)
    expected = map_coordinates(image, identity(shape, field) + field, order=1, mode=mode)
    pulled = pull(image[None, None], field[None], padding)
    np.testing.assert_allclose(pulled[0, 0], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("padding", "flat", "solid"),
    [
        ("border", [1, 1], [1, 1]),
        ("zeros", [0.6, 0.3], [0.6, 0.3]),
        ("body", [0.6, 0.3], [1, 1]),
        ("itk", [1, 0], [1, 0]),
    ],
)
def test_what_lies_beyond_the_ends(padding, flat, solid):
    for shape, expected in (((1, 2), flat), ((1, 1, 2), solid)):
        field = torch.zeros(1, len(shape), *shape)
        field[0, 0] = torch.tensor([0.4, -0.7])
        assert pull(torch.ones(1, 1, *shape), field, padding).flatten() == pytest.approx(expected)


@pytest.mark.parametrize("shape", [*SHAPES, (10, 20, 30)])
@pytest.mark.parametrize("padding", ["border", "zeros", "itk"])
@pytest.mark.parametrize("margin", [0, 2])
def test_push_is_the_transpose_of_pull(shape, padding, margin):
    larger = (shape[0] + 2 * margin, *shape[1:])
    image, values = torch.randn(2, 2, *larger).double(), torch.randn(2, 2, *shape).double()
    field = 3 * torch.randn(2, len(shape), *shape).double()
    pulled = pull(image, field, padding)
    torch.testing.assert_close(
        (pulled * values).sum(), (image * push(values, field, padding, larger)).sum()
    )


@pytest.mark.parametrize("shape", [(4, 5), (3, 4, 3)])
@pytest.mark.parametrize("padding", ["border", "zeros"])
def test_gradients_match_finite_differences(shape, padding):
    image = torch.rand(1, 2, *shape).double().requires_grad_()
    field = torch.randn(2, len(shape), *shape).double().requires_grad_()
    for move in (pull, push):
        function = partial(move, padding=padding)
        assert torch.autograd.gradcheck(function, (image, field), fast_mode=True)
        assert torch.autograd.gradgradcheck(function, (image, field), fast_mode=True)


def test_threads_give_the_same_result(monkeypatch):
    image, field = torch.rand(1, 2, 6, 7, 8), torch.randn(1, 3, 6, 7, 8)
    alone = push(pull(image, field), field)
    monkeypatch.setattr(_sampling_fast, "_VOXELS_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    torch.testing.assert_close(push(pull(image, field), field), alone)


@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 40), (40, 1), (2, 17), (1, 5, 33), (3, 1, 16), (19, 2, 1), (5, 7, 50)]
)
@pytest.mark.parametrize("padding", ["border", "zeros"])
@pytest.mark.parametrize("roughness", [0.02, 4.0])
def test_any_shape_and_roughness_agrees_with_grid_sample(shape, padding, roughness):
    torch.manual_seed(0)
    image, weights = torch.randn(2, 2, 3, *shape)
    field = torch.randn(2, len(shape), *[1] * len(shape))
    field = (field + roughness * torch.randn(2, len(shape), *shape)).requires_grad_()
    inputs = image.requires_grad_(), field
    places = (identity(shape, field) + field).double().movedim(1, -1)
    places = ((2 * places + 1) / torch.tensor(shape) - 1).flip(-1)
    expected = torch.nn.functional.grid_sample(image.double(), places, "bilinear", padding, False)
    found, expected = (
        (pulled, *torch.autograd.grad(pulled, inputs, weights))
        for pulled in (pull(*inputs, padding), expected.float())
    )
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)
