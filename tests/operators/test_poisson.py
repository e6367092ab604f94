"""The sparse likelihood against the dense formula."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from learned_motion.acquisitions.sinograms import counted_bins
from learned_motion.acquisitions.sinograms.poisson import PoissonGate
from learned_motion.acquisitions.sinograms.thinning import count_size, thin
from learned_motion.core.sinogram import LazySinogram
from learned_motion.core.study import Gate
from learned_motion.operators.gate_model import GateModel

VIEWS = np.array([6, 0, 3, 1, 4])


@pytest.fixture(params=["parallel", "parallel stack", "span 3", "thick planes"])
def scan(request, scans, monkeypatch):
    monkeypatch.setattr(counted_bins, "_BINS_PER_BLOCK", 2_000)
    return scans[request.param]


class OnDisk(LazySinogram):
    def __init__(self, values):
        self.values, self.shape, self.dtype = values, values.shape, values.dtype

    def read_views(self, views):
        return self.values[..., views, :]


def measure(geometry, grid, mean=1.0):
    """Return a gate with dead bins and background, its image and its mu-map."""
    shape = geometry.sinogram_shape(grid)
    image, mu_map = 1 + torch.rand(grid.shape), 0.1 * torch.rand(grid.shape)
    efficiency = (torch.rand(shape) * (torch.rand(shape) > 0.1)).numpy()
    background = (mean * (0.1 + 0.2 * torch.rand(shape))).numpy()
    gate = Gate(np.zeros(shape), geometry, mean / 40, None, efficiency, background)
    model = GateModel(gate, grid, mu_map)
    return replace(gate, data=torch.poisson(model(image) + model.background).numpy()), image, mu_map


def dense_likelihood(model, image):
    expected = (model(image) + model.background).double()
    return (torch.xlogy(model.data, expected) - expected).sum()


@pytest.mark.parametrize("mean", [0.02, 1.0, 3000.0])
def test_likelihood_and_gradient_match_the_dense_formula(scan, mean):
    gate, image, mu_map = measure(*scan, mean)
    model = GateModel(gate, scan[1], mu_map, VIEWS, 5.0)
    stored = replace(gate, data=OnDisk(gate.data.astype(int)), background=OnDisk(gate.background))
    poisson = PoissonGate(stored, scan[1], mu_map, VIEWS, 5.0)
    reference = dense_likelihood(model, image.requires_grad_())
    reference.backward()

    back, likelihood = poisson.backproject_ratio(image)
    assert poisson.counts == model.data.double().sum()
    assert likelihood == pytest.approx(reference.item(), rel=1e-5)
    assert poisson.log_likelihood(image) == likelihood
    scale = poisson.sensitivity.max().item()
    torch.testing.assert_close(back - poisson.sensitivity, image.grad, rtol=1e-4, atol=1e-5 * scale)


def test_subsets_may_leave_the_trues_out_of_the_likelihood(scan):
    gate, image, mu_map = measure(*scan)
    poisson = PoissonGate(gate, scan[1], mu_map)
    _, partial = poisson.backproject_ratio(image, complete=False)
    trues = (poisson.sensitivity * image).sum().item()
    assert partial - trues == pytest.approx(poisson.log_likelihood(image), rel=1e-5)
    assert poisson.sensitivity is poisson.sensitivity


def test_a_new_mu_map_leaves_the_old_gate_alone(scan):
    gate, image, mu_map = measure(*scan)
    old = PoissonGate(gate, scan[1], mu_map)
    before = old.log_likelihood(image)
    new = old.with_mu_map(2 * mu_map).log_likelihood(image)
    assert new == PoissonGate(gate, scan[1], 2 * mu_map).log_likelihood(image) != before
    assert old.log_likelihood(image) == before


@pytest.mark.parametrize("unit", [1, 0.37, 1e4])
def test_halves_add_up_and_keep_the_scale(scan, unit):
    gate, image, mu_map = measure(*scan, 5.0)
    gate = replace(gate, data=gate.data * unit, background=gate.background * unit)
    whole, image = PoissonGate(gate, scan[1], mu_map), image * unit
    first, second = whole.split(3)
    assert first.counts + second.counts == pytest.approx(whole.counts)
    assert 0 < abs(first.counts - second.counts) < 4 * (whole.counts * unit) ** 0.5
    assert first.counts == whole.split(3)[0].counts != whole.split(4)[0].counts
    torch.testing.assert_close(2 * first.with_mu_map(mu_map).sensitivity, whole.sensitivity)
    (back, total), *halves = (each.backproject_ratio(image) for each in (whole, first, second))
    torch.testing.assert_close(halves[0][0] + halves[1][0], back, rtol=1e-4, atol=0)
    assert halves[0][1] + halves[1][1] == pytest.approx(total - whole.counts * np.log(2))


@pytest.mark.parametrize("unit", [1, 0.01])
def test_comparison_knows_its_noise(scans, unit):
    gate, image, mu_map = measure(*scans["parallel"], 20.0)
    grid, other = scans["parallel"][1], image * (0.5 + torch.rand(image.shape))
    model = GateModel(gate, grid, mu_map)
    expected = model(image) + model.background
    draws = []
    for _ in range(150):
        data = torch.poisson(expected).numpy()
        drawn = replace(gate, data=unit * data, background=unit * gate.background)
        poisson = PoissonGate(drawn, grid, mu_map)
        draws.append(poisson.compare(unit * image, unit * other))
    differences, variances = np.array(draws).T
    assert differences.var() == pytest.approx(variances.mean(), rel=0.35)
    gap = poisson.log_likelihood(unit * image) - poisson.log_likelihood(unit * other)
    assert differences[-1] == pytest.approx(gap, abs=0.01 * unit)


def test_data_that_are_no_counts_are_still_halved(scan):
    values = 50 * torch.rand(scan[0].sinogram_shape(scan[1])).numpy()
    assert count_size(values.ravel()) is None
    first, second = PoissonGate(Gate(values, scan[0]), scan[1]).split(0)
    assert first.counts + second.counts == pytest.approx(values.sum())
    assert first.counts == pytest.approx(second.counts, rel=0.05)


@pytest.mark.parametrize("level", [0.2, 30])
@pytest.mark.parametrize("unit", [1e-3, 1, 100])
def test_the_size_of_a_count_shows_in_data_that_were_corrected_bin_by_bin(scans, level, unit):
    geometry, grid = scans["parallel"]
    random, shape = np.random.default_rng(0), geometry.sinogram_shape(grid)
    factors = unit * random.uniform(0.8, 1.2, shape)
    data = factors * random.poisson(level * (2 + np.linspace(-1, 1, shape[-1])), shape)
    poisson = PoissonGate(Gate(data, geometry, multiplicative=factors), grid)
    assert poisson.count_size == pytest.approx(unit, rel=0.35)


def test_counts_where_none_are_expected_stay_finite(scan):
    gate, image, mu_map = measure(*scan)
    poisson = PoissonGate(replace(gate, background=None), scan[1], mu_map)
    nothing = torch.zeros_like(image)
    back, likelihood = poisson.backproject_ratio(nothing)
    assert not back.any()
    assert -np.inf < likelihood < poisson.log_likelihood(image)
    assert poisson.backproject_ratio(image)[0].isfinite().all()
    assert poisson.compare(nothing, nothing) == (0, 0)
    assert 0 < poisson.compare(image, nothing)[0] < 7 * poisson.counts


def test_a_gate_without_counts(scan):
    gate, image, _ = measure(*scan)
    empty = PoissonGate(replace(gate, data=0 * gate.data, background=None), scan[1])
    back, likelihood = empty.split(0)[0].backproject_ratio(image)
    assert not back.any()
    assert likelihood == pytest.approx(-(empty.sensitivity * image).sum().item() / 2, rel=1e-5)


def test_a_long_list_is_thinned_binomially():
    counts = np.tile(np.array([0, 1, 2, 8, 9, 200], np.uint8), 50_000)
    kept = thin(counts, 1.0, np.random.default_rng(0)).reshape(-1, 6)
    assert (kept <= counts[:6]).all()
    np.testing.assert_allclose(kept.mean(0), counts[:6] / 2, rtol=0.02)
    np.testing.assert_allclose(kept.var(0), counts[:6] / 4, rtol=0.03)


def test_gates_of_one_scanner_each_get_their_own_sensitivity(scans):
    geometry, grid = scans["parallel"]
    ones = np.ones(geometry.sinogram_shape(grid), np.float32)
    gates = [Gate(ones, geometry, duration) for duration in (2.0, 3.0)]
    gates.append(Gate(ones, geometry, 2.0, multiplicative=5 * ones))
    parts = [PoissonGate(gate, grid) for gate in gates]
    unit = GateModel(Gate(ones, geometry), grid).H(torch.from_numpy(ones))
    for part, factor in zip(parts, (2, 3, 10), strict=True):
        torch.testing.assert_close(part.sensitivity, factor * unit)
