"""The images of a study: each read once, and brought onto its grid in patient coordinates."""

import warnings
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from learned_motion.core.errors import InputError
from learned_motion.core.exam import Exam
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.corrections.surroundings import map_on
from learned_motion.deform.resampling import resample
from learned_motion.io.formats.exams import joined
from learned_motion.io.formats.fields import field_on_grid, read_field_file
from learned_motion.io.formats.image_file import ImageFile
from learned_motion.io.formats.images import ANY_VOLUME, is_interfile, read_image_file
from learned_motion.io.orientation import centre_of, spelt
from learned_motion.io.paths import about, locate
from learned_motion.io.study.mu_maps import to_mu_map, turned
from learned_motion.io.study.overlap import planes_covered, share_kept, slab_around
from learned_motion.io.study.schema import StudyKeys

_PLACE_THE_SCANNER = (
    "Add 'scanner_centre:' to the study: the patient coordinates [z, y, x] of the scanner's "
    "centre, or an image that is centred there"
)
# Of the planes. The end planes of a scanner see too few counts to matter.
_WHOLE = 0.9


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
        if self._covered(image, image.grid, grid, what) < _WHOLE:
            raise InputError(f"The {what} is shorter than the grid. Pad it, or shorten 'image'.")
        return resample(image.values, image.grid, grid)

    def motion(self, name: str | None, grid: Grid) -> Tensor | None:
        if name is None:
            return None
        file = read_field_file(self.locate(name), grid, self.metadata)
        self.sources += file.sources
        return field_on_grid(file, grid)

    def _mu_frames(self, name: str, grid: Grid) -> list[Tensor]:
        path, file = self.locate(name), self.read(name, grid)
        self._files.pop(path, None)  # A CT is large, and is not needed again.
        whole, what = turned(file.image, self._keys.mu_map_axes), f"mu-map {path}"
        slab = slab_around(whole, grid)
        values = to_mu_map(replace(file, image=slab), path, self._keys)
        frames = [Image(frame, slab.grid) for frame in values.reshape(-1, *slab.grid.shape)]
        planes = min(self._covered(frame, whole.grid, grid, what) for frame in frames)
        if (kept := share_kept(frames[0], grid)) < 0.95 and "coverage" not in self._keys.insist:
            raise InputError(
                f"{1 - kept:.0%} of the {what} lies beside the image grid, and would not attenuate."
                " Check its position, or widen 'image'. To leave it out, add 'insist: [coverage]'."
            )
        if planes < _WHOLE:
            warnings.warn(
                f"The {what} covers {planes:.0%} of the planes. Its last ones go on in the others.",
                stacklevel=2,
            )
        return [
            map_on(it, grid) if planes < 1 else resample(it.values, it.grid, grid) for it in frames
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

    def _covered(self, part: Image, whole: Grid, grid: Grid, what: str) -> float:
        """Return the share of the planes that an image covers, unless it must be misplaced."""
        with about(f"The {what}"):
            resampled = resample(part.values, part.grid, grid, antialias=False)
        if whole.matches(grid) or not part.values.any():
            return 1.0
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
        return planes if grid.ndim == 3 else 1.0
