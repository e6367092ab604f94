"""Finding the heart's contraction in gates of the beat, and reconstructing through it.

The events of one depth of breath and one phase of the heart make a cell. Seen through the
breathing, the cells of a phase are its subsets; seen through the contraction, so are the cells of
a breath. Either way an update costs one warp for each gate, and no cell keeps an image.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.acquisitions.events.likelihood import EventLikelihood
from learned_motion.acquisitions.listed_counts import ListedCounts
from learned_motion.api.listmode.gated import Blocks
from learned_motion.api.listmode.heartbeat import PHASES, Box, Heartbeat, Warped, within
from learned_motion.core.grid import Grid
from learned_motion.core.measurements import Likelihood
from learned_motion.core.motion import MotionModel, State, voxel_centres, voxel_sizes
from learned_motion.core.study import Study
from learned_motion.deform.smoothing import gaussian_blur
from learned_motion.motion.estimators.chain import Chain
from learned_motion.motion.estimators.refinement import Refinement
from learned_motion.operators.attenuation import gate_mu_map
from learned_motion.operators.warp import Warp
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.motion_round import motion_round
from learned_motion.solvers.em.osem import osem
from learned_motion.solvers.em.settings import MlemSettings, MmlemSettings
from learned_motion.solvers.ranks import Ranks
from learned_motion.solvers.settings import Context

# In mm from the heart's middle along each axis: a dilated heart ends at 65, and the motion fades.
_REACH, _FADE = 85.0, 20.0
# Deviations of Gaussians in mm: half a wall's thickness, and a ventricle's radius.
_WALL, _VENTRICLE = 5.0, 30.0
_UPDATES = 16
# A wall takes twice the updates that suit the breath, for the counts to confirm it as surely.
_WALL_UPDATES = 24
# In standard deviations. It is above the check's own, as the same counts chose where to look.
_SURE = 3.5
# In mm. A wall that beats visibly moves further, so less is an estimate that missed the motion.
_LEAST_MM = 1.5


@dataclass(frozen=True, eq=False)
class Contraction:
    """What was found, as it is saved. The `fields` are in mm; a still heart has none."""

    spans: list[tuple[int, int]]
    fields: Tensor | None
    score: float | None


@dataclass(frozen=True, eq=False)
class Cells:
    """A scan's events by breath and phase of the heart.

    Attributes:
        study_of: returns the gates of some blocks, with the reference's mu-map.
        breaths: the blocks and the state of each gate of the `motion`.
        phases: of each block; NaN where it is not known.
    """

    study_of: Callable[[Sequence[Blocks]], Study]
    breaths: Sequence[tuple[Blocks, State]]
    motion: MotionModel
    phases: NDArray[np.float64]
    settings: MlemSettings

    def contraction(self, context: Context, rounds: int) -> Contraction:
        """Estimate and check it in a box around the heart, as any other gates' motion."""
        chain = cast(Chain, context.estimator)
        # A wall that thickens would pass for a change of contrast, which the phases cannot have.
        smooth = [it for it in chain.stages if it is chain.first or isinstance(it, Refinement)]
        whole = self._by_phase()
        grid, template = whole.study.grid, osem(JointModel(whole), _UPDATES)
        middle, sizes = _most_changing(whole, template), np.array(grid.spacing)
        ends = (
            (middle - _REACH / sizes).clip(0),
            np.minimum(middle + _REACH / sizes + 1, grid.shape),
        )
        spans = [(int(start), int(stop)) for start, stop in zip(*ends, strict=True)]
        data = _in_box(whole, template, spans)
        box, settings = data.study.grid, cast(MmlemSettings, data.settings)
        settings = settings.model_copy(update={"n_init": settings.n_init or _WALL_UPDATES})
        away = (voxel_centres(box).numpy() - (grid.affine @ (*middle, 1))[:3]) @ box.direction
        kept = torch.tensor(((_REACH - np.abs(away)) / _FADE).clip(0, 1).prod(1)).float()
        # A network may miss a beat. Refinement then starts from rest.
        for stages in filter(None, (smooth, smooth[1:])):
            found, own = None, replace(context, estimator=Chain(stages))
            for _ in range(rounds):
                found = motion_round(data, found, settings, own)
            assert found is not None
            scores = list(found.verdict.scores.values())
            score = sum(scores) / math.sqrt(len(scores)) if scores else None
            if not found.moving or (score is not None and score < _SURE):
                continue
            fields = torch.stack([found.field_on(box, State(k)).cpu() for k in range(PHASES)])
            fields = fields * voxel_sizes(box, fields) * kept.view(box.shape)
            if score is None or fields.norm(dim=1).max() >= _LEAST_MM:
                return Contraction(spans, fields, score)
        return Contraction(spans, None, score)

    def through(self, heart: Heartbeat) -> GatedData:
        """Return the gates of the breath, each as a function of its image in diastole.

        The heart's box moves with the breath as a whole. An unknown phase counts as diastole.
        """
        parts, gates, contracted = dict[int, list[Likelihood]](), [], None
        for breath, (study, field, cells, seen) in enumerate(
            self._cells(np.nan_to_num(self.phases), 1)
        ):
            grid, device = study.grid, self.settings.device
            if contracted is None:
                box, contracted = _sampled(heart, grid, device)
            weights = contracted.norm(dim=1).sum(0)
            shift = ((field[:, *box] * weights).sum((1, 2, 3)) / weights.sum()).round().tolist()
            moved, own = _shifted(box, shift, grid)
            parts[breath] = []
            # Each update gets every phase once.
            for phase in np.roll(range(PHASES), breath):
                (cell,), fields = cells[phase], contracted[phase][:, *own]
                forward, adjoint = (
                    partial(within, moved, partial(_warp, way, fields, self.settings))
                    for way in (Warp.forward, Warp.adjoint)
                )
                share, sensitivity = study.gates[phase].duration, partial(adjoint, seen)
                parts[breath].append(
                    Warped(cell, forward, adjoint, sensitivity, share, cell.counts)
                )
            gates.append(study.gates[0])
        return self._data(Study(tuple(gates), grid), parts, [state for _, state in self.breaths])

    def _by_phase(self) -> GatedData:
        """Return the gates of the beat, each as a function of its image in exhalation."""
        parts: dict[int, list[Likelihood]] = {phase: [] for phase in range(PHASES)}
        subsets = math.ceil(PHASES / len(self.breaths))
        for study, field, cells, seen in self._cells(self.phases, subsets):
            warp = Warp(field, self.settings.action)
            maps = warp.forward, warp.adjoint, warp.adjoint(seen).detach
            for phase, gate in enumerate(study.gates):
                share = gate.duration / subsets
                parts[phase] += [Warped(cell, *maps, share, cell.counts) for cell in cells[phase]]
        states = [State(phase) for phase in parts]
        return self._data(replace(study, mu_map=None), parts, states)

    def _cells(
        self, phases: NDArray[np.float64], subsets: int
    ) -> Iterator[tuple[Study, Tensor, dict[int, list[ListedCounts]], Tensor]]:
        """Yield each breath's study, field and cells, and its sensitivity for unit exposure."""
        numbers = np.rint(phases * PHASES) % PHASES
        for blocks, state in self.breaths:
            study = self.study_of([blocks & (numbers == phase) for phase in range(PHASES)])
            field = self.motion.field_on(study.grid, state).to(self.settings.device)
            study = replace(study, mu_map=gate_mu_map(study, 0, field if field.any() else None))
            data = GatedData.load(study, self.settings, subsets, keeps_empty=True)
            exposures = [gate.duration for gate in study.gates]
            longest = int(np.argmax(exposures))
            seen = data.parts[longest][0].sensitivity * (subsets / (exposures[longest] or 1))
            yield study, field, cast(dict[int, list[ListedCounts]], data.parts), seen

    def _data(
        self, study: Study, parts: dict[int, list[Likelihood]], states: list[State]
    ) -> GatedData:
        ranks = Ranks.current()
        counts = {k: ranks.sum_number(sum(it.counts for it in own)) for k, own in parts.items()}
        settings = self.settings.model_copy(update={"reference": 0})
        return GatedData(study, settings, ranks, len(parts[0]), counts, parts, states)


