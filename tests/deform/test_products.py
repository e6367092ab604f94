import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from learned_motion.deform import _products
from learned_motion.deform.fields import jacobian_determinant
from learned_motion.deform.smoothing import along_axes

SIZES = st.sampled_from([1, 2, 3, 5, 8, 9, 17, 26, 41])


def banded(new, old, reach):
    rows, columns = torch.meshgrid(torch.arange(new), torch.arange(old), indexing="ij")
    return torch.randn(new, old) * ((rows * old / new - columns).abs() <= reach) * (rows != 3)


@given(st.lists(st.tuples(SIZES, SIZES), min_size=3, max_size=3), st.sampled_from([0, 2, 50]))
def test_matrices_along_axes_give_the_sum_over_all_elements(sizes, reach):
    matrices = [banded(new, old, reach) / old**0.5 for new, old in sizes]
    values = torch.randn(2, *(old for _, old in sizes))
    wanted = torch.einsum("bzyx,iz,jy,kx->bijk", *(each.double() for each in (values, *matrices)))
    torch.testing.assert_close(along_axes(values, matrices), wanted.float())
    turned = [matrix.T for matrix in matrices]
    torch.testing.assert_close(along_axes(values, turned, transposed=True), wanted.float())


def test_threads_and_panels_divide_a_large_volume_without_a_seam():
    values, matrices = torch.randn(61, 70, 110), [banded(n, n, 2) for n in (61, 70, 110)]
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        found = along_axes(values, matrices)
    finally:
        torch.set_num_threads(threads)
    wanted = along_axes(values.double(), matrices)
    assert (found - wanted).abs().max() < 1e-6 * wanted.abs().max()


def test_first_and_second_derivatives_are_torchs_own():
    matrices, start = [banded(4, 9, 2), None, banded(11, 6, 1)], torch.randn(9, 3, 6)

    def derivatives(values):
        values.requires_grad_()
        loss = along_axes(values, matrices).sin().sum()
        (first,) = torch.autograd.grad(loss, values, create_graph=True)
        return first.float(), torch.autograd.grad(first.square().sum(), values)[0].float()

    for found, wanted in zip(derivatives(start.clone()), derivatives(start.double()), strict=True):
        assert (found - wanted).abs().max() < 1e-5 * wanted.abs().max()


def test_a_matrix_of_the_wrong_size_is_refused_and_none_is_kept_beyond_its_life():
    before = set(_products._known)
    with pytest.raises(ValueError, match="for 4 values cannot act on 5"):
        along_axes(torch.ones(5), [torch.eye(4)])
    for scale in (1.0, 2.0, 3.0):
        assert along_axes(torch.ones(3), [scale * torch.eye(3)]).tolist() == [scale] * 3
    assert len(set(_products._known) - before) <= 1


@pytest.mark.parametrize("shape", [(7, 9), (2, 2), (4, 5, 19), (2, 3, 2)])
def test_the_jacobian_is_the_determinant_of_numpys_gradients(shape):
    field = torch.randn(2, len(shape), *shape)
    slopes = np.stack(np.gradient(field.double().numpy(), axis=range(2, field.ndim)), -1)
    wanted = np.linalg.det(np.moveaxis(slopes, 1, -2) + np.eye(len(shape)))
    for values in (field, field.double()):
        np.testing.assert_allclose(jacobian_determinant(values)[:, 0], wanted, atol=2e-5)
