"""The gates' counts, by subsets, as the EM family uses them."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions.sinograms.measurements import measurements_of
from learned_motion.core.errors import InputError
from learned_motion.core.measurements import Likelihood
from learned_motion.core.motion import MotionModel, State
from learned_motion.core.progress import track
from learned_motion.core.study import Gate, Study
from learned_motion.operators.attenuation import gate_mu_map
from learned_motion.solvers.budget import Budget
from learned_motion.solvers.ranks import Ranks
from learned_motion.solvers.settings import SolverSettings

# Only ample data are given so many subsets. A few of those then show motion beyond doubt.
_PLENTY_OF_SUBSETS, _SPARED_SUBSETS, CHECKING_SUBSETS = 12, 3, 4


@dataclass(frozen=True, eq=False)
class GatedData:
    """The gates of a study that hold counts.

    Attributes:
        counts: each gate's total by its index in the study, on every rank.
        parts: the subsets of the gates that this rank owns, or its terms of those that all share.
        states: in which the patient was in each of the study's gates.
        whole_size: the voxels of the user's grid, where the study's is cropped.
    """

    study: Study
    settings: SolverSettings
    ranks: Ranks
    subsets: int
    counts: dict[int, float]
    parts: dict[int, list[Likelihood]]
    states: Sequence[State] = ()
    budget: Budget = Budget()
    whole_size: int | None = None
    _moved: set[int] = dataclasses.field(default_factory=set)

    @classmethod
    def load(
        cls,
        study: Study,
        settings: SolverSettings,
        subsets: int,
        budget: Budget = Budget(),
        states: Sequence[State] = (),
        keeps_empty: bool = False,
    ) -> "GatedData":
        """Read this rank's gates. One without a single count was lost, unless `keeps_empty`."""
        ranks = Ranks.current()
        parts = {}
        own = [k for k, it in enumerate(study.gates) if ranks.owns(k) or _is_shared(it)]
        for index in track(own, "Reading the gates"):
            gate, mu_map = study.gates[index], _on(settings.device, gate_mu_map(study, index))
            parts[index] = measurements_of(gate).subsets(
                gate, study.grid, subsets, mu_map, settings.resolution_mm or 0, settings.device
            )
            if not budget.holds(index):
                parts[index] = _seen_through(
                    parts[index], partial(gate_mu_map, study, index), False
                )
        counts = {
            index: ranks.sum_number(sum(part.counts for part in parts.get(index, ())))
            for index in range(len(study.gates))
        }
        if not (keeps_empty or any(counts.values())):
            raise InputError("No gate holds any counts. Check the files under the study's 'data'.")
        everything = cls(
            study, settings, ranks, subsets, counts, parts, states or gate_states(study), budget
        )
        return everything.only(index for index, total in counts.items() if total or keeps_empty)

    @property
    def gates(self) -> list[int]:
        """The indices of the gates, on whichever rank they are."""
        return list(self.counts)

    @property
    def total_counts(self) -> float:
        return sum(self.counts.values())

    @property
    def fullest(self) -> int:
        """The index of the gate with the most counts."""
        return max(self.counts, key=self.counts.__getitem__)

    @property
    def large(self) -> bool:
        """Whether passes over the data are dear enough to settle for fewer of them."""
        return self.budget.is_large(len(self.counts), self.whole_size or self.study.grid.size)

    @property
    def is_shared(self) -> bool:
        """Whether no rank can work on a gate `alone`."""
        return any(map(_is_shared, self.study.gates))

    @cached_property
    def subsets_are_alike(self) -> bool:
        """Whether each gate's subsets have one and the same sensitivity."""
        differ = any(not parts[0].is_even_share for parts in self.parts.values())
        return not self.ranks.sum_number(differ)

    @property
    def holds_all(self) -> bool:
        return all(map(self.budget.holds, self.counts))

    def field(self, motion: MotionModel | None, gate: int) -> Tensor | None:
        """Sample a gate's pull field in voxels; None where the gate is still."""
        if motion is None:
            return None
        field = motion.field_on(self.study.grid, self.states[gate])
        return field.to(self.settings.device) if field.any() else None

    def zeros(self, *leading: int) -> Tensor:
        """Return an empty image, with any further axes in front."""
        return torch.zeros(*leading, *self.study.grid.shape, device=self.settings.device)

    def only(self, gates: Iterable[int]) -> "GatedData":
        """Return some of the gates, without copying them."""
        counts = {index: self.counts[index] for index in sorted(gates)}
        parts = {index: self.parts[index] for index in counts if index in self.parts}
        return replace(self, counts=counts, parts=parts)

    def alone(self, *gates: int) -> "GatedData":
        """Return some of this rank's gates, to be worked on without the other ranks."""
        return replace(self.only(gates), ranks=Ranks())

    def first_subsets(self, count: int) -> "GatedData":
        """Return no more than `count` subsets of every gate, without copying them."""
        count = min(count, self.subsets)
        counts = {index: total * count / self.subsets for index, total in self.counts.items()}
        parts = {index: parts[:count] for index, parts in self.parts.items()}
        return replace(self, subsets=count, counts=counts, parts=parts)

    def halves(self, draw: int = 0) -> tuple["GatedData", "GatedData"]:
        """Split every count at random into two independent scans of half the duration.

        The split depends on the seed, on `draw` and on the gate's index, never on the rank.
        """
        pairs = {
            index: [part.split(self._seed(draw, index, k)) for k, part in enumerate(parts)]
            for index, parts in self.parts.items()
        }
        first, second = (
            replace(
                self,
                counts={index: total / 2 for index, total in self.counts.items()},
                parts={index: [pair[side] for pair in pairs[index]] for index in pairs},
                _moved=set(self._moved),
            )
            for side in range(2)
        )
        return first, second

    def held_out(self, draw: int) -> tuple["GatedData", "GatedData"]:
        """Return counts to fit and others to check by: two halves, unless there is plenty.

        Subsets of events are scans of their own. Those of a large sinogram are halved, and come
        first in a pass, where their noise leaves little trace.
        """
        alike = self.subsets_are_alike
        if self.subsets < _PLENTY_OF_SUBSETS or not (alike or self.large):
            return self.halves(draw)
        if alike:
            count, unseen = _SPARED_SUBSETS, self.first_subsets(_SPARED_SUBSETS)
            parts = {index: own[count:] for index, own in self.parts.items()}
        else:
            count, (kept, unseen) = 0, self.first_subsets(CHECKING_SUBSETS).halves(draw)
            parts = {k: [*kept.parts[k], *own[kept.subsets :]] for k, own in self.parts.items()}
        counts = {index: total - unseen.counts[index] for index, total in self.counts.items()}
        return replace(self, subsets=self.subsets - count, counts=counts, parts=parts), unseen

    def with_mu_map(self, mu_map: Tensor | None) -> "GatedData":
        """Return the same counts with one unmoved mu-map in every gate, or with none."""
        holds, mu_map = self.budget.holds, _on(self.settings.device, mu_map)
        parts = {k: _seen_through(own, lambda: mu_map, holds(k)) for k, own in self.parts.items()}
        return replace(self, parts=parts)

    def move_mu_maps(self, motion: MotionModel | None) -> None:
        """Make the study's one mu-map follow the `motion` in each gate; None puts it back.

        This works in place, since two copies of a clinical study would not fit in memory. It
        costs a projection and a back projection for each gate that moves, or did.
        """
        if self.study.mu_map is None:
            return

        def moved(gate: int) -> Tensor | None:
            return _on(
                self.settings.device, gate_mu_map(self.study, gate, self.field(motion, gate))
            )

        for gate, parts in track(self.parts.items(), "Moving the mu-map"):
            moves = self.study.gates[gate].mu_map is None and self.field(motion, gate) is not None
            if moves or gate in self._moved:
                parts[:] = _seen_through(parts, partial(moved, gate), self.budget.holds(gate))
                (self._moved.add if moves else self._moved.remove)(gate)

    def gather(self, values: dict[int, Tensor], *leading: int) -> Tensor:
        """Stack the images (or fields) that each rank made for its gates; missing ones are zero."""
        stack = self.zeros(len(self.study.gates), *leading)
        for index in range(len(stack)):
            stack[index] = self.ranks.share(values.get(index, stack[index]), index)
        return stack

    def _seed(self, *keys: int) -> int:
        return int(np.random.SeedSequence([self.settings.seed, *keys]).generate_state(1)[0])


def _is_shared(gate: Gate) -> bool:
    return measurements_of(gate).is_shared


def _on(device: str, mu_map: Tensor | None) -> Tensor | None:
    return None if mu_map is None else mu_map.to(device)


def _seen_through(
    parts: list[Likelihood], mu_map: Callable[[], Tensor | None], held: bool
) -> list[Likelihood]:
    if not held:
        return [part.on_demand(mu_map) for part in parts]
    made = mu_map()
    return [part.with_mu_map(made) for part in parts]


def gate_states(study: Study) -> list[State]:
    """Return the state of each gate, where all that is known of it is its time."""
    return [State(gate, time) for gate, time in enumerate(study.times)]