def _most_changing(data: GatedData, template: Tensor) -> NDArray[np.float64]:
    """Return the voxel around which two halves of the counts agree most on a change in the beat."""
    everything, sizes = tuple(range(data.subsets)), np.array(data.study.grid.spacing)
    waves = data.zeros(2, 2)
    for half, wave in zip(data.halves(), waves, strict=True):
        for phase in range(PHASES):
            model, angle = JointModel(half.alone(phase)), math.tau * phase / PHASES
            excess = model.ratios_and_logs(template, everything)[0] - model.sensitivity(everything)
            wave[0] += math.cos(angle) * template * excess
            wave[1] += math.sin(angle) * template * excess
    blur = partial(gaussian_blur, sigmas=(_WALL / sizes).tolist())
    counts = blur(template * JointModel(data).sensitivity(everything))
    agreement = blur(waves).prod(0).sum(0) / (counts + counts.mean())
    best = int(gaussian_blur(agreement, (_VENTRICLE / sizes).tolist()).argmax())
    return np.array(np.unravel_index(best, template.shape), float)


def _in_box(data: GatedData, template: Tensor, spans: list[tuple[int, int]]) -> GatedData:
    """Return the data as a function of a box, around which the image stays the `template`."""
    box = tuple(slice(*span) for span in spans)

    region = within(box, torch.ones_like, torch.zeros_like(template))

    def boxed(part: Warped) -> Warped:
        return replace(
            part,
            part=cast(EventLikelihood, part.part).through(part.forward(region)),
            forward=lambda image: part.forward(within(box, lambda _: image, template)),
            adjoint=lambda back: part.adjoint(back)[box],
            seen=lambda: part.seen()[box],
            counts=float((part.sensitivity * template)[box].sum()),
        )

    parts: dict[int, list[Likelihood]] = {
        phase: [boxed(cast(Warped, part)) for part in own] for phase, own in data.parts.items()
    }
    counts = {phase: sum(part.counts for part in own) for phase, own in parts.items()}
    study = replace(data.study, grid=data.study.grid.part(spans))
    return replace(data, study=study, parts=parts, counts=counts)


