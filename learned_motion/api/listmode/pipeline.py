"""The order of the work: signal, scatter, motion, the CT's place, and then the image."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.api.listmode.attenuation import Position, moved_map, on_ct, tissue_path
from learned_motion.api.listmode.coarse import CoarseWork
from learned_motion.api.listmode.gated import GatedScan
from learned_motion.api.listmode.grids import coarsened
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.corrections.scatter.estimate import Scatter
from learned_motion.corrections.surroundings import lengthened, map_on
from learned_motion.motion.estimate import Estimate
from learned_motion.motion.models.base import gate_fields
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.motion_round import motion_round, with_shallow_gates
from learned_motion.solvers.em.preparation import load_data
from learned_motion.solvers.em.settings import MlemSettings, MmlemSettings
from learned_motion.solvers.em.stages import Stages
from learned_motion.solvers.em.state import SavedState
from learned_motion.solvers.settings import Context

_MOTION_MM, _MOTION_VOXELS, _MOTION_EVENTS = 3.5, 600_000, 16_000_000
_EVENTS_THAT_TELL_SCANS_APART = 50_000
_ROUNDS = 2


@dataclass(eq=False)
class Pipeline:
    """Finds all that the last reconstruction needs. Each step is saved, so that it can be resumed.

    Attributes:
        estimate: the motion, or None where none was sought.
        position: where the mu-map lies in the breath, or None where it is taken as it is.
    """

    study: ListModeStudy
    gated: GatedScan
    grid: Grid
    settings: MlemSettings
    context: Context
    stage: Stages
    scatter: Scatter | None = field(default=None, init=False)
    estimate: Estimate | None = field(default=None, init=False)
    position: Position | None = field(default=None, init=False)

    def run(self) -> None:
        with self.stage("scatter"):
            self._find_scatter("scatter", rounds=2)
        settings, gates = self.settings, self.gated.gates
        if not isinstance(settings, MmlemSettings) or not self.context.estimator or len(gates) < 2:
            return
        with self.stage("motion"):
            estimate = self._round(0, None, settings)
        if estimate.moving:
            with self.stage("aligning_the_mu_map"):
                self._place("position", estimate)
                self._find_scatter("scatter_aligned", rounds=1)
            with self.stage("motion_with_attenuation"):
                for index in range(1, settings.n_outer or _ROUNDS):
                    estimate = self._round(index, estimate, settings)
        depths = [each - self._amplitudes[settings.reference] for each in self._amplitudes]
        self.estimate = with_shallow_gates(estimate, depths)

    def mismatch(self) -> str | None:
        """Return a warning if the mu-map is of another body, or lies elsewhere."""
        return None if self._coarse is None else self._coarse.mismatch()

    def mu_map(self, grid: Grid, aligned: bool = True) -> Tensor | None:
        """Return the mu-map as it is in the reference gate, or as it was given."""
        if self._long_map is None:
            return None
        back = self._back_to(self._amplitudes[self.settings.reference]) if aligned else None
        return moved_map(self._long_map, grid, back)

    def on_ct(self, image: Tensor) -> Tensor | None:
        """Return the image at the mu-map's depth of breath."""
        back = self._back_to(self._amplitudes[self.settings.reference])
        return None if self._long_map is None else on_ct(image, self.grid, back)

    @cached_property
    def state(self) -> SavedState:
        gated, grid = self.gated, self._motion_grid
        given = self.mu_map(grid, aligned=False)
        study = gated.study(grid, gated.gates, None, given, _EVENTS_THAT_TELL_SCANS_APART)
        method = f"list mode with mu_map_matches: {self.study.mu_map_matches}"
        return SavedState(GatedData.load(study, self.settings, 1), self.context, method, "listmode")

    def _find_scatter(self, name: str, rounds: int) -> None:
        if (coarse := self._coarse) is not None:
            back = self._back_to(self.gated.amplitude(self.gated.everything))
            self.scatter = self._once(name, Scatter, coarse.scatter, self.scatter, back, rounds)

    def _round(self, index: int, previous: Estimate | None, settings: MmlemSettings) -> Estimate:
        def work() -> Estimate:
            gated, grid = self.gated, self._motion_grid
            study = gated.study(grid, gated.gates, self.scatter, self.mu_map(grid), _MOTION_EVENTS)
            return motion_round(load_data(study, settings), previous, settings, self.context)

        return self._once(f"motion_{index}", Estimate, work)

    def _place(self, name: str, estimate: Estimate) -> None:
        if (coarse := self._coarse) is None:
            return
        reference = self._amplitudes[self.settings.reference]
        depths = torch.tensor(self._amplitudes) - reference
        fields = gate_fields(estimate, self._motion_grid, len(depths))
        path = tissue_path(fields, self._motion_grid, depths, coarse.grid)
        if self.study.mu_map_matches == "reference":
            self.position = Position(reference, path, 0.0)
        else:
            self.position = self._once(name, Position, coarse.place, self.scatter, path)

    def _back_to(self, amplitude: float) -> Tensor | None:
        position = self.position
        return None if position is None else (position.amplitude - amplitude) * position.path.cpu()

    def _once(self, name: str, kind: type[Any], make: Callable[..., Any], *given: Any) -> Any:
        return self.state.once(name, kind, lambda: make(*given))

    @cached_property
    def _amplitudes(self) -> list[float]:
        return [self.gated.amplitude(blocks) for blocks in self.gated.gates]

    @cached_property
    def _motion_grid(self) -> Grid:
        return coarsened(self.grid, _MOTION_MM, _MOTION_VOXELS)

    @cached_property
    def _long_map(self) -> Image | None:
        if self.study.mu_map is None:
            return None
        grid = lengthened(self.grid)
        return Image(map_on(self.study.mu_map, grid), grid)

    @cached_property
    def _coarse(self) -> CoarseWork | None:
        if self._long_map is None:
            return None
        return CoarseWork(self.gated, self.grid, self._long_map, self.settings)
