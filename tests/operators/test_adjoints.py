"""One dot-product test, and one of each other promise, for every operator."""

import copy
import importlib
import pkgutil
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import learned_motion as lm
from learned_motion import acquisitions, objectives, operators
from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry, Scanner, Segment
from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.projector import EventProjector
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.tof_sinograms import TofGeometry
from learned_motion.acquisitions.fan.geometry import FanGeometry
from learned_motion.objectives.differences import Differences
from learned_motion.operators.blur import GaussianBlur
from learned_motion.operators.gate_model import GateModel
from learned_motion.operators.linear import Diagonal, LinearOperator
from learned_motion.operators.projector import make_projector
from learned_motion.operators.warp import Warp

FLAT = lm.Grid((4, 5), (1.0, 1.5))
PARALLEL = lm.ParallelGeometry((0.3, 1.2, 2.5), 5, 1.4)
FAN = FanGeometry((0.3, 0.8, 4.0), 7, 1.4, 12.0, 5.0, 0.3)
CYLINDER = CylindricalGeometry(Scanner(2, 16, 9.0, 4.0), (Segment(-1, 1, 3),), 4, 5)
SOLID = CYLINDER.centred_grid((3, 4, 4), (1.7, 2.0, 2.0))
CRYSTALS = CrystalScanner.of([[-1, 0, -20], [-3, 1, 20], [-2, -20, 1], [-1, 20, -1]])


class RunningSum(LinearOperator):
    domain_shape = range_shape = FLAT.shape

    def forward(self, values):
        return values.numpy().cumsum(-1)

    def adjoint(self, values):
        return values.numpy()[..., ::-1].cumsum(-1)[..., ::-1]


class Reweighted(RunningSum):
    def forward(self, values):
        return super().forward(values * torch.arange(5))

    def adjoint(self, values):
        return super().adjoint(values) * torch.arange(5)


def gate_model():
    factors = torch.rand(3, 4, 5).numpy()
    gate = lm.Gate(factors, CYLINDER, 2.5, multiplicative=factors)
    return GateModel(gate, SOLID, 0.1 * torch.rand(SOLID.shape), np.array([3, 1]), 4.0)


TIMED = TofGeometry(**vars(CYLINDER), tof_bins=3, tof_bin_size=4.0, tof_fwhm=6.0)
OPERATORS = {
    "parallel": lambda: make_projector(PARALLEL, FLAT),
    "fan": lambda: make_projector(FAN, FLAT),
    "fan stack": lambda: make_projector(FAN, lm.Grid((2, 4, 5), (1, 1, 1))),
    "cylindrical": lambda: make_projector(CYLINDER, SOLID),
    "blur": lambda: GaussianBlur(SOLID, (3.0, 0.0, 7.0)),
    "warp": lambda: Warp(torch.randn(2, 4, 5), padding="zeros"),
    "warp of mass": lambda: Warp(torch.randn(3, 3, 4, 4) / 2, "mass", (1, 0, 0)),
    "gate": lambda: gate_model() @ Warp(torch.randn(3, *SOLID.shape)),
    "algebra": lambda: (
        np.float32(2)
        * make_projector(FAN, FLAT).H
        @ Diagonal(torch.rand(3, 7))
        / 3
        @ make_projector(FAN, FLAT)
        - GaussianBlur(FLAT, 2.0) * torch.tensor(0.5)
    ),
    "differences": lambda: Differences(SOLID.shape, SOLID.spacing),
    "events": lambda: EventProjector(CRYSTALS, Events.of([0, 2, 0], [1, 3, 3]), SOLID),
    "time of flight": lambda: make_projector(TIMED, SOLID) + TIMED.attenuation_projector(SOLID),
    "numpy": lambda: RunningSum().only_views(np.array([2, 0, 2])),
    "subclass": Reweighted,
}


@pytest.fixture(params=OPERATORS)
def operator(request):
    return OPERATORS[request.param]()


def assert_adjoint(operator, batch=(), dtype=torch.float32):
    x = torch.randn(*batch, *operator.domain_shape, dtype=dtype)
    y = torch.randn(*batch, *operator.range_shape, dtype=dtype)
    forward, back = operator(x), operator.H(y)
    assert (forward.shape, forward.dtype) == (y.shape, dtype)
    assert (back.shape, back.dtype) == (x.shape, dtype)
    # Against the size of a product of unrelated vectors, which is what a wrong adjoint would give.
    gap = (forward.double() * y).sum() - (back.double() * x).sum()
    assert gap.abs() < (1e-5 if dtype == torch.float32 else 1e-12) * forward.norm()


