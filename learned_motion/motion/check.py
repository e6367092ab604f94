"""The self-check: motion must predict data that its estimate has not seen better than none does.

Counts are split by thinning, views by holding some out, and voxels by splitting their noise. Each
split gives every gate an `Advantage`, and one rule turns those into a `Verdict`.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from learned_motion.core.notes import Note

# Scores, in standard deviations. Noise passes the first in one still study of 44, and the second
# in one still gate of 160.
_STUDY_MOVES, _GATE_MOVES = 2.0, 2.5
_DOUBTFUL, _HARMFUL = -1.0, -2.0


class Advantage(NamedTuple):
    """The log-likelihood with the motion less that without, and its variance."""

    gain: float
    variance: float

    @property
    def score(self) -> float:
        return self.gain / math.sqrt(self.variance) if self.variance > 0 else 0.0


def together(advantages: Iterable[Advantage]) -> Advantage:
    return Advantage(*map(sum, zip((0.0, 0.0), *advantages, strict=True)))


@dataclass(frozen=True)
class Verdict:
    """What the self-check found.

    Attributes:
        scores: each checked gate's advantage, in standard deviations of the noise.
        rejected: the gates that are taken as still.
        estimated: whether the motion was estimated, and not given.
        moves: whether the motion as a whole passed.
    """

    scores: Mapping[int, float] = field(default_factory=dict)
    rejected: tuple[int, ...] = ()
    estimated: bool = True
    moves: bool = True

    @classmethod
    def of(
        cls, gates: Mapping[int, Advantage], estimated: bool = True, whole: Advantage | None = None
    ) -> "Verdict":
        """Apply the rule. The advantage of the `whole` is by default the sum of the gates'.

        Estimated motion must prove itself, so that noise is never taken for motion; once the
        whole has, a gate that moves too little to prove it is kept unless it seems to lose.
        Motion that the user gave may rest on better evidence than the data, and is dropped only
        where they speak clearly against it.
        """
        whole = whole or together(gates.values())
        moves = whole.score > (_STUDY_MOVES if estimated else _HARMFUL)
        least = _HARMFUL if not estimated else _DOUBTFUL if moves else _GATE_MOVES
        scores = {gate: advantage.score for gate, advantage in gates.items()}
        return cls(scores, tuple(k for k in scores if scores[k] <= least), estimated, moves)

    def notes(self, data: str = "counts") -> list[Note]:
        if not self.rejected and (self.moves or self.scores):
            return []
        names = ("gates " if len(self.rejected) > 1 else "gate ") + str(list(self.rejected))[1:-1]
        finding = (
            "No motion was found in {where} that explains unseen {data} better than none"
            if self.estimated
            else "The motion given for {where} explains the {data} worse than no motion"
        )
        text = finding + ", so none was used there; motion.check=false keeps it."
        where = names if self.rejected else "the template"
        return [Note("motion_rejected", text, {"where": where, "data": data})]
