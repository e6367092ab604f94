"""Projections against formulas, STIR's files and each other."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import learned_motion
from learned_motion.acquisitions import _columns, torch_projector
from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry, Scanner, Segment
from learned_motion.acquisitions.fan import projector as fan_projector
from learned_motion.acquisitions.fan.geometry import FanGeometry
from learned_motion.acquisitions.parallel import projector as parallel_projector
from learned_motion.acquisitions.parallel.geometry import ParallelGeometry
from learned_motion.core.grid import Grid
from learned_motion.operators.projector import make_projector


def difference(values, reference):
    return np.linalg.norm(np.asarray(values) - np.asarray(reference)) / np.linalg.norm(reference)


def lines_and_voxels(geometry, grid):
    """Return a point and the direction of every line, and voxel 0, as (z, y, x) in the scanner."""
    a, s = geometry.view_angles()[:, None], geometry.bin_positions()
    if isinstance(geometry, FanGeometry):
        across, along = np.array([np.sin(a), np.cos(a)]), np.array([np.cos(a), -np.sin(a)])
        source = -geometry.source_distance * along
        y, x = geometry.detector_distance * along + s * across - source
        a = np.arctan2(-x, y)
        s = source[0] * np.sin(a) + source[1] * np.cos(a)
    if not isinstance(geometry, CylindricalGeometry):
        first = np.array([0, *grid.origin][-3:])
        z = first[0] + grid.spacing[0] * np.arange(grid.shape[0] if grid.ndim == 3 else 1)
        slope = 0
    else:
        first, scanner = geometry.first_voxel(grid), geometry.scanner
        z = np.concatenate([geometry.plane_positions(each) for each in geometry.segments])
        z, first[0] = z - scanner.centre, first[0] - scanner.centre
        rise = np.concatenate([[s.mean_ring_difference] * s.planes for s in geometry.segments])
        length = 2 * np.sqrt(np.maximum(scanner.radius**2 - s**2, 1))
        slope = rise[:, None, None] * scanner.ring_distance / length
    points = np.stack(np.broadcast_arrays(z[:, None, None], s * np.sin(a), s * np.cos(a)), -1)
    directions = np.stack(np.broadcast_arrays(slope, np.cos(a), -np.sin(a)), -1)
    return points, directions / np.linalg.norm(directions, axis=-1, keepdims=True), first


@pytest.mark.parametrize(("power", "area", "tolerance"), [(0, 1, 0.05), (2, 8 / 15, 0.025)])
def test_ellipsoids_match_their_formula(scan, power, area, tolerance):
    """The ellipsoid is `(1 - r^2)^power`: solid, or smooth enough to show small shifts."""
    geometry, grid = scan
    centre, axes = np.array([3.0, -9.0, 6.0]), np.array([25.0, 33.0, 39.0])
    points, directions, first = lines_and_voxels(geometry, grid)
    shape, spacing = (1, *grid.shape)[-3:], np.array([0, *grid.spacing][-3:])
    voxels = first + np.moveaxis(np.indices(shape), 0, -1) * spacing
    within = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) * spacing / 4
    within[:, 0] *= isinstance(geometry, CylindricalGeometry)
    depth = 1 - (((voxels[..., None, :] + within - centre) / axes) ** 2).sum(-1)
    image = np.where(depth > 0, depth**power, 0).mean(-1)

    p, d = (points - centre) / axes, directions / axes
    deepest = np.maximum(1 - (p * p).sum(-1) + (p * d).sum(-1) ** 2 / (d * d).sum(-1), 0)
    exact = area * deepest**power * 2 * np.sqrt(deepest / (d * d).sum(-1))
    projection = make_projector(geometry, grid)(torch.tensor(image).float().view(grid.shape))
    assert difference(projection, exact) < tolerance


def span3():
    planes = (9, 15, 21, 27, 31, 27, 21, 15, 9)
    segments = tuple(Segment(3 * k - 13, 3 * k - 11, n) for k, n in enumerate(planes))
    geometry = CylindricalGeometry(Scanner(16, 384, 380.0, 6.75, 7.0), segments, 24, 128)
    return geometry, geometry.centred_grid((31, 101, 101), (3.375, 3.0, 3.0))


def span1_arc():
    scanner = Scanner(16, 384, 380.0, 6.75, 7.0, view_offset=np.radians(-4.5))
    segments = tuple(Segment(k, k, 16 - abs(k)) for k in range(-7, 8))
    geometry = CylindricalGeometry(scanner, segments, 24, 97, bin_size=3.0)
    return geometry, geometry.centred_grid((31, 80, 80), (3.375, 3.5, 3.5))


@pytest.mark.parametrize(("case", "tolerance"), [(span3, 0.025), (span1_arc, 0.04)])
def test_agrees_with_stir(cases, case, tolerance):
    """STIR traces rays through voxels, where Joseph's method interpolates."""
    geometry, grid = case()
    image = np.fromfile(cases / "geometry" / f"{case.__name__}_image.v", "<f4").reshape(grid.shape)
    rows = np.fromfile(cases / "geometry" / f"{case.__name__}.s", "<f4").reshape(-1, geometry.bins)
    ends = np.cumsum([segment.planes * geometry.views for segment in geometry.segments])
    segments = [part.reshape(24, -1, geometry.bins) for part in np.split(rows, ends[:-1])]
    stir = np.concatenate(segments, 1).swapaxes(0, 1)
    assert difference(make_projector(geometry, grid)(torch.from_numpy(image)), stir) < tolerance


