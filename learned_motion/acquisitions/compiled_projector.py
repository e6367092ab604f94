"""What the compiled projectors share."""

from abc import abstractmethod
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions.card import CardLines, uploaded
from learned_motion.acquisitions.cylindrical.axial import AxialLayout
from learned_motion.acquisitions.rays import Beams
from learned_motion.core.devices import is_card
from learned_motion.core.errors import InputError
from learned_motion.core.linear import LinearOperator, Views

Layout = TypeVar("Layout", bound=Beams)


class LineProjector(LinearOperator):
    """Line integrals in mm: by the card's kernel for tensors on one, and else by the CPU's."""

    @abstractmethod
    def _project(self, values: Tensor) -> Tensor: ...

    @abstractmethod
    def _back_project(self, values: Tensor) -> Tensor: ...

    @abstractmethod
    def _card_lines(self, device: torch.device) -> CardLines: ...

    def forward(self, values: Tensor) -> Tensor:
        return self._follow(values, self.domain_shape, self.range_shape, back=False)

    def adjoint(self, values: Tensor) -> Tensor:
        return self._follow(values, self.range_shape, self.domain_shape, back=True)

    def on_card(self, device: torch.device) -> CardLines:
        if device not in self._on_cards:
            self._on_cards[device] = self._card_lines(device)
        return self._on_cards[device]

    @cached_property
    def _on_cards(self) -> dict[torch.device, CardLines]:
        return {}

    def _follow(
        self, values: Tensor, shape: tuple[int, ...], new: tuple[int, ...], back: bool
    ) -> Tensor:
        batch = values.shape[: max(values.ndim - len(shape), 0)]
        if values.shape[len(batch) :] != shape:
            raise InputError(f"The projector needs the shape {shape}, not {tuple(values.shape)}.")
        values = values if values.dtype == torch.float64 else values.float()
        if values.is_meta or not batch.numel():
            return values.new_empty((*batch, *new))
        if not is_card(values.device):
            return (self._back_project if back else self._project)(values.cpu()).to(values.device)
        lines = self.on_card(values.device)
        work = lines.spread if back else lines.project
        results = [work(each) for each in values.reshape(batch.numel(), *shape)]
        return (torch.stack(results) if batch else results[0]).reshape(*batch, *new)


class CompiledProjector(LineProjector, Generic[Layout]):
    """The lines of a sinogram without time of flight. Without `axial` they keep to their slices."""

    def __init__(
        self, rays: Layout, shape: tuple[int, ...], axial: AxialLayout | None = None
    ) -> None:
        planes = shape[:-2] if axial is None else (sum(map(len, axial.heights)),)
        super().__init__(shape, (*planes, *rays.shape))
        self._rays, self._layout = rays, axial

    @abstractmethod
    def only_views(self, views: Views) -> "CompiledProjector[Layout]": ...

    def _card_lines(self, device: torch.device) -> CardLines:
        lines, axial = self._rays.lines(np.arange(np.prod(self._rays.shape))), self._layout
        shape, sides = (1, *self.domain_shape)[-3:], np.array([[-1], [1]])
        if axial is None:
            major = np.broadcast_to([[-1], [max(shape[1:])]], (2, len(lines.first)))
            heights, thickness, rebinning = np.tile(np.arange(shape[0]), (2, 1)), 1.0, None
        else:
            major = (sides * lines.half_length - lines.distance) / lines.pace
            segments = zip(axial.heights, axial.rises, strict=True)
            heights = np.hstack([middles + sides * rise / 2 for middles, rise in segments])
            shape, thickness, rebinning = (axial.planes, *shape[1:]), axial.spacing, axial.rebinning
        minor = lines.first + lines.slope * major
        y, x = np.where(lines.along_y, [major, minor], [minor, major])
        length = np.abs((major[1] - major[0]) * lines.pace)
        rays = np.stack([y[0], x[0], y[1], x[1], length, 2 - lines.along_y], 1)
        points, first, second = (uploaded(each, device, np.float32) for each in (rays, *heights))
        return CardLines(shape, (thickness, 0, 0), points, first, second, rebinning=rebinning)