def _sampled(heart: Heartbeat, grid: Grid, device: str) -> tuple[Box, Tensor]:
    """Return the voxels of a grid that the heart's box covers, and each phase's field in them."""
    corners = np.array(list(np.ndindex(2, 2, 2))) * (np.array(heart.grid.shape) - 1)
    to_voxels = np.linalg.inv(grid.affine) @ heart.grid.affine
    places = (corners @ to_voxels[:3, :3].T + to_voxels[:3, 3]).round().astype(int)
    spans = np.stack([places.min(0).clip(0), np.minimum(places.max(0) + 1, grid.shape)], 1).tolist()
    fields = [heart.field_on(grid.part(spans), State(heart=k / PHASES)) for k in range(PHASES)]
    return tuple(slice(*span) for span in spans), torch.stack(fields).to(device)


def _shifted(box: Box, shift: list[float], grid: Grid) -> tuple[Box, Box]:
    """Return where a box lies in an image that is pulled by `shift`, and its part that is there."""
    starts = np.array([side.start for side in box]) - np.array(shift, int)
    stops = starts + [side.stop - side.start for side in box]
    low, high = starts.clip(0), np.minimum(stops, grid.shape)
    return tuple(map(slice, low, high)), tuple(map(slice, low - starts, high - starts))


def _warp(
    way: Callable[[Warp, Tensor], Tensor], field: Tensor, settings: MlemSettings, image: Tensor
) -> Tensor:
    return way(Warp(field, settings.action), image)
