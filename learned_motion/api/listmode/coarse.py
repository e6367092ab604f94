"""The body's outline, the scatter and the CT's place, from a sample of events on coarse voxels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.api.listmode.attenuation import best_amplitude, moved_map
from learned_motion.api.listmode.gated import Blocks, GatedScan
from learned_motion.api.listmode.grids import coarsened
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.core.motion import State
from learned_motion.core.progress import track
from learned_motion.corrections.completion import Emission, completed
from learned_motion.corrections.scatter.estimate import Scatter, estimate_scatter
from learned_motion.corrections.surroundings import lengthened
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.osem import osem
from learned_motion.solvers.em.settings import MlemSettings

_COARSE_MM, _COARSE_VOXELS = 8.0, 120_000
_SCATTER_EVENTS, _SCATTER_UPDATES = 1_000_000, 12
_PLACING_EVENTS, _PLACING_UPDATES = 1_500_000, 24
# On a clinical scanner, these voxels are 11 mm wide.
_COMPLETING_EVENTS, _COMPLETING_VOXELS_IN_RADIUS = 500_000, 35
_MOST_SUBSETS, _FEWEST_EVENTS = 8, 20_000
# So much of a scan passes near the end of exhalation.
_QUIET_SHARE = 0.35


def coarse_grid(grid: Grid) -> Grid:
    return coarsened(grid, _COARSE_MM, _COARSE_VOXELS)


def with_whole_body(
    study: ListModeStudy, gated: GatedScan, blocks: Blocks, settings: MlemSettings
) -> ListModeStudy:
    """Return the study with the body that its mu-map lacks, or the study itself if none does.

    In the `blocks`, the patient lay about as in the map.
    """
    given, scanner = study.mu_map, study.scan.scanner
    if given is None or not gated.scan.prompts.counts[blocks].any():
        return study
    grid = coarsened(study.grid, scanner.radius / _COMPLETING_VOXELS_IN_RADIUS)
    sample = gated.sample(blocks, _COMPLETING_EVENTS)

    def complete(scatter: Scatter | None) -> Image | None:
        emission = Emission(scanner, sample.events, gated.background(sample, scatter)[0], grid)
        return completed(given, emission, lengthened(study.grid))

    # Scatter is fitted to the events that miss the body, so it needs a whole body first.
    if (rough := complete(None)) is None:
        return study
    whole = complete(CoarseWork(gated, study.grid, rough, settings).scatter(None, None, 2))
    return study if whole is None else replace(study, mu_map=whole)


@dataclass(frozen=True, eq=False)
class CoarseWork:
    """What a sample of the events, on a coarse grid, is enough for.

    Attributes:
        long_map: the mu-map as given, on the image's lengthened grid.
    """

    gated: GatedScan
    image_grid: Grid
    long_map: Image
    settings: MlemSettings

    @cached_property
    def grid(self) -> Grid:
        return coarse_grid(self.image_grid)

    def scatter(self, start: Scatter | None, back: Tensor | None, rounds: int) -> Scatter:
        """Reconstruct the whole scan as if still, and simulate that image's scatter, in turns.

        `back` pulls the mu-map to the mean position.
        """
        gated, scan, scatter = self.gated, self.gated.scan, start
        mu_map = moved_map(self.long_map, self.grid, back)
        long_map = moved_map(self.long_map, self.grid, back, beyond=True)
        sample = gated.sample(gated.everything, 2 * _SCATTER_EVENTS)
        fits_randoms = not scan.delayeds or bool(scan.isotope and scan.isotope.has_prompt_gammas)
        for _ in track(range(rounds), "Simulating the scatter"):
            model = JointModel(self._data(gated.everything, scatter, mu_map, _SCATTER_EVENTS))
            activity = osem(model, _SCATTER_UPDATES).cpu()
            counts = sample.events, sample.exposure, sample.randoms
            body = activity, long_map, lengthened(self.grid)
            scatter = estimate_scatter(scan.scanner, gated.lattice, *counts, *body, fits_randoms)
        assert scatter is not None
        return scatter

    def place(
        self, scatter: Scatter | None, back: Callable[[Blocks, State], Tensor | None]
    ) -> tuple[float, float]:
        """Return the depth of breath from which the mu-map fits the quiet phase best, and its gain.

        `back` gives the field that pulls a map of some state to the place of some blocks.
        """
        gated = self.gated
        amplitudes, counts = gated.sorting.amplitudes, gated.scan.prompts.counts
        order = np.argsort(amplitudes)
        last = np.searchsorted(counts[order].cumsum(), _QUIET_SHARE * counts.sum())
        quiet = amplitudes <= amplitudes[order[last]]
        data = self._data(quiet, scatter, None, _PLACING_EVENTS)

        def likelihood(depth: float) -> float:
            mu_map = moved_map(self.long_map, self.grid, back(quiet, State(breath=depth)))
            model = JointModel(data.with_mu_map(mu_map))
            # One update from all subsets takes out the bias towards the last.
            return model.log_likelihood(osem(model, 1, osem(model, _PLACING_UPDATES)))

        return best_amplitude(likelihood, gated.amplitude(quiet))

    def _data(
        self, blocks: Blocks, scatter: Scatter | None, mu_map: Tensor | None, most_events: int
    ) -> GatedData:
        study = self.gated.study(self.grid, [blocks], scatter, mu_map, most_events)
        events = min(int(self.gated.scan.prompts.counts[blocks].sum()), most_events)
        subsets = min(max(events // _FEWEST_EVENTS, 1), _MOST_SUBSETS)
        settings = self.settings.model_copy(update={"resolution_mm": 0.0, "reference": 0})
        return GatedData.load(study, settings, subsets)
