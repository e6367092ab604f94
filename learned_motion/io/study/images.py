"""The images of a study: each read once, and brought onto its grid in patient coordinates."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.core.errors import InputError, warn
from learned_motion.core.exam import Exam
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.corrections.surroundings import map_on
from learned_motion.deform.resampling import resample
from learned_motion.io.formats.arrays import ARRAY_SUFFIXES, load_array
from learned_motion.io.formats.exams import joined
from learned_motion.io.formats.fields import field_on_grid, read_field_file
from learned_motion.io.formats.image_file import ImageFile
from learned_motion.io.formats.images import ANY_VOLUME, is_interfile, read_image_file
from learned_motion.io.orientation import spelt
from learned_motion.io.paths import about, locate, suffix_of
from learned_motion.io.study.mu_maps import to_mu_map, turned
from learned_motion.io.study.overlap import (
    GUESSED_MM,
    LEAST_KEPT,
    planes_covered,
    share_kept,
    slab_around,
)
from learned_motion.io.study.schema import SharedKeys, StudyKeys

PLACE_THE_SCANNER = (
    "Give 'scanner_centre:' in the study: the patient coordinates [z, y, x] of the scanner's "
    "centre, or an image that is centred there"
)
# Of the planes. The end planes of a scanner see too few counts to matter.
_WHOLE = 0.9


class StudyImages:
    """`metadata` gathers what the files say of the patient and of the scanner's place."""

    def __init__(self, keys: SharedKeys, study_file: Path) -> None:
        self.metadata = Exam()
        self.sources: list[Path] = []
        self._keys, self._study_file = keys, study_file
        self._has_headers = isinstance(keys, StudyKeys) and keys.geometry is None
        self._files: dict[Path, ImageFile] = {}

    def locate(self, name: str) -> Path:
        return locate(name, self._study_file.parent)

    def all_sources(self, measured: Iterable[Path]) -> tuple[Path, ...]:
        """Return each file that was read, once."""
        read = (self._study_file, *measured, *self.sources)
        return tuple(dict.fromkeys(source.absolute() for source in read))

    def read(self, name: str, grid: Grid | None = None) -> ImageFile:
        path = self.locate(name)
        grid = grid or (ANY_VOLUME if self._has_headers else None)
        file = self._files.get(path) or read_image_file(path, grid, self.metadata)
        if file.format == "DICOM" and path not in self._files:
            self._note_patient(file, path)
        if not is_interfile(path) and file.format != "array":  # Those two depend on the study.
            self._files[path] = file
        self.sources += file.sources
        return file

    def in_patient(self, names: Iterable[object]) -> dict[Path, ImageFile]:
        """Read those of the named images that have their own place in the patient."""
        paths = {name: self.locate(name) for name in names if isinstance(name, str)}
        return {
            path: self.read(name)
            for name, path in paths.items()
            if not is_interfile(path) and suffix_of(path) not in ARRAY_SUFFIXES
        }

    def scanner_centre(self) -> tuple[NDArray[np.float64], bool]:
        """Return that key as a point, and whether an Interfile image gives it.

        Such an image keeps the origin by which it was placed, and so must the others.
        """
        given = self._keys.scanner_centre
        with about("scanner_centre"):
            is_image = isinstance(given, str) and suffix_of(given) not in ARRAY_SUFFIXES
            point = self.read(str(given)).image.grid.centre if is_image else np.array(given)
            if point.shape != (3,):
                raise InputError("give three numbers [z, y, x], or a 3D image with a header.")
        return point, is_image and is_interfile(self.locate(str(given)))

    def sizes(self, ndim: int) -> tuple[tuple[int, ...] | None, tuple[float, ...] | None]:
        """Return the shape and spacing that the keys give; `like` a bare array gives a shape."""
        keys = self._keys.image
        shape = tuple(keys.shape) if keys.shape else None
        if keys.like and suffix_of(keys.like) in ARRAY_SUFFIXES:
            if not keys.spacing:
                raise InputError(f"{keys.like} has no voxel size. Add 'spacing' beside 'like'.")
            shape = load_array(self.locate(keys.like)).shape
        elif keys.like and keys.spacing:
            raise InputError(f"{keys.like} has its own voxel size. Remove 'spacing' or 'like'.")
        if keys.spacing and len(keys.spacing) == 1:
            return shape, tuple(keys.spacing) * len(shape or range(ndim))
        return shape, tuple(keys.spacing) if keys.spacing else None

    def mu_maps(
        self, names: list[str | None], grid: Grid
    ) -> tuple[Tensor | None, list[Tensor | None]]:
        """Return the map that moves and each gate's own. A series gives a frame to each gate."""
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
        kept = share_kept(frames[0], grid)
        if kept < LEAST_KEPT and "coverage" not in self._keys.insist:
            raise InputError(
                f"{1 - kept:.0%} of the {what} lies beside the image grid, and would not attenuate."
                " Check its position, or widen 'image'. To leave it out, add 'insist: [coverage]'."
            )
        if planes >= 1:
            return [resample(it.values, it.grid, grid) for it in frames]
        longer = [map_on(it, grid) for it in frames]
        given = resample(frames[0].values, frames[0].grid, grid)
        added = float(longer[0].sum() / given.sum().clamp(min=1e-30)) - 1
        covers = f"The {what} covers {planes:.0%} of the planes"
        if added * planes * grid.extent[0] > GUESSED_MM and "coverage" not in self._keys.insist:
            raise InputError(
                f"{covers}, and ends within the body. Give a longer 'mu_map'. To go on with its "
                "last planes, add 'insist: [coverage]'."
            )
        if planes < _WHOLE:
            warn(f"{covers}. Its last ones go on in the others.")
        return longer

    def _note_patient(self, file: ImageFile, path: Path) -> None:
        frames = {found.get("FrameOfReferenceUID") for found in (self.metadata, file.metadata)}
        if len(frames - {None}) > 1:
            warn(
                f"{path} has another frame of reference than the study's other DICOM images, "
                "so their coordinates may not agree."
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
        elif self._has_headers:
            least, mend = 0.5, PLACE_THE_SCANNER
        else:
            least = 0.0 if self._keys.image.like else 0.75
            mend = "Correct its header, or take the grid from it with 'image: {like: ...}'"
        if not resampled.any() or min(planes, kept) < least:
            raise InputError(
                f"The {what} overlaps too little of the image grid. It is centred on "
                f"{spelt(whole.centre)} and the grid on {spelt(grid.centre)} "
                f"([z,] y, x in LPS mm). {mend}."
            )
        return planes if grid.ndim == 3 else 1.0


def question_position(image: Path) -> None:
    warn(
        f"No file says how the patient lay, so {image} is placed as for head first and supine. "
        "Set 'patient_position' in the study to correct or confirm that."
    )
