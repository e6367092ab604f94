"""One image seen through the motion of every gate."""

from collections.abc import Iterable, Iterator
from functools import cached_property, reduce
from itertools import starmap

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from learned_motion.core.measurements import Likelihood
from learned_motion.core.motion import MotionModel
from learned_motion.deform.ends import axial_margin
from learned_motion.operators.warp import Warp
from learned_motion.solvers.budget import HELD_GATES
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.memory import release_memory
from learned_motion.solvers.em.subsets import Group

# Voxels with less than this share of the largest sensitivity count as unseen.
_SEEN = 1e-5
# Up to these, turns leave the lesions and the noise of simulated scans as they are.
_MOST_TURNS, _EVEN = 4, 0.9


class JointModel:
    """The likelihood of all gates as a function of the reference image.

    The `motion` is sampled in each gate's state; None is no motion. Where it pulls from beyond the
    axial field of view, the model's images ("templates") have further planes at both ends to hold
    that anatomy. `crop` takes those off.
    """

    def __init__(self, data: GatedData, motion: MotionModel | None = None) -> None:
        self.data, self._motion = data, motion
        self.margin, self._moving, held = 0, set[int](), {}
        for gate in data.gates:
            if (field := data.field(motion, gate)) is not None:
                self.margin = max(self.margin, axial_margin(field[None]))
                self._moving.add(gate)
                if gate in data.parts and data.budget.holds(gate):
                    held[gate] = field
        shape = data.study.grid.shape
        self.shape = (shape[0] + 2 * self.margin, *shape[1:])
        self._held = {gate: self._warp_by(field) for gate, field in held.items()}
        self._like = data.zeros().new_zeros(()).expand(self.shape)
        self._sensitivities: dict[Group, Tensor] = {}

    @property
    def moves(self) -> bool:
        return bool(self._moving)

    def crop(self, template: Tensor) -> Tensor:
        """Return the part of a template that lies on the study's grid."""
        return template[self.margin : len(template) - self.margin]

    def in_gate(self, template: Tensor, gate: int) -> Tensor:
        """Return a gate's image."""
        return self._into(self._warp(gate), template)

    def sensitivity(self, group: Group) -> Tensor:
        """Return the expected counts in some subsets for unit activity in each voxel."""
        if self.data.subsets_are_alike:
            group = tuple(sorted(k % self._turns for k in group))
        if group in self._sensitivities:
            return self._sensitivities[group]
        if len(group) > 1 and (self.data.subsets_are_alike or not self.data.holds_all):
            # A gate that is not held would project its subsets again for every group.
            total = _added(self.sensitivity((k,)) for k in group)
        else:
            terms = (
                self._out_of(self._warp(gate), _added(part.sensitivity for part in parts))
                for gate, parts in self._in_turn(group)
            )
            total = self.data.ranks.sum(terms, self._like)
        return self._sensitivities.setdefault(group, total)

    @cached_property
    def total_sensitivity(self) -> Tensor:
        """The sensitivity of all the data, and exactly zero in voxels that nothing sees."""
        total = self.sensitivity(tuple(range(self.data.subsets)))
        study = self.data.study
        geometries = {id(gate.geometry): gate.geometry for gate in study.gates}.values()
        bore = torch.stack([each.visible(study.grid) for each in geometries]).any(0)
        bore = bore.to(total.device)
        return torch.where(bore & (total > _SEEN * total.max()), total, 0)

    @cached_property
    def prior_weights(self) -> Tensor:
        """A prior's weights at strength 1: the root of the sensitivity times its mean.

        The noise of the likelihood's gradient follows that root from voxel to voxel.
        """
        total = self.total_sensitivity
        return (total * total[total > 0].mean()).sqrt()

    @cached_property
    def level(self) -> float:
        """The uniform activity that would give the measured number of counts."""
        seen = float(self.total_sensitivity.sum())
        return self.data.total_counts / seen if seen > 0 else 0.0

    def uniform(self) -> Tensor:
        """Return the template from which reconstructions start."""
        return self.level * (self.total_sensitivity > 0).float()

    def backproject_ratio(self, template: Tensor, group: Group) -> tuple[Tensor, float]:
        """Return measured over expected counts, projected back, and the log-likelihood."""
        trues = float((self.sensitivity(group) * template).sum())
        ratios, logs = self.ratios_and_logs(template, group)
        return ratios, logs - trues

    def ratios_and_logs(self, template: Tensor, group: Group) -> tuple[Tensor, float]:
        """Do the same without the log-likelihood's term that needs the sensitivity."""
        logs: list[float] = []

        def of_part(part: Likelihood, image: Tensor) -> Tensor:
            ratio, log = part.backproject_ratio(image, complete=False)
            logs.append(log)
            return ratio

        def of_gate(gate: int, parts: list[Likelihood]) -> Tensor:
            warp = self._warp(gate)
            image = self._into(warp, template)
            joined = parts[0].joined(parts[1:])
            return self._out_of(warp, _added(of_part(part, image) for part in joined))

        ratios = self.data.ranks.sum(starmap(of_gate, self._in_turn(group)), self._like)
        return ratios, self.data.ranks.sum_number(sum(logs))

    def log_likelihood(self, template: Tensor) -> float:
        total = 0.0
        for gate, parts in self.data.parts.items():
            image = self.in_gate(template, gate)
            total += sum(part.log_likelihood(image) for part in parts[0].joined(parts[1:]))
        return self.data.ranks.sum_number(total)

    @cached_property
    def _turns(self) -> int:
        """Gates whose subsets are alike take turns, each with so many of its subsets at once.

        An update then warps fewer images, and follows denser lines. Each turn needs two gates or
        more, and about as many counts as the others.
        """
        gates, counts = self.data.gates, self.data.counts
        for turns in range(min(len(gates) // 2, _MOST_TURNS), 1, -1):
            sums = np.bincount([self._turn(k, turns) for k in gates], [counts[k] for k in gates])
            even = sums.min() > _EVEN * sums.max() and self.data.subsets % turns == 0
            if even and self.data.subsets_are_alike:
                return turns
        return 1

    def _turn(self, gate: int, turns: int) -> int:
        """Pair the first gates with the last, so that each turn has the mean depth of breath."""
        place = self.data.gates.index(gate) % (2 * turns)
        return min(place, 2 * turns - 1 - place)

    def _in_turn(self, group: Group) -> Iterator[tuple[int, list[Likelihood]]]:
        """Yield this rank's gates that take part in a group, with their subsets."""
        turns = self._turns
        for gate, parts in self.data.parts.items():
            turn = self._turn(gate, turns) if turns > 1 else 0
            if own := [k - turn + j for k in group if k % turns == turn for j in range(turns)]:
                yield gate, [parts[k] for k in own]
            if not self.data.budget.holds(gate) and gate % HELD_GATES == 0:
                # What a gate keeps of its counts would pin the freed images around it in the heap.
                release_memory(always=True)

    def _warp(self, gate: int) -> Warp | None:
        if gate in self._held or gate not in self._moving:
            return self._held.get(gate)
        field = self.data.field(self._motion, gate)
        return None if field is None else self._warp_by(field)

    def _warp_by(self, field: Tensor) -> Warp:
        return Warp(field, self.data.settings.action, (self.margin, *[0] * (len(field) - 1)))

    def _into(self, warp: Warp | None, template: Tensor) -> Tensor:
        return self.crop(template) if warp is None else warp.forward(template)

    def _out_of(self, warp: Warp | None, values: Tensor) -> Tensor:
        if warp is not None:
            return warp.adjoint(values)
        if self.margin:
            return functional.pad(values, (0, 0, 0, 0, self.margin, self.margin))
        return values


def _added(images: Iterable[Tensor]) -> Tensor:
    return reduce(torch.add, images)
