"""An image together with what its files say about it."""

from dataclasses import dataclass, field
from pathlib import Path

from learned_motion.core.exam import Exam
from learned_motion.core.image import Image


@dataclass(frozen=True, eq=False)
class ImageFile:
    """An image, the files that it came from, and what they say of the exam."""

    image: Image
    format: str
    sources: tuple[Path, ...]
    metadata: Exam = field(default_factory=Exam)

    @property
    def is_ct(self) -> bool:
        """Whether the values are Hounsfield units: by the header, or by a background of air.

        Noise takes an image of activity as low as air, but not much of it to that very level.
        """
        if "Modality" in self.metadata:
            return self.metadata["Modality"] == "CT"
        values = self.image.values.flatten()[:: self.image.values.numel() // 2**20 * 2 + 1]
        air = ((values > -1100) & (values < -900)).sum()
        return bool(air > 0.02 * len(values) and air > ((values > -700) & (values < -500)).sum())
