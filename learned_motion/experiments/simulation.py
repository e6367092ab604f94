"""Simulated scans of moving phantoms, with their truth."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from data_synth.phantom import Phantom
from learned_motion.core.errors import InputError
from learned_motion.core.geometry import Geometry
from learned_motion.core.grid import Grid
from learned_motion.core.motion import Motion
from learned_motion.core.progress import track
from learned_motion.core.study import Gate, Study
from learned_motion.deform.smoothing import gaussian_blur
from learned_motion.experiments.simulation_settings import SimulationSettings
from learned_motion.operators.projector import make_projector

# Data come from a grid twice as fine as the one they are reconstructed on, up to this size.
_MOST_VOXELS_TO_REFINE = 2_000_000
_MM_PER_CM = 10
# The width of the scatter's blur, as a share of the detector's.
_SCATTER_WIDTH = 0.15


@dataclass(frozen=True, eq=False)
class Simulation:
    """A study and what it was made from. Gate 0 is the reference.

    Attributes:
        truth: every gate's image in the units of a reconstruction, `(gate, [z,] y, x)`.
        motion: the true fields.
        lesions: each lesion's centre as fractional voxel indices, `(gate, lesion, axis)`.
    """

    settings: SimulationSettings
    study: Study
    truth: Tensor
    motion: Motion
    lesions: Tensor
    _scan_still: Callable[[], Study]

    @cached_property
    def still(self) -> Study:
        """The same scan of a patient who stays as in gate 0, with noise of its own."""
        return self._scan_still()

    @property
    def study_with_motion(self) -> Study:
        """The study with the true fields in its gates, for `motion="given"`."""
        gates = zip(self.study.gates, self.motion.displacement, strict=True)
        return replace(self.study, gates=tuple(replace(gate, motion=u) for gate, u in gates))

    def summary(self) -> str:
        """Describe the gates, their counts, the image and the motion in one phrase."""
        gates = self.study.gates
        counts = sum(int(np.asarray(gate.sinogram).sum()) for gate in gates)
        voxels = " x ".join(map(str, self.study.grid.shape))
        in_object = self.motion.displacement.norm(dim=1)[self.truth > 0]
        return (
            f"{len(gates)} gate{'s' * (len(gates) > 1)}, {counts:,} counts, {voxels} voxels, "
            f"motion of up to {float(in_object.max()):.1f} mm"
        )


def simulate(
    phantom: str = "derenzo",
    seed: int = 0,
    *,
    geometry: Geometry | str | None = None,
    grid: Grid | None = None,
    **options: Any,
) -> Simulation:
    """Scan the `derenzo`, `torso` or `heart` phantom; `SimulationSettings` lists the options.

    `geometry` and `grid` together replace the phantom's own small scanner; "fan" or "parallel"
    alone picks such beams. Only one gate's expected counts are in memory at a time, and the counts
    are kept as small integers.

    >>> simulate("derenzo", size=32, gates=2).truth.shape
    torch.Size([2, 32, 32])
    """
    if isinstance(geometry, str):
        options, geometry = {**options, "geometry": geometry}, None
    settings = SimulationSettings.parse({"phantom": phantom, "seed": seed, **options})
    if settings.events:
        raise InputError("In Python, a list-mode scan is made by simulate_events.")
    if geometry is None and grid is None:
        geometry, grid = settings.scanner()
    if geometry is None or grid is None or grid.ndim != len(settings.protocol.extent):
        ndim = len(settings.protocol.extent)
        raise InputError(f"Give both a geometry and a {ndim}D grid for the {phantom}, or neither.")
    gates = len(settings.gate_durations)
    body = settings.protocol.phantom(gates, settings.motion_scale, np.random.default_rng([seed, 0]))
    simulator = _Simulator(settings, body, geometry, grid)
    study, truth = simulator.run(moving=True)
    signs = torch.tensor(np.diag(grid.direction), dtype=torch.float32)
    fields = torch.stack([body.field(_axes(grid), gate) for gate in range(gates)])
    motion = Motion(grid, fields.mul_(signs.view(-1, *[1] * grid.ndim)), settings.protocol.action)
    centres = torch.tensor([lesion.centre for lesion in body.lesions]).view(-1, grid.ndim)
    paths = torch.stack([body.follow(centres, gate) for gate in range(gates)])
    lesions = paths * signs / torch.tensor(grid.spacing) + (torch.tensor(grid.shape) - 1) / 2
    return Simulation(
        settings, study, truth, motion, lesions, lambda: simulator.run(moving=False)[0]
    )


class _Simulator:
    """One phantom in one scanner."""

    def __init__(
        self, settings: SimulationSettings, phantom: Phantom, geometry: Geometry, grid: Grid
    ) -> None:
        self._settings, self._phantom = settings, phantom
        self._geometry, self._grid = geometry, grid
        self._refinement = 2 if grid.size <= _MOST_VOXELS_TO_REFINE else 1
        self._fine = grid.with_shape(tuple(self._refinement * size for size in grid.shape))
        self._projector = make_projector(geometry, self._fine)

    def run(self, moving: bool) -> tuple[Study, Tensor]:
        """Return the study and every gate's true image."""
        settings, durations = self._settings, self._settings.gate_durations
        share = settings.protocol.background if settings.background is None else settings.background
        rate = (settings.counts or settings.protocol.counts) / float(np.mean(durations))
        image, mu_map, trues = self._view(0)
        if not trues.any():
            raise InputError("The scanner sees none of the phantom; check the geometry and grid.")
        scale = rate * (1 - share) / float(trues.sum())
        backgrounds = _backgrounds(trues, rate * share, set(durations)) if share else {}
        gates, images = [], []
        for index in track(range(len(durations)), "Simulating gates"):
            if index and moving and settings.motion_scale:
                image, _, trues = self._view(index)
            duration, background = durations[index], backgrounds.get(durations[index])
            rng = np.random.default_rng([settings.seed, 1 if moving else 2, index])
            counts = _draw_counts(trues.numpy(), scale * duration, background, rng)
            gates.append(Gate(counts, self._geometry, duration, background=background))
            images.append(scale * image)
        study = Study(tuple(gates), self._grid, mu_map=mu_map if mu_map.any() else None)
        return study, torch.stack(images)

    def _view(self, gate: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return a gate's activity and mu-map on the study's grid, and its attenuated sinogram."""
        activity, mu_map = self._phantom.render(_axes(self._fine), gate, min(self._fine.spacing))
        sinogram = self._projector.forward(activity)
        if mu_map.any():
            sinogram *= self._projector.forward(mu_map / -_MM_PER_CM).exp_()
        # Beams scan every fine slice, and a detector row gathers several.
        shape = self._geometry.sinogram_shape(self._grid)
        if sinogram.shape != shape:
            sinogram = sinogram.reshape(shape[0], -1, *shape[1:]).mean(1)
        return self._coarse(activity), self._coarse(mu_map), sinogram

    def _coarse(self, fine: Tensor) -> Tensor:
        blocks = fine.reshape([n for size in self._grid.shape for n in (size, self._refinement)])
        return blocks.mean(tuple(range(1, blocks.ndim, 2)))


def _axes(grid: Grid) -> list[Tensor]:
    """Return the voxels' patient coordinates along each axis, from the middle of the grid."""
    steps = np.diag(grid.direction) * grid.spacing
    return [
        (torch.arange(size) - (size - 1) / 2) * float(step)
        for size, step in zip(grid.shape, steps, strict=True)
    ]


def _backgrounds(trues: Tensor, rate: float, durations: set[float]) -> dict[float, NDArray[Any]]:
    """Return, by duration, equal parts of flat randoms and of scatter that follows the body."""
    shape = gaussian_blur(trues, [_SCATTER_WIDTH * trues.shape[-1]])
    shape += shape.mean()
    shape *= rate / float(shape.sum())
    return {duration: (shape * duration).numpy() for duration in durations}


def _draw_counts(
    trues: NDArray[Any], scale: float, background: NDArray[Any] | None, rng: np.random.Generator
) -> NDArray[Any]:
    """Draw Poisson counts a plane at a time, into the smallest usual type that holds them."""
    counts: NDArray[Any] = np.empty(trues.shape, np.uint16)
    for index, plane in enumerate(trues):
        drawn = rng.poisson(scale * plane + (0 if background is None else background[index]))
        if drawn.max() > np.iinfo(counts.dtype).max:
            counts = counts.astype(np.min_scalar_type(drawn.max()))
        counts[index] = drawn
    return counts
