import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad

from learned_motion.core.grid import Grid
from learned_motion.corrections.scatter.compton import (
    EnergyWindow,
    angular_density,
    cross_section,
)
from learned_motion.corrections.scatter.fit import fit_scales
from learned_motion.corrections.scatter.lattice import Lattice
from learned_motion.corrections.scatter.single import single_scatter
from learned_motion.deform.sampling import identity
from learned_motion.deform.smoothing import resize

BORE, LENGTH, BALL, MU = 300.0, 200.0, 100.0, 0.0096
SOURCE, SOURCE_RADIUS = np.array([10.0, 0, 50]), 30.0
WINDOW = EnergyWindow(400, 650, 0.12)


def test_klein_and_nishina_agree_with_the_tables():
    barns = cross_section(np.array([1.0, 100 / 511])) * 0.0794079
    assert barns == pytest.approx([0.2865, 0.4927], rel=1e-3)
    whole = quad(lambda cosine: math.tau * angular_density(np.array([cosine]))[0], -1, 1)[0]
    assert whole == pytest.approx(1)


def directions(random, count):
    vectors = random.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def way_out(points, ways, radius):
    a, b, c = (ways * ways).sum(1), (points * ways).sum(1), (points * points).sum(1) - radius**2
    return (np.sqrt(b * b - a * c) - b) / a


def tracked_photons(count):
    """Follow pairs through a ball of water, of which the second photon scatters just once."""
    random = np.random.default_rng(1)
    starts = SOURCE + SOURCE_RADIUS * directions(random, count) * random.random((count, 1)) ** (
        1 / 3
    )
    ways, turned = directions(random, count), directions(random, count)
    inside = way_out(starts, ways, BALL)
    flown = random.random(count) * inside
    points = starts + flown[:, None] * ways
    cosines = (ways * turned).sum(1)
    share = 1 / (2 - cosines)
    slower = cross_section(share) / cross_section(np.ones(1))
    depths = way_out(starts, -ways, BALL) + flown + slower * way_out(points, turned, BALL)
    weights = 2 * MU * inside * np.exp(-MU * depths) * 4 * math.pi * angular_density(cosines)
    straight = way_out(starts[:, 1:], -ways[:, 1:], BORE)
    bent = way_out(points[:, 1:], turned[:, 1:], BORE)
    first, second = starts - straight[:, None] * ways, points + bent[:, None] * turned
    weights *= (abs(first[:, 0]) < LENGTH / 2) & (abs(second[:, 0]) < LENGTH / 2)
    offsets = (straight - flown - bent) / 2 + random.normal(0, 60 / 2.3548, count)
    return first, second, offsets, weights * WINDOW.acceptance(511 * share) / count


def moments(first, second, offsets, weights):
    """Return the total, and the mean and deviation of the likeliest positions."""
    lines = second - first
    places = (first + second) / 2 + lines * (offsets / np.linalg.norm(lines, axis=1))[:, None]
    mean = np.average(places, 0, weights)
    return weights.sum(), mean, np.sqrt(np.average((places - mean) ** 2, 0, weights))


def test_the_amount_and_timing_of_scatter_are_those_of_tracked_photons(rings):
    fine = Grid((56, 56, 56), (4.0, 4.0, 4.0))
    grid = fine.with_shape((28, 28, 28))
    places = identity(fine.shape, torch.zeros(())).movedim(0, -1) * 4 - 110
    water = resize((places.norm(dim=-1) < BALL).float(), grid.shape)
    source = resize(
        ((places - torch.tensor(SOURCE)).norm(dim=-1) < SOURCE_RADIUS).float(), grid.shape
    )
    crystals = rings(BORE, LENGTH, 120, 16)
    one_decay = source / source.sum() / 8**3
    table = single_scatter(Lattice.on(crystals), one_decay, 10 * MU * water, grid, WINDOW, 60.0)

    random, count = np.random.default_rng(2), 600_000
    a, b = random.integers(len(crystals), size=(2, count))
    a, b = a[a != b], b[a != b]
    offsets, lines = random.uniform(-300, 300, len(a)), crystals[b] - crystals[a]
    facing = (lines[:, 1:] * crystals[a, 1:]).sum(1) / BORE
    efficiency = facing**2 / (lines**2).sum(1) ** 2 / math.tau
    every_pair = (math.tau * BORE * LENGTH) ** 2 / 2 * 600 / count
    ours = moments(
        crystals[a], crystals[b], offsets, table.at(a, b, offsets) * efficiency * every_pair
    )
    theirs = moments(*tracked_photons(600_000))

    assert ours[0] == pytest.approx(theirs[0], rel=0.05)
    assert ours[1] == pytest.approx(theirs[1], abs=2.5)
    assert ours[2] == pytest.approx(theirs[2], rel=0.06)


def test_nodes_follow_crystals_that_form_no_cylinder(rings):
    crystals = rings(1.0, 100.0, 200, 10)
    crystals[:, 1:] *= 200 / np.abs(crystals[:, 1:]).max(1, keepdims=True)
    nodes = Lattice.on(crystals + np.array([500, 30, -20])).nodes - (500, 30, -20)
    assert np.abs(nodes[..., 1:]).max(-1) == pytest.approx(200, abs=12)


def test_the_fit_tells_two_parts_from_the_background():
    random = np.random.default_rng(0)
    x = np.concatenate(
        [
            random.exponential(1, 60_000),
            random.exponential(3, 20_000),
            random.uniform(0, 40, 40_000),
        ]
    )
    parts = 40_000 * np.stack([np.exp(-x), np.exp(-x / 3) / 3])
    given = parts, np.full(len(x), 1000.0), np.full(2, 40_000.0), np.ones(2)
    assert fit_scales(*given, np.full(2, 9)) == pytest.approx([1.5, 0.5], abs=0.04)
    held, other = fit_scales(*given, np.array([1.2, 9]))
    assert (held, other > 0.55) == (1.2, True)


def test_without_events_in_the_tails_the_scales_fall_no_further_than_they_must():
    usual = np.array([1, 0.2])
    scales = fit_scales(np.zeros((2, 0)), np.zeros(0), np.zeros(2), usual, 2 * usual)
    assert scales == pytest.approx(usual)
