"""What the study file needs to know about one kind of geometry."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Generic, TypeVar

from learned_motion.core.geometry import Geometry
from learned_motion.core.grid import Grid
from learned_motion.core.sinogram import Sinogram
from learned_motion.core.study import Gate, Study
from learned_motion.io.study.images import StudyImages
from learned_motion.io.study.schema import StudyKeys
from learned_motion.io.study.sinograms import SinogramFile
from learned_motion.io.words import Rows

G = TypeVar("G", bound=Geometry)
Keys = dict[str, Any]


class GeometryKind(ABC, Generic[G]):
    """Reads, writes and describes the geometries of one class, whose sinograms end in `suffix`."""

    suffix: str

    @abstractmethod
    def load(
        self, keys: StudyKeys, files: Sequence[SinogramFile], images: StudyImages
    ) -> tuple[Sequence[G], Grid]:
        """Return each gate's geometry, and the study's grid."""

    def fitted(
        self, keys: StudyKeys, geometries: Sequence[G], gates: Sequence[Gate]
    ) -> Sequence[G]:
        """Return the geometries with whatever the keys leave to be found from the data."""
        return geometries

    @abstractmethod
    def save(self, geometries: Sequence[G], folder: Path) -> tuple[Keys | None, list[Keys]]:
        """Return the keys of `geometry` and of each gate, and write the files that they name."""

    @abstractmethod
    def save_sinogram(self, data: Sinogram, gate: Gate, study: Study, path: Path) -> None:
        """Write a gate's data, or one of its corrections."""

    @abstractmethod
    def describe(self, geometry: G) -> Rows: ...
