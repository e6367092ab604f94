"""The two ways to describe the gates' images: one template that moves, or a frame for each gate.

Both give the unknowns that `start` close to some frames, the image of all `gates` or `at` any time,
the image that is `moved`, and their `penalties`. A path of None means that nothing moves.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from learned_motion.motion.models.base import interpolate
from learned_motion.motion.models.timeline import Timeline
from learned_motion.solvers.variational.image_prior import ImagePrior
from learned_motion.solvers.variational.level import Level
from learned_motion.solvers.variational.path import Path
from learned_motion.solvers.variational.source import Source
from learned_motion.solvers.variational.terms import Terms, Variables, lengths

_COUPLING_WEIGHT = 0.8
_COUPLING_SMOOTHING = 2.0


@dataclass(frozen=True)
class Template:
    """One image at the node `anchor`, known or not, that is carried to every gate.

    Attributes:
        keeps_total: whether each gate is scaled to the template's sum.
    """

    level: Level
    prior: ImagePrior
    timeline: Timeline
    anchor: int
    known: Tensor | None = None
    source: Source | None = None
    keeps_total: bool = False

    def start(self, frames: Tensor) -> Variables:
        variables = {}
        if self.known is None:
            variables["image"] = frames[self.timeline.gates.index(self.anchor)]
        if self.source is not None:
            variables["source"] = frames.new_zeros(self.source.modes, *frames.shape[1:])
        return variables

    def gates(self, variables: Variables, path: Path | None) -> Tensor:
        images = self.moved(variables).expand(self.level.gates, *self.level.grid.shape)
        if self.source is not None:
            images = images + self.source.gates(variables["source"])
        return images if path is None else self._scaled(path.to_gates(images), variables)

    def at(self, time: float, variables: Variables, path: Path | None) -> Tensor:
        image = self.moved(variables)
        if self.source is not None:
            image = image + self.source.at(time, variables["source"])
        if path is None:
            return image
        return self._scaled(path.carrier(path.motion.at(time)[None])(image[None]), variables)[0]

    def moved(self, variables: Variables) -> Tensor:
        return variables["image"] if self.known is None else self.known

    def penalties(self, variables: Variables, path: Path | None) -> Terms:
        terms = {} if self.known is not None else {"prior": self.prior(variables["image"])}
        if self.source is not None:
            terms |= self.source.penalties(variables["source"], self.level)
        return terms

    def _scaled(self, moved: Tensor, variables: Variables) -> Tensor:
        if not self.keeps_total:
            return moved
        # Interpolation loses or gains a few percent of the mass of a structure a voxel thin.
        after = moved.sum(tuple(range(1, moved.ndim)), keepdim=True)
        return moved * ((self.moved(variables).sum() + 1e-6) / (after + 1e-6))


@dataclass(frozen=True)
class Frames:
    """An image for each gate, tied to the one before it with the weight `coupling`.

    `known` is a template, which serves as a fixed frame before the first gate.
    """

    level: Level
    prior: ImagePrior
    timeline: Timeline
    anchor: int
    known: Tensor | None = None
    coupling: float = 0.0

    def start(self, frames: Tensor) -> Variables:
        return {"image": frames}

    def gates(self, variables: Variables, path: Path | None) -> Tensor:
        return variables["image"]

    def at(self, time: float, variables: Variables, path: Path | None) -> Tensor:
        index = max(self.timeline.locate(time)[0], 0) // self.timeline.steps_between
        pair = self._series(variables)[index : index + 2]
        if path is not None:
            fields = [path.motion.anchored_at(index + side).at(time) for side in (0, 1)]
            pair = path.carrier(torch.stack(fields))(pair)
        return interpolate(pair, self.timeline.stops[index : index + 2], time)

    def moved(self, variables: Variables) -> Tensor:
        return self._series(variables)[self.anchor // self.timeline.steps_between]

    def penalties(self, variables: Variables, path: Path | None) -> Terms:
        series, terms = self._series(variables), {"prior": self.prior(variables["image"])}
        if self.coupling and len(series) > 1:
            carried = series[:-1] if path is None else path.onward(series[:-1])
            weight = _COUPLING_WEIGHT * self.coupling * self.level.noise_pull
            smoothing = _COUPLING_SMOOTHING * self.level.smoothing
            terms["coupling"] = lengths((series[1:] - carried)[None], weight, smoothing)
        return terms

    def _series(self, variables: Variables) -> Tensor:
        if self.known is None or self.timeline.gates[0] == 0:
            return variables["image"]
        return torch.cat([self.known[None], variables["image"]])
