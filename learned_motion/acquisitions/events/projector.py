"""The list-mode projector."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions.card import CardLines
from learned_motion.acquisitions.compiled_projector import LineProjector
from learned_motion.acquisitions.events._kernels import BACK, PROJECT
from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.ordering import cache_order
from learned_motion.acquisitions.events.packing import Floats
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.tracing import Lines, Tracer
from learned_motion.core.grid import Grid
from learned_motion.core.kernels import in_threads


class EventProjector(LineProjector):
    """Each event's integral `∫ image(r(t)) K(t) dt` in mm, along the line between its crystals.

    `K` is the chance that a pair from `t` falls into the event's time-of-flight bin: the bin,
    blurred by the timing error. It is 1 without time of flight. Efficiencies are not included.
    The work is done by Joseph's method, and the adjoint is exact.

    Args:
        scanner: the crystals, in the grid's patient coordinates.
        events: the lines. The range is `(event,)`, in their order.
        grid: the 3D image's grid, which may be oblique.
        tof: False for plain line integrals, such as a mu-map's.

    >>> scanner = CrystalScanner.of([[0, 0, -100], [0, 0, 100]])
    >>> projector = EventProjector(scanner, Events.of([0], [1]), Grid((3, 3, 10), (2, 2, 2)))
    >>> projector(torch.ones(3, 3, 10)).tolist()
    [20.0]
    """

    def __init__(
        self, scanner: CrystalScanner, events: Events, grid: Grid, tof: bool = True
    ) -> None:
        super().__init__(grid.shape, (len(events),))
        events.check(scanner)
        self._tracer = Tracer(scanner.positions, grid, scanner.tof if tof else None)
        self._order = cache_order(scanner, events)
        self._given, self._events = events, events[self._order]

    def _card_lines(self, device: torch.device) -> CardLines:
        return self._tracer.on_card(self._given, device)

    def _project(self, values: Tensor) -> Tensor:
        def project(image: Floats) -> Floats:
            integrals, _ = self._tracer.trace(PROJECT, Lines(self._events), image)
            in_order = np.empty_like(integrals)
            in_order[self._order] = integrals
            return in_order

        return for_each(project, values, self.domain_shape, self.range_shape)

    def _back_project(self, values: Tensor) -> Tensor:
        def spread(factors: Floats) -> Floats:
            lines = Lines(self._events, factors=factors.take(self._order))
            return self._tracer.trace(BACK, lines)[1]

        return for_each(spread, values, self.range_shape, self.domain_shape)


def for_each(
    work: Callable[[Floats], Floats], values: Tensor, shape: tuple[int, ...], new: tuple[int, ...]
) -> Tensor:
    """Apply a function of one array of `shape` to a batch of them."""
    batch = values.shape[: -len(shape)]
    arrays = values.detach().reshape(batch.numel(), *shape).contiguous().numpy()
    results = [torch.from_numpy(each) for each in in_threads(work, list(arrays))]
    result = results[0] if len(results) == 1 else torch.stack(results)
    return result.reshape(*batch, *new)
