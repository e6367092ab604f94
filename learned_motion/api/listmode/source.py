"""A scan of events as the driver's source: it gates itself, and models its own background."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.api.check import check_study
from learned_motion.api.listmode.attenuation import Placement, moved_map
from learned_motion.api.listmode.breaths import Breaths, path_from
from learned_motion.api.listmode.coarse import CoarseWork, coarse_grid, with_whole_body
from learned_motion.api.listmode.gated import Blocks, GatedScan
from learned_motion.api.listmode.given import GivenMotion
from learned_motion.api.listmode.grids import coarsened, image_grid
from learned_motion.api.listmode.outline import outline_of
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
from learned_motion.deform.resampling import resample
from learned_motion.io.study.list_mode import corrected_exam
from learned_motion.motion.estimate import Estimate
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.motion_round import with_shallow_gates
from learned_motion.solvers.em.preparation import load_data
from learned_motion.solvers.em.priors import PLANS
from learned_motion.solvers.em.settings import MlemSettings, MmlemSettings
from learned_motion.solvers.em.source import Source
from learned_motion.solvers.em.state import SavedState
from learned_motion.solvers.ranks import Ranks
from learned_motion.solvers.settings import Context

# Motion is found no better from finer voxels or more events than these.
_MOTION_MM, _MOTION_VOXELS, _MOTION_EVENTS = 3.5, 600_000, 16_000_000
_EVENTS_THAT_TELL_SCANS_APART = 50_000
# The second sees the aligned mu-map.
_ROUNDS = 2
# Of the strength of least squared error. In simulations this gains lesions about a tenth of their
# uptake, and keeps the liver's noise below the 15% that clinics allow.
_SMOOTHING = 0.6
_MOST_SUBSETS, _EVENTS_PER_SUBSET = 12, 50_000
_NOTES = {
    "idle_crop": "crop= had no effect: the study's 'image' sets the grid of events.",
    "no_mu_map": "The study has no mu_map, so attenuation and scatter were not corrected.",
    "completed": "The mu-map lacks a part of the body, which was completed from the events.",
    "unplaced": "The events show no other depth of breath for the mu-map, so it was not moved.",
}


class EventSource(Source):
    """A `ListModeStudy`, whose CT may show any depth of breath."""

    def __init__(self, study: ListModeStudy, settings: MlemSettings, context: Context) -> None:
        super().__init__(settings, context)
        _check(study, context)
        if context.model is None:
            self.notes += check_study(study)
        study = replace(study, scan=study.scan.while_counting())
        with self.stage("signal"):
            self._gated = gated = GatedScan(study.scan, sort_blocks(study, given_signal(study)))
        self._sort(image_grid(study))
        as_in_ct = self._given.at_rest() if self._given else gated.everything
        if context.model is not None:
            self.notes[:0] = check_study(replace(study, scan=study.scan.during(as_in_ct)))
        with self.stage("completing_the_mu_map"):
            self._study = with_whole_body(study, gated, as_in_ct, settings)
        self._note("completed", self._study is not study)
        self._grid = grid = image_grid(self._study, self._given.reach if self._given else 0)
        self._motion_grid = coarsened(grid, _MOTION_MM, _MOTION_VOXELS)
        self._coarse: CoarseWork | None = None
        if self._study.mu_map is not None:
            long_map = Image(map_on(self._study.mu_map, lengthened(grid)), lengthened(grid))
            self._coarse = CoarseWork(gated, grid, long_map, settings)
        self._scatter: Scatter | None = None
        self._placement: Placement | None = None
        rest = gated.amplitude(gated.gates[settings.reference])
        self._breaths = Breaths.still(coarse_grid(grid), rest, gated.sorting.breathing)
        self._ct = State(breath=rest)
        if isinstance(settings, MmlemSettings):
            self.rounds = settings.n_outer or _ROUNDS
            self._note("idle_crop", settings.crop is not None)
        sample = self._sample(None, _EVENTS_THAT_TELL_SCANS_APART)
        data = GatedData.load(sample, settings, 1, states=self.states)
        method = f"list mode with mu_map_matches: {study.mu_map_matches}"
        self.state = SavedState(data, context, method, "listmode")

    def estimate_scatter(self) -> None:
        """The mu-map is moved to the patient's mean place. Scatter is too smooth to need more."""
        coarse, start = self._coarse, self._scatter
        if coarse is None or (start is not None and self._placement is None):
            return
        name, rounds = ("scatter", 2) if start is None else ("scatter_aligned", 1)
        back = self._back(self._gated.everything, self._ct)
        with self.stage("scatter"):
            self._scatter = self.state.once(
                name, Scatter, lambda: coarse.scatter(start, back, rounds)
            )

    def place_ct(self, motion: MotionModel) -> None:
        breaths, coarse = self._breaths, self._coarse
        with self.stage("aligning_the_mu_map"):
            grids = self._motion_grid, breaths.grid
            given = self._given
            path = (
                given.path(grids[1])
                if given
                else path_from(breaths.rest, motion, self.states, *grids)
            )
            if path is None:
                return
            self._breaths = replace(breaths, path=path)
            if coarse is None:
                return

            def search() -> Placement:
                return Placement(*coarse.place(self._scatter, self._back), path)

            study, found = self._study, Placement(breaths.rest, 0.0, path)
            if study.mu_map_matches == "unknown":
                found = self.state.once("position", Placement, search)
                if not found.trusted(study.scan.scanner.tof is not None, "breath" in study.insist):
                    return
        self._placement, self._ct = found, State(breath=found.amplitude)
        self._breaths = replace(breaths, path=found.path.cpu())

    def completed(self, estimate: Estimate) -> Estimate:
        depths = [(state.breath or 0) - self._breaths.rest for state in self.states]
        return with_shallow_gates(estimate, depths)

    def for_motion(self) -> GatedData:
        study = self._sample(self._scatter, _MOTION_EVENTS)
        return load_data(study, self.settings, self.context.budget, self.states)

    def for_image(self) -> tuple[GatedData, SavedState]:
        settings, self._mu_map = self.settings, self._in_reference(self._grid)
        if self._coarse is not None and self._ct.breath != self._breaths.rest:
            self.unaligned = moved_map(self._coarse.long_map, self._grid, None)
        free = not (settings.subsets or settings.iterations or self.context.prior)
        if self.method == "mmlem" and free and PLANS[settings.prior].converges:
            # An update sees all gates, so it can have more subsets than one gate would allow.
            subsets = len(self._gated.scan.prompts) // _EVENTS_PER_SUBSET
            settings = settings.model_copy(update={"subsets": min(max(subsets, 1), _MOST_SUBSETS)})
        blocks, states = zip(*self._parts, strict=True)
        with self.stage("background"):
            study = self._gated.study(self._grid, blocks, self._scatter, self._mu_map)
        with self.stage("reading"):
            data = load_data(study, settings, self.context.budget, states)
        return data, SavedState(data, self.context, self.method)

    def smoothing(self, motion: MotionModel) -> float:
        return _SMOOTHING

    def finished(self, result: Result) -> Result:
        study, gated, grid = self._study, self._gated, self._grid
        unit, notes = unit_of(gated.scan, self._coarse is not None)
        self.notes += notes
        self._note("no_mu_map", self._coarse is None)
        unknown = self._coarse is not None and study.mu_map_matches == "unknown"
        self._note("unplaced", unknown and self._placement is None and len(self.states) > 1)
        breathing, details, on_ct = gated.sorting.breathing, self._details(), None
        if self._coarse is not None:
            moved = self.unaligned is not None
            field = self._breaths.field_on(grid, self._ct) if moved else None
            on_ct = resample(result.image, grid, grid, field=field)
        if breathing is not None and self._placement is not None:
            breathing = replace(breathing, ct_amplitude=self._ct.breath)
        if unknown and self._placement is not None:
            details["mu_map"] = {
                "amplitude": self._ct.breath,
                "likelihood_gain": self._placement.gain,
            }
        model = result.motion_model
        if model is not None and self._given is None:
            model = replace(self._breaths, gates=model)
        return result.updated(
            unit=unit,
            breathing=breathing,
            mu_map=self._mu_map,
            given_mu_map=self._mu_map if self.unaligned is None else self.unaligned,
            on_ct=on_ct,
            motion_model=model,
            details=result.details | details,
        )

    def outline(self, result: Result) -> Study:
        """Return a study with the result's grid and unit, its gates' seconds and its exam."""
        outline, seconds = outline_of(self._study), self._gated.scan.durations
        gates = [replace(outline.gates[0], duration=seconds[it].sum()) for it in self._gated.gates]
        exam = corrected_exam(self._study, randoms=True)
        return replace(
            outline, gates=tuple(gates), grid=result.grid, unit=result.unit, metadata=exam
        )

    def _sort(self, grid: Grid) -> None:
        """Give each gate its state, and divide the gates further if a given model calls for it."""
        gated, model, reference = self._gated, self.context.model, self.settings.reference
        notes = gated.sorting.notes
        if reference >= len(gated.gates):
            raise InputError(
                f"Cannot use reference={reference}: the scan's gates are numbered 0 to "
                f"{len(gated.gates) - 1}. {' '.join(map(str, notes))}".strip()
            )
        self._given = None if model is None else GivenMotion(model, grid, gated)
        self.notes += notes
        self.counts = [k for k, it in enumerate(gated.gates) if gated.scan.prompts.counts[it].any()]
        if self._given is None:
            self.states = [State(k, breath=gated.amplitude(it)) for k, it in enumerate(gated.gates)]
        else:
            self.states = self._given.gate_states
        self._parts = list(zip(gated.gates, self.states, strict=True))
        if self._given is not None and self.method == "mmlem":
            self._parts = self._given.parts

    def _back(self, blocks: Blocks, ct: State) -> Tensor | None:
        """Return the field in mm that pulls a CT of that state to the blocks' mean place."""
        breaths = self._breaths
        if self._given is None:
            back = breaths.between(State(breath=self._gated.amplitude(blocks)), ct)
        else:
            back = breaths.between(State(breath=breaths.rest), ct)
            back = back + self._given.mean_pull(blocks, breaths.grid)
        return back if back.any() else None

    def _in_reference(self, grid: Grid) -> Tensor | None:
        back = self._breaths.between(State(breath=self._breaths.rest), self._ct)
        if self._coarse is None:
            return None
        return moved_map(self._coarse.long_map, grid, back if back.any() else None)

    def _sample(self, scatter: Scatter | None, events: int) -> Study:
        grid = self._motion_grid
        return self._gated.study(grid, self._gated.gates, scatter, self._in_reference(grid), events)

    def _note(self, kind: str, applies: bool) -> None:
        self.notes += [Note(kind, _NOTES[kind])] * applies

    def _details(self) -> dict[str, Any]:
        gated, scatter, prompts = self._gated, self._scatter, len(self._gated.scan.prompts)
        amplitudes = [round(gated.amplitude(blocks), 3) for blocks in gated.gates]
        details: dict[str, Any] = {
            "prompts": prompts,
            "breathing": gated.sorting.details | {"gate_amplitudes": amplitudes},
            "randoms_share": gated.randoms.total / prompts,
        }
        if scatter is not None:
            details["randoms_share"] *= scatter.randoms_scale
            details["scatter_share"] = scatter.total * float(gated.exposures.sum()) / prompts
            details["scatter_scales"] = scatter.scales
        return details | ({} if self._given is None else {"motion_states": len(self._parts)})


def _check(study: ListModeStudy, context: Context) -> None:
    if context.motion.kind == "given" and context.model is None:
        raise InputError("A study of events has no fields for motion=given; use motion=learned.")
    if Ranks.current().size > 1:
        raise InputError("Events are reconstructed in one process; leave torchrun out.")
    if not len(study.scan.prompts) or not study.scan.duration > 0:
        raise InputError("The list-mode file holds no prompt events, or no time.")
