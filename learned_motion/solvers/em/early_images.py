"""Each gate's own image, from which the motion is first estimated."""

from dataclasses import dataclass

from torch import Tensor

from learned_motion.acquisitions.sinograms.measurements import measurements_of
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.osem import gate_images

_UPDATES = 24
# With time of flight, more than these find the motion of simulated torsos no better.
_TOF_UPDATES = 12
_FEWEST_PER_PASS = 3
_MOST_PASSES = 6


def events_per_voxel(data: GatedData) -> float:
    """Return the events of an average gate for each voxel, in whatever unit the data count them."""
    own = sum(part.counts / part.count_size for parts in data.parts.values() for part in parts)
    return data.ranks.sum_number(own) / len(data.gates) / data.study.grid.size


@dataclass(frozen=True)
class EarlyImages:
    """How many updates make the images, and how many of them one pass through the data holds.

    An update with less than about one count for each voxel breaks the image into spikes that
    later counts cannot mend. So the fewer the counts, the more subsets are taken together.
    """

    updates: int
    per_pass: int

    @classmethod
    def suiting(cls, data: GatedData, updates: int | None = None) -> "EarlyImages":
        """Choose for a study. A large one has many counts, and its passes are dear."""
        if data.large:
            return cls(updates or _UPDATES // 2, data.subsets)
        per_pass = min(max(round(events_per_voxel(data)), _FEWEST_PER_PASS), data.subsets)
        gate = data.study.gates[0]
        if measurements_of(gate).has_tof(gate):
            return cls(updates or per_pass * max(round(_TOF_UPDATES / per_pass), 2), per_pass)
        most = _MOST_PASSES * max(per_pass, _FEWEST_PER_PASS)
        return cls(updates or min(_UPDATES, most), per_pass)

    def __call__(self, data: GatedData) -> Tensor:
        """Return the images of all gates, `(gate, [z,] y, x)`."""
        return data.gather(gate_images(data, self.updates, self.per_pass))
