import pytest
import torch

from learned_motion.core.grid import Grid
from learned_motion.deform.fields import compose, exponential, inverse, jacobian_determinant, warp
from learned_motion.deform.resampling import resample
from learned_motion.deform.sampling import identity
from learned_motion.deform.smoothing import gaussian_blur, resize_field
from learned_motion.deform.spline import spline_matrix

SHAPES = [(40, 48), (24, 28, 32)]


def centred(shape):
    positions = identity(shape, torch.zeros(()))
    return positions - positions.mean(tuple(range(1, positions.ndim)), keepdim=True)


def bump(shape, width):
    return torch.exp(-centred(shape).square().sum(0) / (2 * width**2))


def smooth_velocity(shape, peak):
    velocity = gaussian_blur(torch.randn(1, len(shape), *shape), [5] * len(shape)) * bump(shape, 5)
    return velocity * peak / velocity.abs().max()


@pytest.mark.parametrize("shape", SHAPES)
def test_a_linear_velocity_exponentiates_like_its_matrix(shape):
    matrix = 0.1 * torch.randn(len(shape), len(shape))
    positions = centred(shape)
    field = exponential(torch.tensordot(matrix, positions, 1)[None])
    expected = torch.tensordot(torch.matrix_exp(matrix), positions, 1) - positions
    middle = positions.norm(dim=0) < 7
    assert (field[0] - expected)[:, middle].abs().max() < 0.01
    determinant = jacobian_determinant(field)[0, 0][middle]
    assert (determinant - matrix.trace().exp()).abs().max() < 0.005


@pytest.mark.parametrize("shape", SHAPES)
def test_a_field_composed_with_its_inverse_is_the_identity(shape):
    velocity = smooth_velocity(shape, 5)
    field = exponential(velocity)
    assert jacobian_determinant(field).min() > 0
    assert compose(field, inverse(field)).abs().max() < 0.002
    # These two also carry the error of linear interpolation.
    assert compose(inverse(field), field).abs().mean() < 0.01
    assert compose(field, exponential(-velocity)).abs().mean() < 0.02


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_threefold_stretch_is_undone_by_a_third(dtype):
    points = centred((7, 9, 11))[None].to(dtype)
    torch.testing.assert_close(inverse(2 * points), -2 / 3 * points, atol=1e-3, rtol=0)


@pytest.mark.parametrize("shape", SHAPES)
def test_composition_pulls_like_two_warps_in_turn(shape):
    ramp = centred(shape).sum(0)[None, None]
    first, second = smooth_velocity(shape, 3), smooth_velocity(shape, 3)
    in_turn = warp(warp(ramp, first), second)
    assert (warp(ramp, compose(first, second)) - in_turn).abs().mean() < 0.002


@pytest.mark.parametrize("shape", SHAPES)
def test_the_mass_action_keeps_the_total(shape):
    image = bump(shape, 3)[None, None]
    field = exponential(0.2 * centred(shape)[None])
    assert warp(image, field, "mass").sum().item() == pytest.approx(image.sum().item(), rel=0.01)
    assert warp(image, field, "intensity").sum() < 0.8 * image.sum()


def test_a_resized_field_moves_things_by_the_same_length():
    resized = resize_field(torch.ones(1, 2, 10, 12), (30, 6))
    torch.testing.assert_close(resized[0, :, 4, 4], torch.tensor([3.0, 0.5]))


def test_resampling_follows_patient_coordinates():
    source = Grid((6, 8), (2.0, 1.0))
    turned = Grid((8, 6), (1.0, 2.0), direction=((0, -1), (1, 0)))
    values = torch.rand(source.shape)
    torch.testing.assert_close(resample(values, source, turned), values.T.flip(1))


def test_resampling_averages_over_the_larger_voxel():
    """A box of 5 voxels has the variance (5^2 - 1) / 12 = 2, which it adds to a parabola."""
    source = Grid((1, 45), (1.0, 1.0))
    parabola = (torch.arange(45.0)[None] - 22) ** 2
    assert resample(parabola, source, source.with_shape((1, 9)))[0, 4] == pytest.approx(2, rel=1e-3)


def test_the_spline_reproduces_parabolas():
    knots, places = torch.arange(8.0), (torch.arange(40) + 0.5) / 5 - 0.5
    found = spline_matrix(8, 40, 0, 40) @ knots**2
    torch.testing.assert_close(found[8:-8], places[8:-8] ** 2)
