from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.geometry import EventGeometry
from learned_motion.acquisitions.events.projector import EventProjector
from learned_motion.acquisitions.events.sampling import PairSample, random_lines
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.sensitivity import sensitivity
from learned_motion.acquisitions.events.timing import TimeOfFlight
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid

TURNED = tuple(map(tuple, Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix()))
GRID = Grid((8, 30, 28), (8.0, 4.0, 4.5))


def voxel_places(grid):
    return np.moveaxis(np.indices(grid.shape), 0, -1) @ grid.affine[:3, :3].T + grid.origin


def sphere_of_crystals(count, tof):
    rng = np.random.default_rng(0)
    ways = rng.normal(size=(count, 3))
    ways *= 100 / np.linalg.norm(ways, axis=1, keepdims=True)
    scanner = CrystalScanner.of([*ways, *(rng.normal(0, 15, ways.shape) - ways)], tof=tof)
    first = np.arange(count)
    return scanner, Events.of(first, first + count, rng.integers(len(tof), size=count))


@pytest.mark.parametrize("edges", [np.linspace(-30, 30, 31), [-80, -15, 0, 60]])
@pytest.mark.parametrize("timed", [True, False])
def test_a_gaussian_projects_to_its_formula_in_every_direction(edges, timed):
    tof = TimeOfFlight.from_edges(edges, 25)
    scanner, events = sphere_of_crystals(500, tof)
    grid, centre, width = Grid((50, 64, 44), (2, 1.5, 2.2), (), TURNED), np.array([3, -5, 4]), 10
    image = np.exp(-((voxel_places(grid) - centre) ** 2).sum(-1) / (2 * width**2))
    found = EventProjector(scanner, events, grid, timed)(torch.tensor(image).float()).numpy()

    start, end = scanner.positions[events.first], scanner.positions[events.second]
    way, offset = (
        (end - start) / np.linalg.norm(end - start, axis=1)[:, None],
        centre - (start + end) / 2,
    )
    along = (offset * way).sum(1)
    exact = np.sqrt(2 * np.pi) * width * np.exp((along**2 - (offset**2).sum(1)) / (2 * width**2))
    if timed:
        limits = np.array(edges)[[events.tof, events.tof + 1]]
        exact *= np.diff(ndtr((limits - along) / np.hypot(width, 25 / 2.35482)), axis=0)[0]
    assert np.linalg.norm(found - exact) < 0.01 * np.linalg.norm(exact)


def test_threads_share_the_work_and_the_adjoint_stays_exact():
    scanner, events = sphere_of_crystals(20_000, TimeOfFlight.from_edges([-40, 0, 40], 25))
    projector = EventProjector(scanner, events, Grid((9, 7, 40), (5, 8, 6), (), TURNED))
    image, values = torch.rand(projector.domain_shape), torch.rand(projector.range_shape)
    alone, threads = (projector(image), projector.H(values)), torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        forward, back = projector(image), projector.H(values)
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close((forward, back), alone, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close((forward * values).sum(), (image * back).sum(), rtol=1e-5, atol=0)


def test_lines_end_at_their_crystals_and_may_miss_or_have_no_length():
    scanner = CrystalScanner.of([[0, 0, -100], [0, 0, 4], [0, 50, -100], [0, 50, 100], [0, 0, 4]])
    projector = EventProjector(
        scanner, Events.of([0, 2, 1, 1], [1, 3, 1, 4]), Grid((1, 3, 20), (2,) * 3)
    )
    assert projector(torch.ones(1, 3, 20)).tolist() == [24, 0, 0, 0]
    assert projector.H(torch.ones(4)).sum() == 24
    with pytest.raises(InputError, match="names crystal 5"):
        EventProjector(scanner, Events.of([0], [5]), GRID)


def all_pairs(scanner):
    return Events.of(*np.tril_indices(len(scanner), -1))


def test_the_sensitivity_is_the_back_projection_of_every_pair_and_bin(ring):
    narrow = replace(ring, tof=TimeOfFlight.from_edges([-40, -10, 40], 30))
    pairs = all_pairs(narrow)
    weights = torch.from_numpy(narrow.efficiency(pairs.first, pairs.second))
    by_bin = (replace(pairs, tof=pairs.tof + np.uint16(k)) for k in range(2))
    exact = sum(EventProjector(narrow, events, GRID).H(weights) for events in by_bin)
    assert (sensitivity(narrow, GRID) - exact).norm() < 0.002 * exact.norm()


@pytest.mark.parametrize("direction", [(), ((-1, 0, 0), (0, 0, 1), (0, 1, 0))])
def test_the_sensitivity_follows_the_attenuation_of_every_line(direction, ring):
    grid = replace(GRID, origin=(), direction=direction)
    z, y, x = np.moveaxis(voxel_places(grid), -1, 0)
    mu_map = torch.tensor(np.where(z > x / 4, 0.03, 0.096) * (np.hypot(y - 8, x) < 45)).float()
    pairs = all_pairs(ring)
    lines = EventProjector(ring, pairs, grid, tof=False)
    weights = torch.from_numpy(ring.efficiency(pairs.first, pairs.second))
    errors = sensitivity(ring, grid, mu_map) / lines.H(weights * (-lines(mu_map) / 10).exp()) - 1
    assert abs(errors[mu_map > 0].mean()) < 0.01
    assert errors[mu_map > 0].std() < 0.03


def test_a_sample_of_pairs_weighs_as_much_as_all(ring):
    sample, pairs = PairSample(ring, 20_000), all_pairs(ring)
    parts = list(map(sample.part, range(sample.parts)))
    assert sum(map(len, parts)) <= 20_000
    total = ring.efficiency(pairs.first, pairs.second).sum()
    assert sum(part.factors.sum() for part in parts) == pytest.approx(total, rel=0.01)


def test_evenly_spread_lines_sum_a_smooth_function_better_than_chance_would(ring):
    def value(first, second, bins):
        apart = ring.positions[first] - ring.positions[second]
        return ring.efficiency(first, second).astype(bool) * apart[..., 2] ** 2 * (bins == 12)

    lines, weights = random_lines(ring, 1 << 16)
    exact = value(*np.tril_indices(len(ring), -1), 12).sum()
    # Random lines would miss by about 3%.
    assert value(lines.first, lines.second, lines.tof) @ weights == pytest.approx(exact, rel=0.005)


def test_voxels_among_the_crystals_are_not_visible(ring):
    visible = EventGeometry(ring).visible(Grid((1, 1, 21), (1, 1, 10)))
    assert visible[0].tolist() == [False] * 2 + [True] * 17 + [False] * 2


def test_a_given_shape_has_a_voxel_on_the_axis(ring):
    grid = EventGeometry(ring).default_grid((4, 6, 5), (2, 3, 4))
    np.testing.assert_allclose(grid.origin, (-3, -9, -8), atol=1e-4)
