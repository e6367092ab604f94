"""The images of a study: each read once, and brought onto its grid in patient coordinates."""

import warnings
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from learned_motion.core.errors import InputError
from learned_motion.core.exam import Exam
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.deform.resampling import resample
from learned_motion.io.formats.exams import joined
from learned_motion.io.formats.fields import field_on_grid, read_field_file
from learned_motion.io.formats.images import ANY_VOLUME, ImageFile, is_interfile, read_image_file
from learned_motion.io.orientation import centre_of, spelt
from learned_motion.io.paths import about, locate
from learned_motion.io.study.mu_maps import to_mu_map
from learned_motion.io.study.overlap import planes_covered, share_kept, slab_around
from learned_motion.io.study.schema import StudyKeys

_PLACE_THE_SCANNER = (
    "Add 'scanner_centre:' to the study: the patient coordinates [z, y, x] of the scanner's "
    "centre, or an image that is centred there"
)


class StudyImages:
    """`metadata` gathers what the files say of the patient and of the scanner's place."""

    def __init__(self, keys: StudyKeys, folder: Path, is_scanner: bool) -> None:
        self.metadata = Exam()
        self.sources: list[Path] = []
        self._keys, self._folder, self._is_scanner = keys, folder, is_scanner
        self._files: dict[Path, ImageFile] = {}

    def locate(self, name: str) -> Path:
        return locate(name, self._folder)

    def read(self, name: str, grid: Grid | None = None) -> ImageFile:
        path = self.locate(name)
        grid = grid or (ANY_VOLUME if self._is_scanner else None)
        file = self._files.get(path) or read_image_file(path, grid, self.metadata)
        if file.format == "DICOM" and path not in self._files:
            self._note_patient(file, path)
        if not is_interfile(path) and file.format != "array":  # Those two depend on the study.
            self._files[path] = file
        self.sources += file.sources
        return file

    def mu_maps(self, grid: Grid) -> tuple[Tensor | None, list[Tensor | None]]:
        """Return the map that moves and each gate's own. A series gives a frame to each gate."""
        names = [gate.mu_map for gate in self._keys.gates]
        moving = self._keys.mu_map
        maps = {n: self._mu_frames(n, grid) for n in dict.fromkeys([moving, *names]) if n}
        if self._keys.mu_map_units and not maps:
            warnings.warn(
                "The study has 'mu_map_units' but no 'mu_map', so attenuation is not corrected.",
                stacklevel=2,
            )
        for name, frames in maps.items():
            if len(frames) not in (1, len(names)):
                raise InputError(
                    f"The mu-map {self.locate(name)} holds {len(frames)} frames for {len(names)} "
                    "gates. Give one image, or a series with one frame for each gate."
                )
        if moving and len(maps[moving]) > 1:
            names, moving = [name or moving for name in names], None
        own = [maps[name][at % len(maps[name])] if name else None for at, name in enumerate(names)]
        return maps[moving][0] if moving else None, own

    def template(self, name: str | None, grid: Grid) -> Tensor | None:
        if name is None:
            return None
        image, what = self.read(name, grid).image, f"template {self.locate(name)}"
        if image.is_series:
            raise InputError(f"The {what} holds {len(image.values)} frames. Give one image.")
        return self._on_grid(image, image.grid, grid, what)

    def motion(self, name: str | None, grid: Grid) -> Tensor | None:
        if name is None:
            return None
        file = read_field_file(self.locate(name), grid, self.metadata)
        self.sources += file.sources
        return field_on_grid(file, grid)

    def _mu_frames(self, name: str, grid: Grid) -> list[Tensor]:
        path, file = self.locate(name), self.read(name, grid)
        self._files.pop(path, None)  # A CT is large, and is not needed again.
        slab, keys = slab_around(file.image, grid), self._keys
        values = to_mu_map(replace(file, image=slab), path, keys.mu_map_units, keys.mu_map_offset)
        return [
            self._on_grid(Image(frame, slab.grid), file.image.grid, grid, f"mu-map {path}")
            for frame in values.reshape(-1, *slab.grid.shape)
        ]

    def _note_patient(self, file: ImageFile, path: Path) -> None:
        frames = {found.get("FrameOfReferenceUID") for found in (self.metadata, file.metadata)}
        if len(frames - {None}) > 1:
            warnings.warn(
                f"{path} has another frame of reference than the study's other DICOM images, "
                "so their coordinates may not agree.",
                stacklevel=2,
            )
        self.metadata = joined(self.metadata, file, self._keys.insist) | self.metadata.labels

    def _on_grid(self, part: Image, whole: Grid, grid: Grid, what: str) -> Tensor:
        """Resample an image, unless so little of it is on the grid that it must be misplaced."""
        with about(f"The {what}"):
            resampled = resample(part.values, part.grid, grid)
        if whole.matches(grid) or not part.values.any():
            return resampled
        planes, kept = planes_covered(whole, grid), share_kept(part, grid)
        if self._keys.scanner_centre is not None:
            least, mend = 0.0, "Check 'scanner_centre'"
        elif self._is_scanner:
            least, mend = 0.5, _PLACE_THE_SCANNER
        else:
            least = 0.0 if self._keys.image.like else 0.75
            mend = "Correct its header, or take the grid from it with 'image: {like: ...}'"
        if not resampled.any() or min(planes, kept) < least:
            raise InputError(
                f"The {what} overlaps too little of the image grid. It is centred on "
                f"{spelt(centre_of(whole))} and the grid on {spelt(centre_of(grid))} "
                f"([z,] y, x in LPS mm). {mend}."
            )
        if planes < 0.9:
            warnings.warn(
                f"The {what} covers {planes:.0%} of the planes; it is zero in the others.",
                stacklevel=2,
            )
        if kept < 0.95:
            warnings.warn(
                f"{1 - kept:.0%} of the {what} lies beside the image grid and is left out. "
                "Check its position, or widen the grid.",
                stacklevel=2,
            )
        return resampled
