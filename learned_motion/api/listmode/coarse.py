"""The body's outline and the scatter, from a sample of events on coarse voxels."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.api.listmode.gated import Blocks, GatedScan
from learned_motion.api.listmode.placing import moved_map
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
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
# On a clinical scanner, these voxels are 11 mm wide.
_COMPLETING_EVENTS, _COMPLETING_VOXELS_IN_RADIUS = 500_000, 35
_MOST_SUBSETS, _FEWEST_EVENTS = 8, 20_000


def coarse_grid(grid: Grid) -> Grid:
    return grid.coarsened(_COARSE_MM, _COARSE_VOXELS)


def with_whole_body(
    study: ListModeStudy, gated: GatedScan, blocks: Blocks, settings: MlemSettings
) -> ListModeStudy:
    """Return the study with the body that its mu-map lacks, or the study itself if none does.

    In the `blocks`, the patient lay about as in the map.
    """
    given, scanner = study.mu_map, study.scan.scanner
    if given is None or not gated.scan.prompts.counts[blocks].any():
        return study
    grid = study.grid.coarsened(scanner.radius / _COMPLETING_VOXELS_IN_RADIUS)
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
            model = JointModel(self.data(gated.everything, scatter, mu_map, _SCATTER_EVENTS))
            activity = osem(model, _SCATTER_UPDATES).cpu()
            counts = sample.events, sample.exposure, sample.randoms
            body = activity, long_map, lengthened(self.grid)
            scatter = estimate_scatter(scan.scanner, gated.lattice, *counts, *body, fits_randoms)
        assert scatter is not None
        return scatter

    def data(
        self, blocks: Blocks, scatter: Scatter | None, mu_map: Tensor | None, most_events: int
    ) -> GatedData:
        """Return some of the blocks' events as one gate."""
        study = self.gated.study(self.grid, [blocks], scatter, mu_map, most_events)
        events = min(int(self.gated.scan.prompts.counts[blocks].sum()), most_events)
        subsets = min(max(events // _FEWEST_EVENTS, 1), _MOST_SUBSETS)
        settings = self.settings.model_copy(update={"resolution_mm": 0.0, "reference": 0})
        return GatedData.load(study, settings, subsets)
