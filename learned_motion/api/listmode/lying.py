"""Finding how the patient lay and breathed in the CT, and moving its map to the events."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from learned_motion.acquisitions.events.geometry import EventGeometry
from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.api.listmode.coarse import CoarseWork
from learned_motion.api.listmode.gated import GatedScan
from learned_motion.api.listmode.outline import image_grid
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.core.poses import Matrices
from learned_motion.core.progress import track
from learned_motion.corrections.check.aside import find_aside
from learned_motion.corrections.check.pooling import pool_events
from learned_motion.corrections.pose.anatomy import Anatomy
from learned_motion.corrections.pose.consistency import Consistency
from learned_motion.corrections.pose.place import BREATH, POSE, Place
from learned_motion.corrections.surroundings import lengthened, map_on, planes_of
from learned_motion.deform.smoothing import resize
from learned_motion.motion.models.rigid import placed
from learned_motion.solvers.em.settings import MlemSettings

# So much of a scan passes near the end of exhalation.
QUIET_SHARE = 0.35
_MAP_VOXELS, _FEWEST_EVENTS = 400_000, 20_000
# How far the map is fitted beyond the scanner's ends, and beside the CT's patient.
_BEYOND_MM, _ASIDE_MM = 40.0, 16.0
# The events, the activity's voxel in crystals, and each step's blur and weight. See `Consistency`.
_ROUGH = 400_000, 1.35, ((0.07, 4e3), (0.07, 8e3), (0.04, 2e4), (0.03, 6e4))
_FINE = 3_000_000, 1.05, ((0.02, 2e5), (0.01, 5e5), (0.0, 1e6))
_VOXEL = 0.75  # crystals
_SURE = 3.5  # standard deviations
# In crystals. The errors of the scatter and of the voxels feign less than this.
_LEAST = {"pose": 0.3, "breath": 0.6}


@dataclass(frozen=True, eq=False)
class Lying:
    """How the events show the CT's patient, as it is saved.

    Attributes:
        matrix: takes a point of the CT to the events' mean pose.
        field: pulls the CT to their breath, if that is another; in mm over the `fitted_grid`.
    """

    matrix: Tensor
    field: Tensor | None = None

    @property
    def is_as_given(self) -> bool:
        return self.is_like(Lying(torch.eye(4).double()))

    def is_like(self, rigid: "Lying") -> bool:
        return self.field is None and self.matrix.allclose(rigid.matrix, 0, 1e-9)

    def field_on(self, study: ListModeStudy, grid: Grid) -> Tensor:
        """Return the field on a grid of the CT that runs along the patient's axes."""
        if self.field is None:
            return torch.zeros(3, *grid.shape)
        own = fitted_grid(study).with_shape(self.field.shape[1:])
        return torch.stack([map_on(Image(it, own), grid) for it in self.field])

    def applied_to(self, study: ListModeStudy) -> ListModeStudy:
        """Move the patient in the study's map. The couch stays."""
        if study.mu_map is None or self.is_as_given:
            return study
        grid = _as_long_as(study.mu_map, _around_body(study))
        ct = Anatomy(map_on(study.mu_map, grid), grid)
        soft, bone = ct.parts(self.field_on(study, grid))
        patient = Image(soft + bone, placed(grid, self.matrix.numpy()))
        grid = _as_long_as(patient, grid)
        body, couch = map_on(patient, grid), map_on(Image(ct.couch, ct.grid), grid)
        return replace(study, mu_map=Image(torch.maximum(body, couch), grid))


def fitted_grid(study: ListModeStudy) -> Grid:
    grid = _around_body(study)
    extra = round(_BEYOND_MM / grid.spacing[0])
    return grid.planes(0, -extra, grid.shape[0] + extra).coarsened(0, _MAP_VOXELS)


def find_lying(
    study: ListModeStudy, gated: GatedScan, start: Matrices, settings: MlemSettings
) -> Lying:
    """Fit the map to the quiet phase, and keep of that fit what the counts are sure of.

    `start` is the pose that is expected. With gates, the CT's breath is left to their motion.
    """
    assert study.mu_map is not None
    scanner, quiet, grid = study.scan.scanner, gated.quietest(QUIET_SHARE), _around_body(study)
    ct = Anatomy(map_on(study.mu_map, fitted_grid(study)), fitted_grid(study))
    if study.scan.prompts.counts[quiet].sum() < _FEWEST_EVENTS or not ct.body.any():
        return Lying(torch.tensor(start))
    if scanner.tof is None:
        # A breath, or a lung's scatter, would pass for another height.
        as_expected = Lying(torch.tensor(start)).applied_to(study)
        aside = find_aside(pool_events(as_expected), along=not ct.lungs.any())
        return Lying(torch.tensor(start if aside is None else aside @ start))
    place, scatter, long = Place.at(ct, start), None, lengthened(grid)
    wanted = {"pose": POSE} | ({"breath": BREATH} if gated.sorting.count == 1 else {})

    def sure(share: float) -> set[str]:
        return {
            name
            for name, part in wanted.items()
            if place.surprise(part) > share * _SURE
            and place.distance(part) > share * _LEAST[name] * scanner.pitch
        }

    for events, voxel, steps in (_ROUGH, _FINE):
        so_far = _lying(place, True).applied_to(study).mu_map
        assert so_far is not None
        coarse = CoarseWork(gated, grid, Image(map_on(so_far, long), long), settings)
        scatter, sample = coarse.scatter(scatter, None, 1), gated.sample(quiet, events)
        cells = grid.planes(0, -2, grid.shape[0] + 2).coarsened(voxel * scanner.pitch, _MAP_VOXELS)
        fit = Consistency(scanner, sample.events, gated.background(sample, scatter)[0], cells, ct)
        ribs = steps is _FINE[2] or not len(ct.breaths)
        for blur, weight in track(steps, "Fitting the CT to the events"):
            place = fit.improved(place, blur, weight, ribs)
        if not (place.ribs or sure(0.75)):
            return Lying(torch.tensor(start))
        place = place.with_ribs()
    kept = sure(1)
    return _lying(place if "pose" in kept else place.without(POSE), "breath" in kept)


def _lying(place: Place, with_breath: bool) -> Lying:
    field, shape = place.field, place.anatomy.grid.coarsened(0, _MAP_VOXELS / 8).shape
    small = resize(field, shape) if with_breath and field.any() else None
    return Lying(torch.tensor(place.matrix), small)


def _as_long_as(mu_map: Image, grid: Grid) -> Grid:
    first, last = planes_of(mu_map.grid, long := lengthened(grid))
    return long.planes(0, first, last + 1)


def _around_body(study: ListModeStudy) -> Grid:
    """Return a grid along the scanner, whatever that of the image."""
    scanner = study.scan.scanner
    whole = EventGeometry(scanner).default_grid().coarsened(_VOXEL * scanner.pitch)
    return image_grid(replace(study, grid=whole, grid_given=False), _ASIDE_MM)
