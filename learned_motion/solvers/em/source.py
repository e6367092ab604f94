"""What the driver asks of a study, and the answers of one whose gates come corrected."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from learned_motion.core.motion import Motion, MotionModel, State
from learned_motion.core.notes import Note
from learned_motion.core.on_demand import deferred
from learned_motion.core.result import Result
from learned_motion.core.study import Study
from learned_motion.deform.fields import warp
from learned_motion.motion.estimate import Estimate
from learned_motion.solvers.em.cropping import patient_box, smoothing_as_uncropped
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.memory import result_fits
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.motion_round import count_rounds
from learned_motion.solvers.em.plan import Plan
from learned_motion.solvers.em.preparation import given_motion, load_data
from learned_motion.solvers.em.priors import PLANS
from learned_motion.solvers.em.settings import MlemSettings, MmlemSettings
from learned_motion.solvers.em.stages import Stages
from learned_motion.solvers.em.state import SavedState, saved_setting
from learned_motion.solvers.settings import Context

Curved = tuple[Tensor, tuple[float, ...]]


class Source(ABC):
    """A run's counts, with all that is modelled beside the activity and the motion.

    Attributes:
        states: that of each gate of the result.
        filled: the gates that hold counts.
        start: the motion that the study brings; by default none.
        rounds: how often to estimate the motion.
        state: where the steps before the image are saved.
        unaligned: the mu-map as it was given, if the image uses another.
        beats: whether the `image` is corrected for a heartbeat, of which the gates know nothing.
    """

    states: Sequence[State]
    filled: Collection[int]
    start = Estimate(())
    rounds = 0
    state: SavedState
    unaligned: Tensor | None = None
    beats = False

    def __init__(self, settings: MlemSettings, context: Context) -> None:
        self.settings, self.context, self.stage = settings, context, Stages()
        self.method = "mmlem" if isinstance(settings, MmlemSettings) else "mlem"
        self.notes: list[Note | str] = []

    def estimate_scatter(self) -> None:  # noqa: B027
        """Improve the background by what is now known of the attenuation, until it is final."""

    def place_ct(self, motion: MotionModel) -> None:  # noqa: B027
        """Find the state in which the mu-map shows the patient, unless that is known."""

    def find_heart(self, motion: MotionModel) -> None:  # noqa: B027
        """Find the contraction within the gates of the `motion`, if the heartbeats are known."""

    def as_recorded(self, like: GatedData) -> GatedData | None:
        """Return the counts before any correction by poses, if that changed them."""
        return None

    def amended(self, estimate: Estimate) -> Estimate:
        """Add to the last round's estimate what only the source knows of the gates."""
        return estimate

    @abstractmethod
    def for_motion(self) -> GatedData:
        """Return the counts from which a round estimates the motion."""

    @abstractmethod
    def for_image(self) -> tuple[GatedData, SavedState]:
        """Return all counts with the reference's mu-map, and where their image is saved."""

    def image(self, data: GatedData, motion: MotionModel, plan: Plan, state: SavedState) -> Curved:
        """Return the image of the data `for_image`, and its log-likelihood in each pass."""
        return reconstruct(JointModel(data, motion), plan, state)

    @abstractmethod
    def smoothing(self, motion: MotionModel) -> float:
        """Return the factor on a strength that was chosen from the counts."""

    @abstractmethod
    def finished(self, result: Result) -> Result:
        """Add to the result what only the source knows, and to `notes` what to say of it."""


class GateSource(Source):
    """A `Study`. Its gates bring their background, and its mu-map shows the reference."""

    def __init__(self, study: Study, settings: MlemSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._study, self._box, self._given = study, None, None
        with self.stage("reading"):
            if isinstance(settings, MmlemSettings):
                crop = saved_setting(context, "crop") if settings.crop is None else settings.crop
                self.settings = settings.model_copy(update={"crop": crop})
                self._box = patient_box(study, settings) if self._may_crop(crop) else None
            self._data = data = load_data(study, self.settings, context.budget, box=self._box)
        self.states, self.filled = data.states, data.gates
        self.state = SavedState(data, context, self.method)
        if isinstance(settings, MmlemSettings):
            self.rounds = count_rounds(data, settings)
        if context.motion.kind == "given" and context.model is None:
            self._given = fields = given_motion(study, settings).displacement
            self.start = Estimate.given(
                data.study.grid, self._box.cut(fields) if self._box else fields
            )

    def for_motion(self) -> GatedData:
        return self._data

    def for_image(self) -> tuple[GatedData, SavedState]:
        return self._data, self.state

    def smoothing(self, motion: MotionModel) -> float:
        box = self._box
        return smoothing_as_uncropped(box, self._study, self._data, motion) if box else 1.0

    def finished(self, result: Result) -> Result:
        study, box, reference = self._study, self._box, self.settings.reference
        if reference and study.mu_map is not None and self.context.model is None:
            text = (
                "The study's mu-map was taken to match the reference, gate {gate}. If it shows "
                "another gate's position, choose that gate as the reference."
            )
            self.notes.append(Note("mu_map_of_reference", text, {"gate": reference}))
        if box is None or result.motion is None:
            return result
        image, motion, model = (
            box.pad(result.image),
            box.widened(result.motion),
            result.motion_model,
        )
        if self._given is not None:
            self._given[[it.gate for it in result.checks if it.verdict == "rejected"]] = 0
            motion = model = Motion(study.grid, self._given, motion.action)
        return result.updated(
            grid=study.grid,
            image=image,
            gates=moved_gates(image, motion),
            motion=motion,
            motion_model=model,
            uncorrected={name: box.pad(values) for name, values in result.uncorrected.items()},
            details=result.details | box.details(),
        )

    def _may_crop(self, wanted: bool | None) -> bool:
        study, settings, context = self._study, self.settings, self.context
        if wanted is None:
            # Plain EM's iterates depend on the grid, and so may a user's own parts.
            free = PLANS[settings.prior].converges and not (context.prior or context.own_motion)
            wanted = free and context.budget.is_large(len(study.gates), study.grid.size)
        return wanted and study.noise == "poisson" and result_fits(study, settings.memory_gb)


@dataclass(frozen=True, eq=False)
class _Iterate:
    template: Tensor
    log_likelihoods: tuple[float, ...] = ()


def reconstruct(model: JointModel, plan: Plan, state: SavedState, name: str = "image") -> Curved:
    """Return the image and its curve. It starts uniform, so it depends on the motion alone."""
    saved, done = state.load(name, _Iterate)
    current = saved or _Iterate(model.uniform())
    for template, likelihood in plan.iterate(model, current.template, done, "Reconstructing"):
        current = _Iterate(template, (*current.log_likelihoods, likelihood))
        state.save_if_due(name, current, len(current.log_likelihoods))
    return model.crop(plan.finished(model, current.template)), current.log_likelihoods


def moved_gates(image: Tensor, motion: Motion) -> Tensor:
    """Return the image in every gate, for a result to make when it is read."""
    return deferred(len(motion.by_gate), partial(_moved, image, motion))


def _moved(image: Tensor, motion: Motion, gate: int) -> Tensor:
    return warp(image[None, None], motion.in_voxels(gate)[None], motion.action, "itk")[0, 0]
