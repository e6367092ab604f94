"""The heart's contraction, and events that see an image through it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions.listed_counts import ListedCounts
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.motion import MotionModel, State, displaced, voxel_sizes
from learned_motion.corrections.heartbeat import Seconds, heart_phase
from learned_motion.io.formats.fields import load_field, save_field

Box = tuple[slice, ...]
Map = Callable[[Tensor], Tensor]

# As in clinics. The wall then moves by about 1 mm, as a root mean square, within a gate.
PHASES = 8
_FILE = "contraction/phase_{}.nii.gz"


@dataclass(frozen=True, eq=False)
class Heartbeat(MotionModel):
    """Takes a point through the `breaths` to the end of exhalation, and then to that of diastole.

    Attributes:
        fields: in mm on `grid`, a box around the heart, at phases that lie evenly from 0.
        beats: give the phase at a time.
    """

    grid: Grid
    fields: Tensor
    beats: Seconds | None
    breaths: MotionModel | None = None

    @classmethod
    def load(cls, folder: Path, grid: Grid, breaths: MotionModel | None) -> Self:
        fields = [load_field(folder / _FILE.format(k), grid) for k in range(PHASES)]
        return cls(grid, torch.stack(fields), None, breaths)

    def to_reference(self, points: Tensor, state: State) -> Tensor:
        if self.breaths is not None and replace(state, heart=None) != State():
            points = self.breaths.to_reference(points, state)
        elif state == State():
            raise InputError("This motion needs a state with a gate, a breath, a heart or a time.")
        phase = state.heart
        if phase is None and state.time is not None and self.beats is not None:
            phase = float(heart_phase(np.array([state.time]), self.beats)[0])
        if phase is None or np.isnan(phase):
            return points
        gate, share = divmod(phase * len(self.fields), 1)
        before, after = (self.fields[(int(gate) + k) % len(self.fields)] for k in range(2))
        return displaced(points, self.grid, before.lerp(after, share))


def save_contraction(model: MotionModel, grid: Grid, reference: int, folder: Path) -> None:
    """Write the field of each phase, as any model has it in the breath of the `reference` gate."""
    for phase in range(PHASES):
        field = model.field_on(grid, State(reference, heart=phase / PHASES))
        save_field(field * voxel_sizes(grid, field), grid, folder / _FILE.format(phase))


@dataclass(frozen=True, eq=False)
class Warped(ListedCounts):
    """The counts of `part`, as a function of an image that `forward` takes to theirs.

    Attributes:
        seen: times `share`, it gives the sensitivity. Many parts have the same.
    """

    part: ListedCounts
    forward: Map
    adjoint: Map
    seen: Callable[[], Tensor]
    share: float
    counts: float

    @property
    def sensitivity(self) -> Tensor:
        return self.share * self.seen()

    @property
    def constant(self) -> float:
        return self.part.constant

    def expect(self, image: Tensor) -> Tensor:
        return self.part.expect(self.forward(image))

    def expect_and_backproject(self, image: Tensor) -> tuple[Tensor, Tensor]:
        expected, back = self.part.expect_and_backproject(self.forward(image))
        return expected, self.adjoint(back)

    def split(self, seed: int) -> tuple[Self, Self]:
        half = replace(self, share=self.share / 2, counts=self.counts / 2)
        first, second = (replace(half, part=part) for part in self.part.split(seed))
        return first, second

    def with_mu_map(self, mu_map: Tensor | None) -> Self:
        raise NotImplementedError("The mu-map belongs to the part, in its own breath.")


def within(box: Box, work: Map, image: Tensor) -> Tensor:
    """Return the image with a box of it changed."""
    changed = torch.clone(image)
    changed[box] = work(image[box].contiguous())
    return changed
