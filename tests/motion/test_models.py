"""The motion models against flows that are known in closed form."""

import pytest
import torch

from learned_motion.core.grid import Grid
from learned_motion.deform.spline import spline_matrix
from learned_motion.motion.models.control_grid import ControlGrid
from learned_motion.motion.models.sampled import SampledModel
from learned_motion.motion.models.velocity import VelocityModel

RATE, TIMES = 0.2, (0.0, 0.4, 1.0)


@pytest.fixture(params=[2, 3])
def controls(request):
    ndim = request.param
    return ControlGrid.over(Grid((24,) * ndim, (1.0, 2.0, 1.5)[:ndim]), (12, 8, 10)[:ndim])


def places(shape, spacing):
    axes = [(torch.arange(n) - (n - 1) / 2) * step for n, step in zip(shape, spacing, strict=True)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def expansion(controls, duration):
    """Return the pull field after some time in the velocity `RATE * x`."""
    return places(controls.shape, controls.spacing) * torch.tensor(-RATE * duration).expm1()


def make(kind, controls):
    velocity, times = RATE * places(controls.shape, controls.spacing), torch.tensor(TIMES)
    if kind == "flow":
        steps = (times.diff() / 4).repeat_interleave(4)
        return VelocityModel(controls, TIMES, torch.stack([velocity * t for t in steps]), steps=4)
    return SampledModel(controls, TIMES, torch.stack([expansion(controls, t) for t in TIMES]))


def assert_close_inside(found, expected, mm):
    inside = (..., *[slice(2, -2)] * expected.shape[0])
    torch.testing.assert_close(found[inside], expected[inside], atol=mm, rtol=0)


@pytest.mark.parametrize("kind", ["flow", "fields"])
def test_every_model_follows_an_expansion(controls, kind):
    model = make(kind, controls)
    assert_close_inside(model.fields()[2], expansion(controls, 1.0), 0.01)
    assert_close_inside(model.at(0.7), expansion(controls, 0.7), 0.02)
    assert_close_inside(model.anchored_at(1).fields()[0], expansion(controls, -0.4), 0.01)
    assert not model.anchored_at(1).fields()[1].any()
    assert_close_inside(model.onward()[1], expansion(controls, 0.6), 0.01)


def test_gates_need_not_be_in_the_order_of_their_signal(controls):
    shifts = torch.stack(
        [torch.full((controls.points.ndim, *controls.shape), mm) for mm in (4.0, 0.0, 1.0)]
    )
    model = SampledModel(controls, (1.0, 0.0, 0.5), shifts)
    assert [model.at(value).mean().item() for value in (0.25, 0.75, 1.5)] == [0.5, 2.5, 7]


def test_a_linear_field_is_exact_on_the_voxels_up_to_the_edges(controls):
    shape = (24,) * controls.points.ndim
    field = 0.1 * places(controls.shape, controls.spacing)[None]
    torch.testing.assert_close(
        controls.in_voxels(field, controls.image)[0], 0.1 * places(shape, [1] * len(shape))
    )
    assert controls.jacobian(field).mean().item() == pytest.approx(1.1**controls.points.ndim)


def test_controls_in_a_box_hold_their_outer_values_beyond_it():
    controls = ControlGrid(Grid((1, 20), (1, 1), (0, 0)), Grid((1, 4), (1, 2), (0, 5.5)), "flat")
    values = controls.interpolate(torch.tensor([[1.0, 2, 3, 4]]), controls.image)[0]
    assert controls.spacing == pytest.approx((1, 2))
    assert values[[0, 8, 9, 19]].tolist() == pytest.approx([1, 2.25, 2.75, 4])


def test_the_spline_is_exact_for_a_parabola():
    coarse, fine = ((torch.arange(size) + 0.5) / size for size in (10, 50))
    found = spline_matrix(10, 50, 0, 50) @ coarse**2
    torch.testing.assert_close(found[8:-8], fine[8:-8] ** 2)
