"""A scan of events as the driver's source: it gates itself, and hands over gated studies."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from learned_motion.acquisitions.events.scratch import are_many, require_room
from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.api.check import check_study
from learned_motion.api.listmode.breaths import Breaths, with_shallow_gates
from learned_motion.api.listmode.coarse import CoarseWork, coarse_grid
from learned_motion.api.listmode.ct import Ct
from learned_motion.api.listmode.gated import Blocks, GatedScan
from learned_motion.api.listmode.given import GivenMotion
from learned_motion.api.listmode.imaging import Imaging, StudyOf, most_subsets
from learned_motion.api.listmode.outline import image_grid
from learned_motion.api.listmode.posture import Posture
from learned_motion.api.listmode.sorting import given_signal, sort_blocks
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.core.motion import MotionModel, State
from learned_motion.core.notes import Note
from learned_motion.core.result import Result
from learned_motion.core.study import Study
from learned_motion.corrections.decay import unit_of
from learned_motion.corrections.scatter.estimate import Scatter
from learned_motion.corrections.surroundings import lengthened, map_on
from learned_motion.motion.estimate import Estimate
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.plan import Plan
from learned_motion.solvers.em.preparation import load_data
from learned_motion.solvers.em.priors import PLANS
from learned_motion.solvers.em.settings import MlemSettings, MmlemSettings
from learned_motion.solvers.em.source import Curved, Source
from learned_motion.solvers.em.state import SavedState
from learned_motion.solvers.ranks import Ranks
from learned_motion.solvers.settings import Context

# Motion is found no better from finer voxels or more events than these.
_MOTION_MM, _MOTION_CRYSTALS, _MOTION_VOXELS, _MOTION_EVENTS = 3.5, 0.75, 600_000, 16_000_000
_EVENTS_THAT_TELL_SCANS_APART = 50_000
# The second sees the aligned mu-map.
_ROUNDS = 2
# Of the strength of least squared error. In simulations this gains lesions about a tenth of their
# uptake, and keeps the liver's noise below the 15% that clinics allow.
_SMOOTHING = 0.6
_MOST_SUBSETS = 12
# The gates of a still patient differ by hundredths of a mm. No CT has a place along those.
_LEAST_BREATH_MM = 0.25
# An event's crystals, bin and background, and its factors under two mu-maps. Poses double this.
_DISK_BYTES = 18
_NOTES = {
    "idle_crop": "crop= had no effect: the study's 'image' sets the grid of events.",
    "no_mu_map": "The study has no mu_map, so attenuation and scatter were not corrected.",
    "completed": "The mu-map lacks a part of the body, which was completed from the events.",
    "unplaced": "No other depth of breath was found for the mu-map, so it was not moved.",
}


class EventSource(Source):
    """A `ListModeStudy`. All that concerns its mu-map is left to a `Ct`."""

    def __init__(self, study: ListModeStudy, settings: MlemSettings, context: Context) -> None:
        super().__init__(settings, context)
        _check(study, context)
        study = study.while_counting()
        if are_many(events := len(study.scan.prompts)):
            require_room(_DISK_BYTES * events)
        self._imaging = imaging = Imaging(study, self)
        signal = given_signal(study)
        if context.model is None:
            self.notes += check_study(study)
        with self.stage("pose"):
            self._posture = posture = Posture(study, self)
        study = posture.study
        with self.stage("signal"):
            sorting = sort_blocks(study, signal, posture.breathing)
            self.gated = gated = GatedScan(study.scan, sorting)
        model = context.model
        given = (
            None if model is None else GivenMotion(model, image_grid(study), gated, imaging.phases)
        )
        self._sort(given)
        as_in_ct = given.at_rest() if given else gated.everything
        if given:
            self.notes[:0] = check_study(replace(study, scan=study.scan.during(as_in_ct)))
        with self.stage("completing_the_mu_map"):
            whole, is_completed = posture.with_mu_map(gated, as_in_ct)
        self._note("completed", is_completed)
        self._study, self._given = whole, given
        grid = image_grid(whole, given.reach if given else 0)
        self._grid = posture.last_grid(whole, grid)
        finest = max(_MOTION_MM, _MOTION_CRYSTALS * study.scan.scanner.pitch)
        self._motion_grid = grid.coarsened(finest, _MOTION_VOXELS)
        rest = gated.amplitude(gated.gates[settings.reference])
        self._breaths = Breaths.still(coarse_grid(grid), rest, gated.sorting.breathing)
        self._ct = None
        if whole.mu_map is not None:
            long_map = Image(map_on(whole.mu_map, lengthened(grid)), lengthened(grid))
            self._ct = Ct(whole, CoarseWork(gated, grid, long_map, settings), self._breaths, given)
        if isinstance(settings, MmlemSettings):
            self.rounds = settings.n_outer or _ROUNDS
            self._note("idle_crop", settings.crop is not None)
        sample = self._as_study(self._motion_grid, gated.gates, _EVENTS_THAT_TELL_SCANS_APART)
        data = GatedData.load(sample, settings, 1, states=self.states)
        method = f"list mode with mu_map_matches: {study.mu_map_matches}"
        self.state = SavedState(data, context, method, "listmode")

    def estimate_scatter(self) -> None:
        if self._ct is not None:
            with self.stage("scatter"):
                self._ct.estimate_scatter(self.state)

    def place_ct(self, motion: MotionModel) -> None:
        breaths, given = self._breaths, self._given
        with self.stage("aligning_the_mu_map"):
            fine = self._motion_grid
            path = given.path(breaths.grid) if given else breaths.path_of(motion, self.states, fine)
            if path is None or not (given or path.norm(dim=0).max() > _LEAST_BREATH_MM):
                return
            self._breaths = replace(breaths, path=path)
            if self._ct is not None:
                self._ct.place(self._breaths, self.state)
                self._breaths = self._ct.breaths

    def amended(self, estimate: Estimate) -> Estimate:
        depths = [(state.breath or 0) - self._breaths.rest for state in self.states]
        return with_shallow_gates(estimate, depths)

    def for_motion(self) -> GatedData:
        study = self._as_study(self._motion_grid, self.gated.gates, _MOTION_EVENTS)
        return load_data(study, self.settings, self.context.budget, self.states)

    def for_image(self) -> tuple[GatedData, SavedState]:
        settings = self.settings
        if self._posture.is_moved:
            self.unaligned = self._posture.unaligned(self._grid)
        elif self._ct is not None and self._ct.is_moved:
            self.unaligned = self._ct.as_given(self._grid)
        free = not (settings.subsets or settings.iterations or self.context.prior)
        if self.method == "mmlem" and free and PLANS[settings.prior].converges:
            # An update sees all gates, so it can have more subsets than one gate would allow.
            subsets = min(most_subsets(self.gated), _MOST_SUBSETS)
            settings = settings.model_copy(update={"subsets": subsets})
        blocks, states = zip(*self._parts, strict=True)
        with self.stage("background"):
            study = self._of_frame(self.gated, "")(blocks)
        with self.stage("reading"):
            data = load_data(study, settings, self.context.budget, states)
        return data, SavedState(data, self.context, self.method)

    def as_recorded(self, like: GatedData) -> GatedData | None:
        if (scan := self._posture.given.scan) is self.gated.scan:
            return None
        whole = replace(self.gated, scan=scan)
        study = self._of_frame(whole, "")([whole.everything])
        return GatedData.load(study, like.settings, like.subsets)

    def find_heart(self, motion: MotionModel) -> None:
        grid, events = self._motion_grid, _MOTION_EVENTS / len(self._parts)
        self._imaging.find_heart(
            partial(self._as_study, grid, events=events), grid, self._parts, motion
        )
        self.beats = self._imaging.heart is not None

    def image(self, data: GatedData, motion: MotionModel, plan: Plan, state: SavedState) -> Curved:
        if not self._imaging.is_needed:
            return super().image(data, motion, plan, state)
        return self._imaging.image(self.gated, self._of_frame, self._parts, motion, plan, state)

    def smoothing(self, motion: MotionModel) -> float:
        return _SMOOTHING

    def finished(self, result: Result) -> Result:
        ct, model = self._ct, result.motion_model
        unit, notes = unit_of(self.gated.scan, ct is not None)
        self.notes += notes
        self._note("no_mu_map", ct is None)
        if ct is not None and self._study.mu_map_matches == "unknown":
            self._note("unplaced", ct.placement is None and len(self.states) > 1)
        if model is not None and self._given is None:
            model = replace(self._breaths, gates=model)
        breathing, details = self.gated.sorting.breathing, result.details | self._details()
        result = result.updated(unit=unit, breathing=breathing, motion_model=model, details=details)
        result = self._imaging.added_to(result, self.gated)
        return self._posture.added_to(result if ct is None else ct.added_to(result))

    def _as_study(self, grid: Grid, gates: Sequence[Blocks], events: float = math.inf) -> Study:
        """Return gates with the scatter and the mu-map that are known so far."""
        ct = self._ct
        scatter, mu_map = (None, None) if ct is None else (ct.scatter, ct.in_reference(grid))
        # The image's own sensitivity is needed anyway, and costs as much as a pass of the events.
        finer = self._grid if grid.with_shape(self._grid.shape).matches(self._grid) else None
        return self.gated.study(grid, gates, scatter, mu_map, events, finer=finer)

    def _of_frame(self, frame: GatedScan, name: str) -> StudyOf:
        """Return what makes the gates of an image: of the whole scan, or of a time frame."""
        # Only `mlem` makes an image on one rank alone.
        ranks = Ranks.current() if self.method == "mmlem" else Ranks()
        resolves = self.settings.resolution_mm is None
        study = partial(frame.study, self._grid, resolves=resolves, ranks=ranks)
        if (ct := self._ct) is None:
            return partial(study, scatter=None)
        scatter = ct.scatter
        if frame.span is not None:
            scatter = self.state.once(name, Scatter, partial(ct.scatter_in, frame))
        return partial(study, scatter=scatter, mu_map=ct.in_reference(self._grid))

    def _sort(self, given: GivenMotion | None) -> None:
        """Give each gate its state, and divide the gates further if a given model calls for it."""
        gated, reference = self.gated, self.settings.reference
        notes = gated.sorting.notes
        if reference >= len(gated.gates):
            raise InputError(
                f"Cannot use reference={reference}: the scan's gates are numbered 0 to "
                f"{len(gated.gates) - 1}. {' '.join(map(str, notes))}".strip()
            )
        self.notes += notes
        self.filled = [k for k, it in enumerate(gated.gates) if gated.scan.prompts.counts[it].any()]
        if given is None:
            self.states = [State(k, breath=gated.amplitude(it)) for k, it in enumerate(gated.gates)]
        else:
            self.states = given.gate_states
        self._parts = list(zip(gated.gates, self.states, strict=True))
        if given is not None and self.method == "mmlem":
            self._parts = given.parts

    def _note(self, kind: str, applies: bool) -> None:
        self.notes += [Note(kind, _NOTES[kind])] * applies

    def _details(self) -> dict[str, Any]:
        gated, prompts = self.gated, len(self.gated.scan.prompts)
        amplitudes = [round(gated.amplitude(blocks), 3) for blocks in gated.gates]
        details: dict[str, Any] = {
            "prompts": prompts,
            "breathing": gated.sorting.details | {"gate_amplitudes": amplitudes},
            "randoms_share": gated.randoms.total / prompts,
        }
        if self._ct is not None and (scatter := self._ct.scatter) is not None:
            details["randoms_share"] *= scatter.randoms_scale
            details["scatter_share"] = scatter.total * float(gated.exposures.sum()) / prompts
            details["scatter_scales"] = scatter.scales
        return details | ({} if self._given is None else {"motion_states": len(self._parts)})


def _check(study: ListModeStudy, context: Context) -> None:
    if context.motion.kind == "given" and context.model is None:
        raise InputError("A study of events has no fields for motion=given; use motion=learned.")
    if not len(study.scan.prompts) or not study.scan.duration > 0:
        raise InputError("The list-mode file holds no prompt events, or no time.")
