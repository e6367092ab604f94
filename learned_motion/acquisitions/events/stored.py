"""A gate of more events than memory should hold, or one that several ranks share.

It is cut into pieces, each of which is sorted and dealt into subsets as a gate in memory is. What
one piece gives one subset is a run in a temporary file. Only one run is read at a time.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.acquisitions.events.events import Events, TimedEvents
from learned_motion.acquisitions.events.likelihood import EventLikelihood, MuMap, Response
from learned_motion.acquisitions.events.measurements import EventMeasurements, _scanner
from learned_motion.acquisitions.events.scratch import Reader, Scratch, pieces
from learned_motion.acquisitions.listed_counts import ListedCounts
from learned_motion.core.devices import is_card
from learned_motion.core.grid import Grid
from learned_motion.core.measurements import Likelihood
from learned_motion.core.study import Gate

# While a piece is picked, sorted and dealt, as measured.
_BYTES_IN_HAND = 40


class Turn(NamedTuple):
    """A rank takes every piece whose number, divided by `size`, leaves what `first` does."""

    first: int
    size: int


class StoredEvents(EventMeasurements):
    """The `prompts` of some blocks. `background` gives that of any of them, and the total."""

    def __init__(
        self,
        prompts: TimedEvents,
        blocks: NDArray[np.bool_],
        background: Callable[[Events], tuple[NDArray[np.float32], float]],
        file: Scratch,
        turn: Turn,
    ) -> None:
        filled = blocks & (prompts.counts > 0)
        self._prompts, self._blocks, self._repeats = prompts, blocks, prompts.counts[filled]
        # A block's events have one pose, so its first stands for them all in the sensitivity.
        firsts = prompts.events[prompts.offsets[:-1][filled]]
        super().__init__(firsts, None, background(firsts[:0])[1])
        self._background_of, self._file, self._turn = background, file, turn
        self._pieces, self.is_shared = pieces(self.shape[0]), turn.size > 1
        self._fingerprint: list[bytes] = []

    @property
    def shape(self) -> tuple[int, ...]:
        return (int(self._repeats.sum()),)

    def subsets(
        self,
        gate: Gate,
        grid: Grid,
        count: int,
        mu_map: Tensor | None = None,
        resolution_mm: float = 0.0,
        device: str = "cpu",
    ) -> list[Likelihood]:
        (first, size), dealt = self._turn, list[list[_Run]]()
        for piece in self._pieces[first % size :: size]:
            dealt.append(self._runs(piece, gate, grid, count))
        response = replace(self._response(gate, grid, resolution_mm, device), repeats=self._repeats)
        like = response.with_mu_map(mu_map), 1 / count, self._total_background, size
        return [StoredLikelihood([runs[k] for runs in dealt], *like) for k in range(count)]

    def memory_bytes(self, gate: Gate, grid: Grid, count: int) -> tuple[float, float]:
        kept, moment = super().memory_bytes(gate, grid, count)
        return kept, moment + _BYTES_IN_HAND * len(self._pieces[-1])

    def fingerprint(self, gate: Gate) -> Iterator[bytes]:
        return iter(self._fingerprint or self._held(self._pieces[0], gate).fingerprint(gate))

    def _held(self, piece: range, gate: Gate) -> EventMeasurements:
        events = self._prompts.among(self._blocks, np.arange(piece.start, piece.stop))
        return EventMeasurements.ordered(_scanner(gate), events, self._background_of)

    def _runs(self, piece: range, gate: Gate, grid: Grid, count: int) -> list["_Run"]:
        held = self._held(piece, gate)
        held.validate(gate, grid, True)
        hands = held._dealt(gate, count)
        if piece is self._pieces[0]:
            self._fingerprint = list(held.fingerprint(gate))
        assert held._background is not None
        file, columns = self._file, [held._background, *held._events.columns]
        return [_Run(file, [file.add(np.take(it, at)) for it in columns]) for at in hands]


@dataclass(frozen=True, eq=False)
class _Run:
    """The `columns` are the background and then the events'. Each mu-map has its `factors`."""

    file: Scratch
    columns: list[Reader]
    factors: WeakKeyDictionary[Response, Reader] = field(default_factory=WeakKeyDictionary)

    def read(self, whole: Response) -> Response:
        background, *columns = (read() for read in self.columns)
        events, known = Events.of_columns(columns, whole.events.poses), self.factors.get(whole)
        response = whole.of(events, background, known and known())
        if known is None and not is_card(whole.device):
            self.factors[whole] = self.file.add(response.factors)
        return response


@dataclass(frozen=True, eq=False)
class StoredLikelihood(ListedCounts):
    """A rank's term in the sum of all `ranks`, which is an `EventLikelihood` of all their runs.

    Attributes:
        splits: the seed and the side of each split. The halves are drawn again at each reading.
    """

    runs: list[_Run]
    response: Response
    share: float
    total_background: float
    ranks: int
    splits: tuple[tuple[int, int], ...] = ()

    is_even_share = True

    @cached_property
    def counts(self) -> float:  # type: ignore[override]
        if self.splits:
            return sum(part.counts for part in self._parts())
        return float(sum(len(run.columns[0]()) for run in self.runs))

    @property
    def sensitivity(self) -> Tensor:
        return self.response.sensitivity(self.share / self.ranks)

    @property
    def constant(self) -> float:
        return self.counts * math.log(self.share) - self.share * self.total_background / self.ranks

    def expect(self, image: Tensor) -> Tensor:
        return torch.cat([image.new_empty(0), *(part.expect(image) for part in self._parts())])

    def expect_and_backproject(self, image: Tensor) -> tuple[Tensor, Tensor]:
        total = torch.zeros_like(image)
        return torch.cat([image.new_empty(0), *self._expected(image, total)]), total

    def backproject_ratio(self, image: Tensor, complete: bool = True) -> tuple[Tensor, float]:
        total, constant = torch.zeros_like(image), self.constant
        logs = sum(self._log_terms(it) - constant for it in self._expected(image, total))
        return total, logs + constant - (self._trues(image) if complete else 0.0)

    def split(self, seed: int) -> tuple[Self, Self]:
        half = replace(self, share=self.share / 2)
        first, second = (replace(half, splits=(*self.splits, (seed, side))) for side in range(2))
        return first, second

    def with_mu_map(self, mu_map: MuMap) -> Self:
        return replace(self, response=self.response.with_mu_map(mu_map))

    on_demand = with_mu_map

    def _expected(self, image: Tensor, total: Tensor) -> Iterator[Tensor]:
        """Yield each run's expected counts, and add its back projection to the `total`."""
        for part in self._parts():
            expected, back = part.expect_and_backproject(image.detach())
            total += back
            yield expected

    def _parts(self) -> Iterator[EventLikelihood]:
        for run in self.runs:
            response = run.read(self.response)
            index = np.arange(len(response.events), dtype=np.uint32)
            part = EventLikelihood(response, index, self.share * 2 ** len(self.splits), 0.0)
            for seed, side in self.splits:
                part = part.split(seed)[side]
            yield part
