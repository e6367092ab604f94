"""Single-scatter simulation, with time of flight."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from learned_motion.core.grid import Grid
from learned_motion.core.kernels import in_chunks
from learned_motion.core.units import CM_PER_MM, FWHM_PER_SIGMA
from learned_motion.corrections.scatter._kernels import add_scatter, trace
from learned_motion.corrections.scatter.compton import EnergyWindow, detection_table
from learned_motion.corrections.scatter.lattice import Lattice
from learned_motion.corrections.scatter.table import ScatterTable
from learned_motion.deform.sampling import identity
from learned_motion.deform.smoothing import along_axes, gaussian_matrix

_CELL_MM = 20.0
_MOST_POINTS = 2500
_LEAST_MU_PER_CM = 0.003
# So many points' rays stay in the processor's cache.
_POINTS_AT_ONCE = 64
_BIN_MM = 20.0
# Hardly a photon comes from further away than this, and those that do go into the last bin.
_PROFILE_BINS = 24
_COSINES, _DEPTHS, _DEEPEST = 512, 256, 6.0

Floats = NDArray[np.float32]


def single_scatter(
    lattice: Lattice,
    activity: Tensor,
    mu_map: Tensor,
    grid: Grid,
    window: EnergyWindow,
    tof_fwhm_mm: float | None = None,
    within: Tensor | None = None,
) -> ScatterTable:
    """Simulate the pairs of which one photon scatters once (Watson, 2000 and 2007).

    For detectors A and B and scatter points S, relative to the efficiency of the line AB:

        |AB|² / (cos_A cos_B) ∫ dS  cos_AS cos_BS / (|AS|² |BS|²)  μ(S) p(θ) ε(θ)  (I_A + I_B)
        I_A = exp(-∫_SA μ - ∫_SB μ') ∫_SA activity

    `p` is Klein and Nishina's density, `ε` the window's acceptance and `μ'` the attenuation at the
    scattered energy. A decay at `s` from S towards A is timed at `(|AS| - |BS|) / 2 - s`.

    `mu_map` (1/cm) and `activity` lie on `grid`, for which voxels of about 8 mm are enough.
    `within` marks the voxels that scatter, if not all do.
    """
    nodes, normals = lattice.nodes.reshape(-1, 3), lattice.normals.reshape(-1, 3)
    apertures = lattice.apertures()
    points, masses = _scatter_points(mu_map, grid, within)
    volume = torch.stack([mu_map * CM_PER_MM, activity], -1).float().clamp(min=0).cpu()
    padded = functional.pad(volume, (0, 0, 1, 1, 1, 1, 1, 1)).numpy()
    to_voxels = np.linalg.inv(grid.affine)[:3] + np.array([0, 0, 0, 1])
    step = min(float(np.mean(grid.spacing)), _BIN_MM)
    step = _BIN_MM / round(_BIN_MM / step)

    # No pair is timed beyond the detectors, and the table has room for a profile past that.
    reach = math.ceil(float(np.linalg.norm(np.ptp(nodes, axis=0)[:2])) / 2 / _BIN_MM)
    length, bin_mm, bins = _PROFILE_BINS, _BIN_MM, 2 * (reach + _PROFILE_BINS) + 1
    if tof_fwhm_mm is None:
        length, bin_mm, bins = 1, math.inf, 1
    cosines = (np.arange(_COSINES) + 0.5) * 2 / _COSINES - 1
    detection = detection_table(window, cosines, (np.arange(_DEPTHS) + 0.5) * _DEEPEST / _DEPTHS)

    def work(start: int, stop: int) -> Floats:
        table = np.zeros((len(nodes), len(nodes), bins), np.float32)
        for first in range(start, stop, _POINTS_AT_ONCE):
            some = slice(first, min(first + _POINTS_AT_ONCE, stop))
            rays = nodes[:, None] - points[some]
            distances = np.linalg.norm(rays, axis=2).clip(_CELL_MM)
            rays /= distances[..., None]
            solid_angles = np.einsum("npk,nk->np", rays, -normals).clip(0) / distances**2
            depths = np.zeros_like(distances)
            profiles = np.zeros((*distances.shape, length), np.float32)
            trace(padded, to_voxels, points[some], nodes, step, bin_mm, depths, profiles)
            add_scatter(
                apertures > 0,
                np.ascontiguousarray(rays.transpose(0, 2, 1)),
                distances / np.float32(2 * bin_mm),
                solid_angles * np.exp(-depths) * masses[some] * profiles.any(2),
                solid_angles,
                (depths * (_DEPTHS / _DEEPEST)).clip(0, _DEPTHS - 1).astype(np.uint32),
                detection,
                profiles,
                table,
            )
        return table

    one_way = torch.from_numpy(sum(in_chunks(work, len(points), _POINTS_AT_ONCE)))
    values = (one_way.flip(2) + one_way.transpose(0, 1)) * torch.from_numpy(apertures)[..., None]
    if tof_fwhm_mm is not None:
        # Rounding to bins twice has blurred it somewhat already.
        variance = (tof_fwhm_mm / FWHM_PER_SIGMA / _BIN_MM) ** 2 - 2 / 12
        timing = gaussian_matrix(bins, math.sqrt(max(variance, 0)))[length:-length]
        values = along_axes(values, [timing / _BIN_MM])
    shaped = values.reshape(*lattice.shape, *lattice.shape, -1)
    return ScatterTable(lattice, shaped, None if tof_fwhm_mm is None else _BIN_MM)


def _scatter_points(mu_map: Tensor, grid: Grid, within: Tensor | None) -> tuple[Floats, Floats]:
    """Return the centre of mass of each cell of the body, and its integral of mu in mm²."""
    mu_map = mu_map.float().clamp(min=0).cpu()
    voxel = math.prod(grid.spacing)
    body = float((mu_map > _LEAST_MU_PER_CM).sum()) * voxel
    side = max(_CELL_MM, 2 * min(grid.spacing), (body / _MOST_POINTS) ** (1 / 3))
    mu_map = mu_map if within is None else mu_map * within
    cells = [
        functional.one_hot((torch.arange(size) * min(step / side, 1)).long()).T.float()
        for size, step in zip(grid.shape, grid.spacing, strict=True)
    ]
    sums = along_axes(mu_map, cells)
    kept = sums * voxel > _LEAST_MU_PER_CM * side**3
    centres = along_axes(identity(grid.shape, mu_map) * mu_map, cells)[:, kept] / sums[kept]
    points = centres.T.numpy() @ grid.affine[:3, :3].T + grid.affine[:3, 3]
    return np.ascontiguousarray(points, np.float32), (sums[kept] * voxel * CM_PER_MM).numpy()
