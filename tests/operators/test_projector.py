"""Projections against formulas, STIR's files and each other."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import learned_motion
from learned_motion.acquisitions import _columns
from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry, Scanner, Segment
from learned_motion.acquisitions.fan import projector as fan_projector
from learned_motion.acquisitions.fan.geometry import FanGeometry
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
    with pytest.raises(ValueError, match="needs the shape"):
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
