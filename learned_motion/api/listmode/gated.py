"""A list-mode scan as ordinary gated studies: whole, or a sample of it on a coarser grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.geometry import EventGeometry
from learned_motion.acquisitions.events.measurements import EventMeasurements
from learned_motion.acquisitions.events.scan import ListModeScan
from learned_motion.acquisitions.events.scratch import Scratch, are_many
from learned_motion.acquisitions.events.stored import StoredEvents, Turn
from learned_motion.api.listmode.sorting import Sorting
from learned_motion.core.grid import Grid
from learned_motion.core.kernels import in_threads
from learned_motion.core.study import Gate, Study
from learned_motion.corrections.decay import exposures
from learned_motion.corrections.randoms import Randoms
from learned_motion.corrections.scatter.estimate import Scatter
from learned_motion.corrections.scatter.lattice import Lattice
from learned_motion.solvers.ranks import Ranks

Blocks = NDArray[np.bool_]
Floats = NDArray[np.float32]
# They fix the level of the randoms to about 1%.
_RANDOMS_EVENTS = 2_000_000


@dataclass(frozen=True, eq=False)
class Sample:
    """Some events, with the exposure and the randoms that go with them."""

    events: Events
    exposure: float
    randoms: Randoms


@dataclass(frozen=True, eq=False)
class GatedScan:
    """A scan whose blocks are sorted into gates; with a `span`, only those of one time frame."""

    scan: ListModeScan
    sorting: Sorting
    span: Blocks | None = None

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice.on(self.scan.scanner.positions)

    @cached_property
    def exposures(self) -> NDArray[np.float64]:
        return exposures(self.scan)

    @cached_property
    def randoms(self) -> Randoms:
        scan = self.scan if self.span is None else self.scan.during(self.span)
        if self.scan.delayeds and scan.delayeds is not None:
            return Randoms.from_delayeds(scan.scanner, scan.delayeds.events)
        some = scan.prompts.events[:: len(scan.prompts) // _RANDOMS_EVENTS + 1]
        randoms = Randoms.from_prompts(scan.scanner, some, scan.singles)
        return randoms.scaled(len(scan.prompts) / len(some))

    @cached_property
    def gates(self) -> list[Blocks]:
        """The blocks of each gate."""
        return [
            (self.sorting.gates == gate) & self.everything for gate in range(self.sorting.count)
        ]

    @property
    def durations(self) -> list[float]:
        """The seconds of each gate."""
        return [float(self.scan.durations[blocks].sum()) for blocks in self.gates]

    @property
    def everything(self) -> Blocks:
        return np.ones(len(self.scan.blocks), bool) if self.span is None else self.span

    @property
    def counts(self) -> int:
        return int(self.scan.prompts.counts[self.everything].sum())

    def quietest(self, share: float) -> Blocks:
        """Return the blocks of the shallowest breath that hold a share of the events."""
        amplitudes, counts = self.sorting.amplitudes, self.scan.prompts.counts
        order = np.argsort(amplitudes)
        last = np.searchsorted(counts[order].cumsum(), share * counts.sum())
        return np.asarray(amplitudes <= amplitudes[order[last]])

    def amplitude(self, blocks: Blocks) -> float:
        """Return the mean depth of breath at which the blocks' events were recorded."""
        weights = self.scan.prompts.counts[blocks]
        return float(self.sorting.amplitudes[blocks] @ weights / max(weights.sum(), 1))

    def sample(self, blocks: Blocks, most_events: float = math.inf) -> Sample:
        """Return the blocks' events, or evenly spread ones of them."""
        prompts = self.scan.prompts
        share = min(most_events / max(int(prompts.counts[blocks].sum()), 1), 1)
        if share < 1:
            events = prompts.among(blocks, (np.arange(int(most_events)) / share).astype(np.intp))
        else:
            events = prompts.events if blocks.all() else prompts.during(blocks)
        return self._as_sample(events, blocks, share)

    def _as_sample(self, events: Events, blocks: Blocks, share: float) -> Sample:
        measure = (self.scan.delayeds or self.scan.prompts).counts
        own = measure[blocks].sum() / max(measure[self.everything].sum(), 1)
        randoms = self.randoms.scaled(share * own)
        return Sample(events, share * float(self.exposures[blocks].sum()), randoms)

    def study(
        self,
        grid: Grid,
        gates: Sequence[Blocks],
        scatter: Scatter | None,
        mu_map: Tensor | None = None,
        most_events: float = math.inf,
        resolves: bool = False,
        ranks: Ranks = Ranks(),
        finer: Grid | None = None,
    ) -> Study:
        """Return a study with no more than `most_events`, and their randoms and scatter.

        One that `resolves` models the blur of the scanner and the isotope. Many events, or those
        that several `ranks` share, are kept in a temporary file. `finer` is `EventGeometry`'s.
        """
        positron_mm = self.scan.isotope.blur_mm if self.scan.isotope else 0.0
        geometry = EventGeometry(self.scan.scanner, positron_mm if resolves else None, finer)
        if most_events == math.inf and (are_many(self.counts) or ranks.size > 1):
            file, turns = Scratch(), (Turn(ranks.rank - k, ranks.size) for k in range(len(gates)))
            stored = map(partial(self._stored, scatter, geometry, file), gates, turns)
            return Study(tuple(stored), grid, mu_map=mu_map)
        counts = np.array([self.scan.prompts.counts[blocks].sum() for blocks in gates])
        limits = np.maximum(counts, 1) * max(most_events / max(counts.sum(), 1), 1e-9)

        def gate(index: int) -> Gate:
            sample = self.sample(gates[index], float(limits[index]))

            def background(events: Events) -> tuple[Floats, float]:
                return self.background(replace(sample, events=events), scatter)

            data = EventMeasurements.ordered(self.scan.scanner, sample.events, background)
            return Gate(data, geometry, sample.exposure)

        return Study(tuple(in_threads(gate, range(len(gates)))), grid, mu_map=mu_map)

    def background(self, sample: Sample, scatter: Scatter | None) -> tuple[Floats, float]:
        """Return the randoms and scatter expected in each event's bin, and in all bins."""
        randoms = sample.randoms.scaled(scatter.randoms_scale if scatter else 1.0)
        values = np.empty(len(sample.events), np.float32)
        for part, some in sample.events.chunks():
            values[part] = randoms.at(some)
            if scatter is not None:
                values[part] += sample.exposure * scatter.at(self.scan.scanner, self.lattice, some)
        return values, randoms.total + (sample.exposure * scatter.total if scatter else 0.0)

    def _stored(
        self,
        scatter: Scatter | None,
        geometry: EventGeometry,
        file: Scratch,
        blocks: Blocks,
        turn: Turn,
    ) -> Gate:
        def background(events: Events) -> tuple[Floats, float]:
            return self.background(self._as_sample(events, blocks, 1), scatter)

        data = StoredEvents(self.scan.prompts, blocks, background, file, turn)
        return Gate(data, geometry, float(self.exposures[blocks].sum()))
