import pytest
import torch
from torch.nn import functional

from learned_motion.networks._winograd import add_convolved, add_convolved_at_twice_the_size


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("add", "factor"), [(add_convolved, 1), (add_convolved_at_twice_the_size, 2)]
)
@pytest.mark.parametrize(
    ("shape", "inputs", "outputs"),
    [((1, 1, 1), 1, 1), ((21, 5, 7), 2, 27), ((4, 8, 14), 24, 16), ((3, 2, 9), 17, 8)],
)
def test_values_and_gradients_are_those_of_torch_in_double_precision(
    shape, inputs, outputs, add, factor, threads, monkeypatch
):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    torch.manual_seed(0)
    total, by_total = torch.randn(2, 2, *(factor * size for size in shape), outputs)
    values, weight = torch.randn(2, *shape, inputs), torch.randn(outputs, inputs, 3, 3, 3)
    leaves = [each.requires_grad_() for each in (total, values, weight)]

    enlarged = functional.interpolate(values.double().movedim(-1, 1), scale_factor=factor)
    expected = total + functional.conv3d(enlarged, weight.double(), padding=1).movedim(1, -1)
    results = (
        (out, *torch.autograd.grad(out, leaves, by_total))
        for out in (add(total.clone(), values, weight), expected.float())
    )
    for found, right in zip(*results, strict=True):
        assert (found - right).norm() < 1e-5 * right.norm()


def test_a_second_derivative_is_refused():
    values = torch.rand(1, 2, 2, 2, 1, requires_grad=True)
    out = add_convolved(torch.zeros_like(values), values, torch.rand(1, 1, 3, 3, 3))
    (gradient,) = torch.autograd.grad(out.square().sum(), values, create_graph=True)
    with pytest.raises(RuntimeError, match="differentiate twice"):
        gradient.sum().backward()
