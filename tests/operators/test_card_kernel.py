"""The card's kernel and the CPU's against each other. They share no code."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry, Scanner, Segment
from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.projector import EventProjector
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.sensitivity import sensitivity
from learned_motion.acquisitions.events.timing import TimeOfFlight
from learned_motion.acquisitions.events.tof_sinograms import TofGeometry
from learned_motion.acquisitions.fan.geometry import FanGeometry
from learned_motion.acquisitions.parallel import projector as parallel_projector
from learned_motion.acquisitions.parallel.geometry import ParallelGeometry
from learned_motion.core.grid import Grid
from learned_motion.operators.projector import make_projector
from tests.stand_in_card import stand_in
from tests.stand_in_kernel import interpreted

pytestmark = pytest.mark.triton
pytest.importorskip("triton")


@pytest.fixture(scope="module")
def card():
    with stand_in(interpreted) as card:
        yield card


@pytest.fixture(scope="module")
def agrees(card):
    """Hold a projector, or a geometry's, against the CPU's and against its own transpose."""

    def check(source, grid=None, views=None, batch=()):
        projector = source if grid is None else make_projector(source, grid, views)
        image = torch.rand(*batch, *projector.domain_shape)
        values = torch.rand(*batch, *projector.range_shape)
        forward, back = projector(image.to(card.name)), projector.H(values.to(card.name))
        assert str(forward.device) == str(back.device) == card.name
        forward, back = forward.cpu(), back.cpu()
        for ours, theirs in ((forward, projector(image)), (back, projector.H(values))):
            torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-4 * max(theirs.max(), 1))
        torch.testing.assert_close(
            (forward * values).sum(), (image * back).sum(), rtol=1e-5, atol=0
        )

    return check


@pytest.mark.parametrize(("planes", "middle"), [(159, 0.0), (20, 90.0), (200, -40.0)])
def test_long_segments_agree_wherever_the_image_ends(agrees, planes, middle):
    """The segments fill bundles of every width, and their lines leave a short image."""
    segments = tuple(
        Segment(21 * k - 10, 21 * k + 10, 179 - 42 * abs(k) if k else 159) for k in range(-4, 5)
    )
    geometry = CylindricalGeometry(Scanner(80, 64, 150.0, 4.0), segments, 4, 15)
    grid = geometry.centred_grid((planes, 40, 40), (2.0, 6.0, 6.0))
    agrees(geometry, replace(grid, origin=(grid.origin[0] + middle, *grid.origin[1:])))


def test_every_geometry(agrees, scan):
    agrees(*scan, np.array([1, 2, 7]))


@pytest.mark.parametrize("bins", [40, 41])
def test_the_way_of_processors_with_narrow_registers(agrees, scans, bins, monkeypatch):
    monkeypatch.setattr(parallel_projector, "_STACK", 1)
    geometry, grid = scans["parallel"]
    agrees(ParallelGeometry(geometry.angles, bins, 3.7), grid)


few = settings(max_examples=8, phases=[Phase.generate])
sizes, lengths = st.integers(1, 7), st.floats(0.3, 9.0)


@few
@given(st.tuples(sizes, sizes), st.tuples(lengths, lengths), sizes, lengths, st.floats(-7, 7))
def test_any_small_parallel_scan(agrees, shape, spacing, bins, bin_size, angle):
    agrees(ParallelGeometry((angle, 0.0), bins, bin_size), Grid(shape, spacing))


@few
@given(
    st.tuples(st.integers(1, 40), st.integers(1, 40)),
    st.tuples(lengths, lengths),
    st.integers(1, 90),
    lengths,
    st.floats(-7, 7),
    st.floats(1.001, 5),
)
def test_any_small_fan(agrees, shape, spacing, bins, bin_size, angle, distance):
    grid = Grid(shape, spacing)
    source = distance * np.hypot(*np.add(grid.extent, spacing)) / 2
    agrees(FanGeometry((angle, 0.0), bins, bin_size, source, 5.0, angle), grid)


@few
@given(st.tuples(sizes, sizes, sizes), st.tuples(lengths, lengths, lengths), st.floats(-200, 200))
def test_any_small_grid_in_a_scanner(agrees, shape, spacing, shift):
    segments = (Segment(-1, 1, 7), Segment(3, 3, 1))
    geometry = CylindricalGeometry(Scanner(4, 16, 20.3, 4.0), segments, 4, 9)
    grid = geometry.centred_grid(shape, spacing)
    origin = np.add(grid.origin, (shift, shift / 10, 0))
    agrees(geometry, Grid(shape, spacing, tuple(origin), grid.direction))


@pytest.mark.parametrize("sign", [1, -1])
def test_sinograms_with_time_of_flight(agrees, sign):
    segments = (Segment(-1, 1, 7), Segment(3, 3, 1))
    timing = {"tof_bins": 5, "tof_bin_size": 14.0, "tof_fwhm": 20.0, "tof_sign": sign}
    geometry = TofGeometry(Scanner(4, 32, 40.3, 9.0), segments, 8, 15, **timing)
    agrees(geometry, geometry.centred_grid((19, 9, 11), (1.5, 6.0, 5.0)), np.array([0, 2, 5]))


def events_in_all_directions(count=3000):
    random = np.random.default_rng(0)
    ways = random.normal(size=(200, 3))
    crystals = ways * random.uniform(10, 60, (200, 1)) / np.linalg.norm(ways, axis=1)[:, None]
    scanner = CrystalScanner.of(crystals, tof=TimeOfFlight.from_edges([-50, -15, 0, 4, 40], 25))
    return scanner, Events.of(
        *random.integers(200, size=(2, count)), random.integers(4, size=count)
    )


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("shape", [(9, 12, 14), (1, 5, 1)])
def test_events_that_cross_end_in_or_miss_a_turned_grid(agrees, shape, timed):
    turned = tuple(map(tuple, Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix()))
    grid = Grid(shape, (5.0, 4.0, 3.0), (), turned)
    agrees(EventProjector(*events_in_all_directions(), grid, timed), batch=(2,))


def test_no_events(card):
    projector = EventProjector(*events_in_all_directions(0), Grid((2, 2, 2), (1, 1, 1)))
    assert not projector.H(projector(torch.ones(2, 2, 2, device=card.name))).any()


def test_sensitivity(card):
    scanner, grid = events_in_all_directions()[0], Grid((6, 7, 8), (6.0, 6.0, 6.0))
    for mu_map in (None, 0.2 * torch.rand(grid.shape)):
        ours, theirs = (sensitivity(scanner, grid, mu_map, at).cpu() for at in (card.name, "cpu"))
        torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=0)


def test_gradients_in_double_precision(card, scans):
    geometry, _ = scans["span 3"]
    projector = make_projector(geometry, geometry.centred_grid((5, 4, 4), (7.0, 9.0, 9.0)), [1])
    image = torch.rand(5, 4, 4, dtype=torch.float64).to(card.name).requires_grad_()
    values = projector(image)
    (gradient,) = torch.autograd.grad(values.square().sum() / 2, image)
    assert (gradient * image).sum().item() == pytest.approx(values.square().sum().item(), rel=1e-12)


def test_every_variant_compiles(tmp_path):
    environment = {**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    script = Path(__file__).with_name("compile_card_kernel.py")
    subprocess.run([sys.executable, script, "80", "90"], env=environment, check=True)
