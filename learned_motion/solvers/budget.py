"""What a run may spend."""

from dataclasses import dataclass

# Gates times voxels. Beyond this, a pass over the data takes seconds on a desktop's processor.
AMPLE_VOXELS = 12_000_000
# As many as a scan usually has, so that only an unusual one samples its fields more than once.
HELD_GATES = 8


@dataclass(frozen=True)
class Budget:
    """Made once for a run. It does not depend on the machine, so neither does the result.

    Attributes:
        voxels: a study with more, over all its gates, is `large`. It has counts to spare and its
            passes are dear, so it is cropped to the patient and gets fewer rounds and updates.
        gates: how many gates keep their fields, mu-maps and sensitivities; None for all. Those of
            the others are made whenever they are needed.
    """

    voxels: float = AMPLE_VOXELS
    gates: int | None = None

    @classmethod
    def of_run(cls, compares_gates: bool) -> "Budget":
        """Estimating or checking motion takes the images of all gates at once anyway."""
        return cls(AMPLE_VOXELS, None if compares_gates else HELD_GATES)

    def is_large(self, gates: int, voxels: int) -> bool:
        return gates * voxels > self.voxels

    def holds(self, gate: int) -> bool:
        return self.gates is None or gate < self.gates
