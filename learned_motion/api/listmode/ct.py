"""The mu-map of a scan of events: the depth of breath that it shows, and the scatter it causes."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.api.listmode.breaths import Breaths
from learned_motion.api.listmode.coarse import CoarseWork
from learned_motion.api.listmode.frames import share_of
from learned_motion.api.listmode.gated import Blocks, GatedScan
from learned_motion.api.listmode.given import GivenMotion
from learned_motion.api.listmode.lying import QUIET_SHARE
from learned_motion.api.listmode.placing import Placement, best_amplitude, best_rise, moved_map
from learned_motion.core.grid import Grid
from learned_motion.core.motion import State
from learned_motion.core.result import Result
from learned_motion.corrections.scatter.estimate import Scatter
from learned_motion.deform.resampling import resample
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.osem import osem
from learned_motion.solvers.em.state import SavedState

# With twice the events, simulated maps are placed no better.
_PLACING_EVENTS, _PLACING_UPDATES = 750_000, 24


class Ct:
    """Until it has a `placement`, the map is taken to show the image's depth of breath."""

    def __init__(
        self, study: ListModeStudy, coarse: CoarseWork, breaths: Breaths, given: GivenMotion | None
    ) -> None:
        self._study, self._coarse, self._given, self.breaths = study, coarse, given, breaths
        self.scatter: Scatter | None = None
        self.placement: Placement | None = None
        self._scatter_records = iter(("scatter", "scatter_aligned"))

    @property
    def depth(self) -> float:
        return self.breaths.rest if self.placement is None else self.placement.amplitude

    @property
    def is_moved(self) -> bool:
        return self.depth != self.breaths.rest

    def as_given(self, grid: Grid) -> Tensor:
        return moved_map(self._coarse.long_map, grid, None)

    def in_reference(self, grid: Grid) -> Tensor:
        back = self._held().between(self.breaths.rest, self.depth)
        coarse = self._coarse
        if grid.with_shape(coarse.grid.shape).matches(coarse.grid):
            return moved_map(coarse.long_map, grid, back)
        long = moved_map(coarse.long_map, coarse.image_grid, back, beyond=True)
        return resample(long, coarse.long_map.grid, grid, antialias=False)

    def estimate_scatter(self, saved: SavedState) -> None:
        """Make the first estimate, or once the second, with the map at the patient's mean place.

        Scatter is too smooth to need more.
        """
        if name := next(self._scatter_records, None):
            coarse, start = self._coarse, self.scatter
            back = self._back(coarse.gated.everything, self.depth)
            # Without delayeds, the first image has yet to learn the level of the randoms.
            rounds = 1 if start or self._study.scan.delayeds else 2
            self.scatter = saved.once(name, Scatter, lambda: coarse.scatter(start, back, rounds))

    def scatter_in(self, frame: GatedScan) -> Scatter:
        """Return the scatter of a time frame's own activity."""
        assert self.scatter is not None
        start, back = (
            share_of(self.scatter, self._coarse.gated, frame),
            self._back(frame.everything, self.depth),
        )
        rounds = 1 if frame.scan.delayeds else 2
        return replace(self._coarse, gated=frame).scatter(start, back, rounds)

    def place(self, breaths: Breaths, saved: SavedState) -> None:
        """Find the map's depth along the path of `breaths`, unless the study states it."""
        study, self.breaths = self._study, breaths
        found = Placement(breaths.rest, 0.0, breaths.path)
        if study.mu_map_matches == "unknown":
            found = saved.once("position", Placement, self._search)
            if not found.trusted(study.scan.scanner.tof is not None, "breath" in study.insist):
                return
        self.placement, self.breaths = found, replace(breaths, path=found.path.cpu())

    def added_to(self, result: Result) -> Result:
        """Give the result its mu-maps, the image that overlays the CT, and the CT's depth."""
        grid, breathing, found = result.grid, result.breathing, self.placement
        details, mu_map = dict(result.details), self.in_reference(grid)
        if found is not None and breathing is not None:
            breathing = replace(breathing, ct_amplitude=found.amplitude)
        if found is not None and self._study.mu_map_matches == "unknown":
            details["mu_map"] = {"amplitude": found.amplitude, "likelihood_gain": found.gain}
            details["mu_map"]["rise"] = found.rise
        field = self._held().field_on(grid, State(breath=self.depth)) if self.is_moved else None
        return result.updated(
            breathing=breathing,
            mu_map=mu_map,
            given_mu_map=self.as_given(grid) if self.is_moved else mu_map,
            on_ct=resample(result.image, grid, grid, field=field),
            details=details,
        )

    def _search(self) -> Placement:
        """Find the depth of breath from which the map fits the quiet phase best."""
        coarse = self._coarse
        quiet = coarse.gated.quietest(QUIET_SHARE)
        data = coarse.data(quiet, self.scatter, None, _PLACING_EVENTS)

        def likelihood(depth: float, rise: float = 1.0) -> float:
            mu_map = moved_map(coarse.long_map, coarse.grid, self._back(quiet, depth, rise))
            model = JointModel(data.with_mu_map(mu_map))
            # One update from all subsets takes out the bias towards the last.
            return model.log_likelihood(osem(model, 1, osem(model, _PLACING_UPDATES)))

        amplitude, gain = best_amplitude(likelihood, coarse.gated.amplitude(quiet))
        found = Placement(amplitude, gain, self.breaths.path)
        if self._given is not None or self._study.scan.scanner.tof is None:
            return found
        # A held breath may lift the chest more or less than the diaphragm's descent suggests.
        return replace(found, rise=best_rise(partial(likelihood, amplitude)))

    def _held(self, rise: float | None = None) -> Breaths:
        """Return the breaths that lead to the map."""
        rise = rise or (self.placement.rise if self.placement else 1.0)
        forward = torch.tensor(self.breaths.grid.direction[1]).square().view(3, 1, 1, 1)
        return replace(self.breaths, path=self.breaths.path * (1 + (rise - 1) * forward))

    def _back(self, blocks: Blocks, depth: float, rise: float | None = None) -> Tensor:
        """Return the field in mm that pulls a CT of that depth to the blocks' mean place."""
        breaths, given = self.breaths, self._given
        held = self._held(rise).between(breaths.rest, depth)
        if given is None:
            return held + breaths.between(self._coarse.gated.amplitude(blocks), breaths.rest)
        return held + given.mean_pull(blocks, breaths.grid)
