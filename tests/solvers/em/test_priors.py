import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from learned_motion.objectives.relative_difference import RelativeDifference
from learned_motion.objectives.total_variation import TotalVariation
from learned_motion.solvers.em.choice import choose_plan
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.noise import gradient_noise
from learned_motion.solvers.em.osem import osem
from learned_motion.solvers.em.preparation import given_motion, load_data
from learned_motion.solvers.em.settings import MmlemSettings

_GAMMA = 2.0


def _pairs(values, offset):
    """Return the voxels that have a neighbour at `offset`, and those neighbours."""
    cuts = {-1: slice(1, None), 0: slice(None), 1: slice(-1)}
    return values[tuple(cuts[o] for o in offset)], values[tuple(cuts[-o] for o in offset)]


def _relative_difference(image, weights, spacing, epsilon):
    offsets = [o for o in itertools.product((-1, 0, 1), repeat=image.ndim) if any(o)]
    shares = 1 / (torch.tensor(offsets) * torch.tensor(spacing)).square().sum(1)
    total = 0
    for offset, share in zip(offsets, shares / shares.sum(), strict=True):
        (a, b), (u, v) = _pairs(image, offset), _pairs(weights, offset)
        costs = (a - b) ** 2 / (a + b + _GAMMA * (a - b).abs() + epsilon)
        total += share * ((u * v).sqrt() * costs).sum() / 2  # Each pair is met from both ends.
    return total


def _total_variation(image, weights, spacing, epsilon):
    squares = epsilon**2
    for axis, step in enumerate(spacing):
        slope = image.diff(dim=axis, append=image.narrow(axis, -1, 1)) * min(spacing) / step
        squares = squares + (slope * (weights.roll(-1, axis) > 0)) ** 2
    return (weights * squares.sqrt()).sum()


_PENALTIES = {"rdp": _relative_difference, "tv": _total_variation}


@pytest.mark.parametrize("name", _PENALTIES)
def test_the_gradient_is_that_of_the_formula_and_the_curvature_gives_a_safe_step(scan, name):
    image, weights = torch.rand(2, *scan.grid.shape) + 0.01
    weights[torch.rand(weights.shape) < 0.2] = 0
    spacing = scan.grid.spacing
    if name == "tv":
        prior = TotalVariation(0.05, weights, min(spacing))
    else:
        prior = RelativeDifference(_GAMMA, 0.05, weights)
    gradient, curvature = prior.derivatives(image, scan.grid)

    def penalty(values):
        return _PENALTIES[name](values, weights.double(), spacing, 0.05)

    exact = image.double().requires_grad_()
    (expected,) = torch.autograd.grad(penalty(exact), exact)
    torch.testing.assert_close(gradient, expected.float(), atol=1e-5, rtol=1e-4)
    torch.testing.assert_close(prior.gradient(image, scan.grid), gradient, atol=1e-5, rtol=1e-4)
    step = torch.where(curvature > 0, gradient / curvature, 0)
    assert penalty(image - step) <= penalty(image) - (step * gradient).sum() / 2


@pytest.mark.parametrize(("name", "strength", "floor"), [("rdp", 0.2, 0.01), ("tv", 0.015, 0.05)])
def test_the_image_is_the_maximum_of_the_penalised_likelihood(flat, solve, name, strength, floor):
    study, settings = flat.study(), MmlemSettings()
    model = JointModel(load_data(study, settings), given_motion(study, settings))
    image = solve(study, prior=name, strength=strength, subsets=1, iterations=200).image
    image.requires_grad_()
    weights = strength * model.prior_weights
    _PENALTIES[name](image, weights, flat.grid.spacing, floor * model.level).backward()
    image, pull = image.detach(), image.grad
    ratios, _ = model.backproject_ratio(image, tuple(range(model.data.subsets)))
    imbalance = ratios - model.total_sensitivity - pull
    assert (imbalance * image).norm() < 0.02 * (pull * image).norm()

    ordered = solve(study, prior=name, strength=strength).image
    assert (ordered - image).norm() < 0.03 * image.norm()


def test_the_filter_is_a_gaussian_of_that_width(flat, solve, difference):
    study = flat.study()
    plain = solve(study, prior="none", iterations=5).image
    filtered = solve(study, prior="gaussian", iterations=5, fwhm_mm=8).image
    sigmas = [8 / 2.3548 / step for step in flat.grid.spacing]
    assert difference(filtered, torch.tensor(ndimage.gaussian_filter(plain, sigmas))) < 0.01


def test_the_measured_noise_falls_with_the_root_of_the_counts(volume):
    few, many = (
        gradient_noise(load_data(volume.study([duration], [0]), MmlemSettings()))
        for duration in (0.25, 4)
    )
    assert few / many == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("prior", ["rdp", "tv", "gaussian", "none"])
def test_the_chosen_smoothing_beats_too_little_and_too_much(volume, solve, prior):
    study = volume.study(durations=(0.02, 0.02, 0.02))
    chosen = solve(study, prior=prior)
    assert chosen.details["chosen_from_data"]
    key = {"none": "n_inner", "gaussian": "fwhm_mm"}.get(prior, "strength")
    value = chosen.details["updates" if prior == "none" else key]
    for factor in (1 / 6, 6):
        other = max(round(value * factor), 1) if prior == "none" else value * factor
        worse = solve(study, prior=prior, **{key: other})
        assert not worse.details["chosen_from_data"]
        assert (chosen.image - volume.truth).norm() < (worse.image - volume.truth).norm()


def test_the_measured_noise_is_the_spread_of_the_weighted_gradient_over_scans(flat):
    settings, random = MmlemSettings(subsets=12), np.random.default_rng(1)
    clean = flat.study([5], [0], noise=False, factors=True)
    (gate,) = clean.gates
    studies = [
        replace(clean, gates=[replace(gate, data=random.poisson(gate.data))]) for _ in range(12)
    ]
    models = [JointModel(load_data(study, settings)) for study in studies]
    rough = osem(JointModel(load_data(clean, settings)), 4)
    gradients = [model.backproject_ratio(rough, tuple(range(12)))[0] for model in models]
    sensitivity = models[0].total_sensitivity
    torch.testing.assert_close(models[0].prior_weights.square(), sensitivity * sensitivity.mean())
    spread = torch.stack(gradients).std(0) / models[0].prior_weights
    shares = rough * sensitivity / (rough * sensitivity).sum()
    measured = np.mean([gradient_noise(model.data) for model in models[:4]])
    assert measured == pytest.approx(float((spread * shares).sum()), rel=0.12)


@pytest.mark.parametrize("prior", ["rdp", "tv"])
def test_a_strength_carried_to_other_counts_is_the_one_chosen_there(volume, prior):
    few, many = (
        choose_plan(
            load_data(volume.study([time], [0]), MmlemSettings()), None, MmlemSettings(prior=prior)
        )
        for time in (0.25, 4)
    )
    assert few.for_counts(16).amount == pytest.approx(many.amount, rel=0.15)