def test_every_operator_of_the_package_is_listed():
    def subclasses(kind):
        return {kind}.union(*map(subclasses, kind.__subclasses__()))

    for package in (acquisitions, objectives, operators):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    ours = {kind for kind in subclasses(LinearOperator) if kind.__module__.startswith("learned_m")}
    listed = {type(part) for make in OPERATORS.values() for part in make().modules()}
    # Examples in docstrings are no attributes of their modules.
    missing = [
        k for k in ours - listed if hasattr(importlib.import_module(k.__module__), k.__name__)
    ]
    assert not [kind for kind in missing if not kind.__abstractmethods__]


def test_dot_products(operator):
    assert_adjoint(operator)
    with torch.inference_mode():
        assert_adjoint(copy.deepcopy(operator), batch=(2, 1))
    assert_adjoint(operator.double(), batch=(3,), dtype=torch.float64)


def test_first_and_second_derivatives(operator):
    for each in (operator.double(), operator.H):
        x = torch.rand(each.domain_shape, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(each, x, check_forward_ad=True, fast_mode=True)
        assert torch.autograd.gradgradcheck(lambda x, a=each: a(x) ** 3, x, fast_mode=True)


class _NoDoubles(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Saves importing the compiler.

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **(options or {}))
        tensors = filter(torch.is_tensor, tree_leaves(result))
        assert not any(each.is_meta and each.dtype == torch.float64 for each in tensors)
        return result


@pytest.mark.parametrize("name", list(OPERATORS)[:-3])
def test_operators_follow_to_a_device_without_float64(name):
    operator = OPERATORS[name]()
    assert_adjoint(operator)
    with _NoDoubles():
        back = operator.to("meta").H(operator(torch.empty(operator.domain_shape, device="meta")))
    assert (back.shape, back.device.type) == (operator.domain_shape, "meta")


def test_the_algebra_is_that_of_matrices():
    def matrix(operator):
        return torch.func.jacrev(operator)(torch.zeros(FLAT.shape)).reshape(-1, FLAT.size)

    a, b = RunningSum(), GaussianBlur(FLAT, 2.0)
    expected = 3 * matrix(a) @ matrix(b) - matrix(a).T / 2
    torch.testing.assert_close(matrix(sum([3 * a @ b, -a.H / 2])), expected)
    with pytest.raises(ValueError, match="Cannot chain"):
        a @ make_projector(FAN, FLAT)


def test_an_operators_own_tensors_are_trained():
    class Gain(LinearOperator):
        def __init__(self, gain):
            self.gain, self.lines = gain, make_projector(FAN, FLAT)

        def forward(self, values):
            return self.gain * self.lines.forward(values)

        def adjoint(self, values):
            return self.lines.adjoint(self.gain * values)

    def normal(image, field, gain, factor):
        model = factor * Gain(gain) @ Warp(field, "mass")
        return model.H(model(image))

    inputs = [torch.rand(s).double().requires_grad_() for s in ((4, 5), (2, 4, 5), (3, 7), ())]
    assert torch.autograd.gradcheck(normal, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(normal, inputs, fast_mode=True)
    assert len(list((torch.nn.Parameter(torch.ones(())) * RunningSum()).parameters())) == 1


def test_a_result_never_shares_memory_with_the_input():
    class Same(LinearOperator):
        forward = adjoint = lambda self, values: values

    image = torch.ones(3)
    Same()(image).zero_()
    assert image.all()


def test_projectors_on_every_scan(scan):
    make = partial(make_projector, *scan)
    for views, batch in (([5, 0, 1, 7], ()), ([3], (2, 1))):
        assert_adjoint(make(views), batch)


@pytest.mark.parametrize("images", [3, 4, 17])
def test_parallel_batches_equal_their_images(scans, images):
    projector = make_projector(*scans["parallel"])
    assert_adjoint(projector, (images,))
    batch = torch.rand(images, *projector.domain_shape)
    # Large batches have a kernel of their own, which rounds positions differently.
    one_by_one = torch.stack([projector(x) for x in batch])
    torch.testing.assert_close(projector(batch), one_by_one, rtol=1e-5, atol=1e-4)
