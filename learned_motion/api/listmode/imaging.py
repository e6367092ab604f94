"""The last step for events with time frames or heartbeats: an image of each stretch of time."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.api.listmode.frames import TimeFrames
from learned_motion.api.listmode.gated import Blocks, GatedScan
from learned_motion.api.listmode.heart import Cells, Contraction
from learned_motion.api.listmode.heartbeat import Heartbeat
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.motion import MotionModel, State
from learned_motion.core.notes import Note
from learned_motion.core.result import Result
from learned_motion.core.study import Study
from learned_motion.corrections.heartbeat import check_heartbeats, heart_phase
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.plan import Plan
from learned_motion.solvers.em.source import Curved, Source, reconstruct
from learned_motion.solvers.em.state import SavedState

StudyOf = Callable[[Sequence[Blocks]], Study]
Parts = Sequence[tuple[Blocks, State]]

_EVENTS_PER_SUBSET = 50_000
_STILL = Note("still_heart", "No contraction was found at the 'heartbeats', so none was corrected.")


def most_subsets(gated: GatedScan) -> int:
    return max(gated.counts // _EVENTS_PER_SUBSET, 1)


class Imaging:
    """All that a study's `frames` and `heartbeats` add to its source.

    Attributes:
        phases: of the heart in each block; NaN where it is not known.
        heart: the contraction, once it is found.
    """

    def __init__(self, study: ListModeStudy, source: Source) -> None:
        if (study.frames or study.heartbeats) and source.method != "mmlem":
            raise InputError("A study with 'frames' or 'heartbeats' needs method=mmlem.")
        self._source, self._frames, self._images = source, TimeFrames.of(study), list[Tensor]()
        self._beats, self.phases = np.array(study.heartbeats), study.scan.times * np.nan
        if study.heartbeats:
            check_heartbeats(self._beats, study.scan)
            self.phases = heart_phase(study.scan.times, self._beats)
        self.heart: Heartbeat | None = None
        self._details: dict[str, Any] = {}
        source.notes += self._frames.notes

    @property
    def is_needed(self) -> bool:
        return bool(self._frames.asked) or self.heart is not None

    def find_heart(self, study_of: StudyOf, grid: Grid, parts: Parts, motion: MotionModel) -> None:
        """`study_of` gives gates on `grid`, and the `motion` is that of the breaths' `parts`."""
        source = self._source
        if not len(self._beats) or source.context.estimator is None:
            return
        cells = Cells(study_of, parts, motion, self.phases, source.settings)
        with source.stage("heartbeat"):
            find = partial(cells.contraction, source.context, source.rounds)
            found = source.state.once(self._named("heart"), Contraction, find)
        rate, most = 60 / float(np.median(np.diff(self._beats))), 0.0
        if found.fields is None:
            source.notes.append(_STILL)
        else:
            self.heart = Heartbeat(grid.part(found.spans), found.fields, self._beats)
            most = float(found.fields.norm(dim=1).max())
        self._details = {"heart": {"per_minute": round(rate), "max_mm": most, "score": found.score}}

    def image(
        self,
        gated: GatedScan,
        studies: Callable[[GatedScan, str], StudyOf],
        parts: Parts,
        motion: MotionModel,
        plan: Plan,
        state: SavedState,
    ) -> Curved:
        """Return the mean over time, and the last stretch's curve.

        Every frame has the whole scan's strength, so only too few counts make one smoother.
        """
        curve: tuple[float, ...] = ()
        images: dict[int, Tensor] = {}
        for index, times in enumerate(self._frames.times(gated)):
            blocks, name = self._frames.stretches[index], self._named("frame", *times)
            frame = gated if blocks.all() else replace(gated, span=blocks)
            if frame.counts:
                own = [(it & blocks, at) for it, at in parts if (it & blocks).any()]
                subsets = min(plan.per_pass, most_subsets(frame))
                data = self._data(studies(frame, name), own, motion, subsets)
                quick = replace(plan, per_pass=min(subsets, data.subsets))
                image, curve = reconstruct(JointModel(data, motion), quick, state, name)
                images[index] = image.cpu()
                del data  # Before the next frame's are made.
        empty = next(iter(images.values())) * 0
        self._images = [images.get(index, empty) for index in range(len(self._frames.stretches))]
        return self._frames.mean(self._images, gated).to(self._source.settings.device), curve

    def added_to(self, result: Result, gated: GatedScan) -> Result:
        model = result.motion_model
        model = model if self.heart is None else replace(self.heart, breaths=model)
        result = result.updated(motion_model=model, details=result.details | self._details)
        return self._frames.added_to(result, self._images, gated)

    def _data(
        self, study_of: StudyOf, parts: Parts, motion: MotionModel, subsets: int
    ) -> GatedData:
        settings, budget = self._source.settings, self._source.context.budget
        if self.heart is not None:
            return Cells(study_of, parts, motion, self.phases, settings).through(self.heart)
        blocks, states = zip(*parts, strict=True)
        # That a gate of a short frame got no counts is a measurement too.
        data = GatedData.load(study_of(blocks), settings, subsets, budget, states, keeps_empty=True)
        data.move_mu_maps(motion)
        return data

    def _named(self, record: str, *times: float) -> str:
        """A saved record must not be taken for one of other seconds or other heartbeats."""
        return f"{record}_{zlib.crc32(np.append(self._beats, times).tobytes()):x}"