def assert_matches_torch(geometry, grid, views=None):
    compiled = make_projector(geometry, grid, views)
    plain = compiled.in_torch()
    image, sinogram = torch.rand(grid.shape), torch.rand(compiled.range_shape)
    torch.testing.assert_close(compiled(image), plain(image), rtol=1e-4, atol=1e-3)
    torch.testing.assert_close(compiled.H(sinogram), plain.H(sinogram), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(("planes", "middle"), [(159, 0.0), (20, 90.0), (200, -40.0)])
def test_long_segments_match_torch_wherever_the_image_ends(planes, middle):
    """The segments fill bundles of every width, and their lines leave a short image."""
    segments = tuple(
        Segment(21 * k - 10, 21 * k + 10, 179 - 42 * abs(k) if k else 159) for k in range(-4, 5)
    )
    geometry = CylindricalGeometry(Scanner(80, 64, 150.0, 4.0), segments, 4, 15)
    grid = geometry.centred_grid((planes, 40, 40), (2.0, 6.0, 6.0))
    assert_matches_torch(
        geometry, replace(grid, origin=(grid.origin[0] + middle, *grid.origin[1:]))
    )


def test_torch_projector_matches_the_compiled_one(scan, monkeypatch):
    monkeypatch.setattr(torch_projector, "_BLOCK", 200_000)
    assert_matches_torch(*scan, np.array([0, 1, 2, 4, 7]))


@pytest.mark.parametrize("bins", [40, 41])
def test_the_way_of_processors_with_narrow_registers(scans, bins, monkeypatch):
    monkeypatch.setattr(parallel_projector, "_STACK", 1)
    geometry, grid = scans["parallel"]
    assert_matches_torch(ParallelGeometry(geometry.angles, bins, 3.7), grid)


sizes, lengths = st.integers(1, 7), st.floats(0.3, 9.0)


@given(st.tuples(sizes, sizes), st.tuples(lengths, lengths), sizes, lengths, st.floats(-7, 7))
def test_any_small_parallel_scan(shape, spacing, bins, bin_size, angle):
    assert_matches_torch(ParallelGeometry((angle, 0.0), bins, bin_size), Grid(shape, spacing))


@given(
    st.tuples(st.integers(1, 40), st.integers(1, 40)),
    st.tuples(lengths, lengths),
    st.integers(1, 90),
    lengths,
    st.floats(-7, 7),
    st.floats(1.001, 5),
)
def test_any_small_fan(shape, spacing, bins, bin_size, angle, distance):
    grid = Grid(shape, spacing)
    source = distance * np.hypot(*np.add(grid.extent, spacing)) / 2
    assert_matches_torch(FanGeometry((angle, 0.0), bins, bin_size, source, 5.0, angle), grid)


@given(st.tuples(sizes, sizes, sizes), st.tuples(lengths, lengths, lengths), st.floats(-200, 200))
def test_any_small_grid_in_a_scanner(shape, spacing, shift):
    segments = (Segment(-1, 1, 7), Segment(3, 3, 1))
    geometry = CylindricalGeometry(Scanner(4, 16, 20.3, 4.0), segments, 4, 9)
    grid = geometry.centred_grid(shape, spacing)
    origin = np.add(grid.origin, (shift, shift / 10, 0))
    assert_matches_torch(geometry, Grid(shape, spacing, tuple(origin), grid.direction))


def test_other_devices_get_torch_operations_only(scans):
    for name in ("parallel", "fan", "thin planes"):
        projector = make_projector(*scans[name], np.array([1]), device="meta")
        sinogram = projector(torch.empty(projector.domain_shape, device="meta"))
        back = projector.H(sinogram)
        assert (back.shape, back.device.type) == (projector.domain_shape, "meta")


def test_chosen_views_are_those_of_the_whole(scan):
    image, views = torch.rand(scan[1].shape), np.array([7, 2, 3])
    whole = make_projector(*scan)(image)
    torch.testing.assert_close(make_projector(*scan, views)(image), whole[..., views, :])


def test_an_empty_border_changes_nothing(scans):
    projector = make_projector(*scans["span 3"])
    everywhere, patch = torch.ones(projector.domain_shape), torch.zeros(projector.domain_shape)
    assert not projector(patch).any()
    patch[5:20, 3:11, 30:] = 50
    expected = projector(everywhere + patch) - projector(everywhere)
    torch.testing.assert_close(projector(patch), expected, rtol=1e-4, atol=1e-3)


def test_direct_planes_see_every_image_plane_alike(scans):
    projector = make_projector(*scans["direct planes"])
    profile = projector.H(torch.ones(projector.range_shape)).sum((1, 2))
    torch.testing.assert_close(profile, profile[0].expand(39))


@pytest.mark.parametrize("name", ["fan", "parallel stack", "span 3"])
def test_threads_give_the_same_result(scans, name, monkeypatch):
    projector = make_projector(*scans[name])
    image = torch.rand(projector.domain_shape)
    monkeypatch.setattr(_columns, "_STEPS_PER_THREAD", 1)
    monkeypatch.setattr(fan_projector, "_STEPS_PER_THREAD", 1)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(projector.H(projector(image)))
    torch.testing.assert_close(*results, rtol=1e-5, atol=0)


def test_an_image_of_the_wrong_shape_never_reaches_a_kernel(scan):
    with pytest.raises(ValueError, match="Expected values"):
        make_projector(*scan)(torch.ones(3, 4, 5))


def test_kernels_are_cached_when_the_package_cannot_be_written(tmp_path):
    package = tmp_path / "site" / "learned_motion"
    for name in ("core", "deform", "operators", "acquisitions"):
        source = Path(learned_motion.__file__).parent / name
        shutil.copytree(source, package / name, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in list(package.rglob("__init__.py")):
        folder.with_name("__pycache__").touch()  # Unlike permissions, a file stops root too.
    (package / "__init__.py").touch()
    script = """
import torch
from learned_motion.acquisitions.fan.geometry import FanGeometry
from learned_motion.core.grid import Grid
from learned_motion.acquisitions.fan import _kernels
from learned_motion.operators import projector
projector.make_projector(FanGeometry((0,), 2, 1, 9, 9), Grid((2, 2), (1, 1)))(torch.ones(2, 2))
print(len(_kernels.project.stats.cache_hits))
"""
    home = tmp_path / "home"
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(home), "XDG_CACHE_HOME": str(home)}
    command = [sys.executable, "-c", script]
    hits = [subprocess.check_output(command, cwd=package.parent, env=environment) for _ in "12"]
    assert [int(count) for count in hits] == [0, 1]
    assert list(home.rglob("*.nbc"))


def test_oblique_lines_rise_by_their_ring_difference(scans):
    """Along a line, z is linear, so the image `y z` has the integral `slope * sum(y^2)`."""
    geometry, grid = scans["span 3"]
    _, directions, first = lines_and_voxels(geometry, grid)
    z, y = (first[axis] + grid.spacing[axis] * np.arange(grid.shape[axis]) for axis in (0, 1))
    image = torch.from_numpy(np.outer(z, y)[..., None]).expand(grid.shape)
    along = directions[14, 0, 15]
    expected = along[0] / along[1] ** 2 * (y**2).sum() * grid.spacing[1]
    plain = make_projector(geometry, grid, [0])
    assert plain(image.float())[14, 0, 15] == pytest.approx(expected, rel=0.01)
